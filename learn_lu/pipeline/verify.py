"""Stage 5: score every method on the test period, and write the report."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from learn_lu.formats.pairs_file import PairsStore, read_rows
from learn_lu.formats.scores_file import Score, write_scores
from learn_lu.formats.stores import open_ours, write_netcdf
from learn_lu.pipeline.context import Context
from learn_lu.pipeline.diagnostics import Diagnostics
from learn_lu.pipeline.forecast import ensemble_path
from learn_lu.reading import steps
from learn_lu.reading.times import elapsed
from learn_lu.report.page import write_report
from learn_lu.verify.bootstrap import block_interval
from learn_lu.verify.scores import metrics, statistics

#: Each statistic over (start, lead, channel).
Statistics = dict[str, Tensor]


def write_verification(context: Context, folder: Path, attrs: dict[str, Any]) -> None:
    config, pairs = context.config, context.pairs
    methods = ("transport", "deterministic", *config.ensemble.baselines)
    paths = {method: ensemble_path(context.folder, method) for method in methods}
    # A baseline has no store if it blew up, or had no tendency to perturb.
    stores = {method: open_ours(path) for method, path in paths.items() if path.exists()}
    diagnostics = Diagnostics(pairs, config.ensemble.lead_list, config.seed)
    cases: dict[str, list[Statistics]] = {method: [] for method in stores}
    tick = context.progress("verify", stores["transport"].sizes["start"])
    for truth, ensembles in _each_start(pairs, stores):
        diagnostics.add(truth, ensembles)
        weights = pairs.grid.like(truth.double()).weights
        for method, ensemble in ensembles.items():
            cases[method].append(statistics(ensemble, truth, weights))
        tick()

    found = {method: _stacked(by_start) for method, by_start in cases.items()}
    rows = [row for m, store in stores.items() for row in _rows(m, store, found, pairs)]
    write_scores(pd.DataFrame(rows), folder / "scores.csv")
    write_netcdf(diagnostics.dataset().assign_attrs(attrs), folder / "diagnostics.nc")
    write_report(context.folder, folder, asdict(config))


def _each_start(
    pairs: PairsStore, stores: dict[str, xr.Dataset]
) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
    """The truth (lead, channel, *space), and each method's (lead, member, channel, *space)."""
    starts, leads = stores["transport"]["start"], stores["transport"]["lead"].values

    def read(store: xr.Dataset, index: int) -> Tensor:
        members = read_rows(store, pairs.names, np.array([index]), pairs.layout, "start")
        return members.unflatten(0, (len(leads), -1))

    for index, row in enumerate(steps.find_later(pairs.data["start"], starts, 0, pairs.interval)):
        truth = pairs.raw("truth", row + leads - 1)
        yield truth, {method: read(store, index).to(truth) for method, store in stores.items()}


def _stacked(by_start: list[Statistics]) -> Statistics:
    return {key: torch.stack([case[key] for case in by_start]).cpu() for key in by_start[0]}


def _rows(
    method: str, store: xr.Dataset, found: dict[str, Statistics], pairs: PairsStore
) -> Iterator[Score]:
    """Every score of one method, and for a baseline how far its CRPS lies above ours."""
    scores = metrics({key: x.mean(0) for key, x in found[method].items()}, store.sizes["member"])
    reference = found["deterministic"]["crps"].mean(0)
    scores["skill"] = torch.where(reference > 0, 1 - scores["crps"] / reference, 0)
    excess = found[method]["crps"] - found["transport"]["crps"]
    spacings = np.diff(elapsed(store["start"])) / pairs.interval
    apart = float(np.median(spacings)) if spacings.size else 1.0
    drifts = json.loads(store.attrs["invariant_drift"])

    for i, lead in enumerate(store["lead"].values.tolist()):
        generator = torch.Generator().manual_seed(lead)
        bounds = block_interval(excess[:, i], round(lead / apart), generator) or ()
        for c, name in enumerate(pairs.names):
            for metric, values in scores.items():
                yield Score(method, name, lead, metric, float(values[i, c]))
            if method != "transport":
                numbers = (float(x[c]) for x in (excess[:, i].mean(0), *bounds))
                yield Score(method, name, lead, "crps_above_transport", *numbers)
        for name, drift in drifts.items():
            yield Score(method, name, lead, "invariant_drift", drift[i])
