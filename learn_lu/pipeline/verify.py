"""Stage 5: score every method on the test period, and write the report."""

import json
from collections import defaultdict
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from learn_lu.fit.series import evenly
from learn_lu.io import steps
from learn_lu.io.pairs_file import PairsStore, read_rows
from learn_lu.io.scores_file import write_scores
from learn_lu.io.stores import open_ours, write_netcdf
from learn_lu.io.times import elapsed
from learn_lu.pipeline.context import Context
from learn_lu.pipeline.fit import baselines
from learn_lu.pipeline.forecast import ensemble_path
from learn_lu.report.page import write_report
from learn_lu.verify import diagnostics
from learn_lu.verify.bootstrap import block_interval
from learn_lu.verify.scores import metrics, statistics


def write_verification(context: Context, folder: Path, attrs: dict[str, Any]) -> None:
    pairs, names = context.pairs, context.pairs.names
    paths = {
        m: ensemble_path(context.folder, m)
        for m in ("transport", "deterministic", *baselines(context))
    }
    ensembles = {method: open_ours(path) for method, path in paths.items() if path.exists()}
    ours = ensembles["transport"]
    leads = [int(lead) for lead in ours["lead"].values]
    rows = steps.find_later(pairs.data["start"], ours["start"], 0, pairs.interval)
    tally = _Tally(pairs, leads, context.config.seed)
    tick = context.progress("verify", len(rows))
    for index, row in enumerate(rows):
        truth = pairs.raw("truth", row + np.array(leads) - 1)
        members = {
            m: read_rows(e, names, np.array([index]), pairs.layout, "start")
            for m, e in ensembles.items()
        }
        tally.add(
            pairs.raw("initial", np.array([row])),
            truth,
            {m: x.to(truth).unflatten(0, (len(leads), -1)) for m, x in members.items()},
        )
        tick()

    apart = np.median(np.diff(elapsed(ours["start"]))) / pairs.interval if len(rows) > 1 else 1
    write_scores(_table(tally, ensembles, names, float(apart)), folder / "scores.csv")
    write_netcdf(tally.dataset().assign_attrs(attrs), folder / "diagnostics.nc")
    write_report(context.folder, folder, asdict(context.config))


class _Tally:
    """Running sums over starts, so that one start is in memory at a time."""

    def __init__(self, pairs: PairsStore, leads: list[int], seed: int) -> None:
        self.pairs, self.leads, self.generator = pairs, leads, torch.Generator().manual_seed(seed)
        self.statistics: dict[str, list[dict[str, Tensor]]] = defaultdict(list)
        self.sums: dict[str, dict[str, Tensor]] = defaultdict(lambda: defaultdict(int))  # type: ignore[arg-type]
        rows = evenly(np.arange(*pairs.span("training")), 16)
        error = (pairs.raw("truth", rows) - pairs.raw("forecast", rows)).double()
        self.typical = pairs.grid.mean(error.square()).mean(0).sqrt()

    def add(self, initial: Tensor, truth: Tensor, ensembles: dict[str, Tensor]) -> None:
        """One start. `truth` is (lead, channel, *space), and ensembles add members after leads."""
        grid, plain = self.pairs.grid, ensembles["deterministic"][:, 0]
        self.wavelengths, power = diagnostics.spectrum(truth, grid)
        self.sums["spectrum"]["truth"] += power.double()
        for method, ensemble in ensembles.items():
            self.statistics[method].append(
                statistics(ensemble, truth, grid.like(truth.double()).weights)
            )
            self.sums["spectrum"][method] += (
                diagnostics.spectrum(ensemble, grid)[1].double().mean(1)
            )
            if ensemble.shape[1] < 2:
                continue
            by_lead = defaultdict(list)
            for lead, members, actual, guess in zip(
                self.leads, ensemble.split(1), truth.split(1), plain.split(1), strict=True
            ):
                typical = (self.typical * lead**0.5).to(truth)
                by_lead["ranks"].append(
                    diagnostics.rank_histogram(members, actual, grid, self.generator)
                )
                by_lead["reliability"].append(
                    diagnostics.reliability(members, actual, guess + grid.spread(typical) / 2, grid)
                )
                if members.shape[1] >= 4:
                    by_lead["by_spread"].append(
                        diagnostics.error_by_spread(members, actual, typical, grid)
                    )
            for name, values in by_lead.items():
                self.sums[name][method] += torch.stack(values)

    def dataset(self) -> xr.Dataset:
        starts = len(self.statistics["transport"])
        axes = {
            "spectrum": ("source", "wavelength"),
            "ranks": ("method", "rank"),
            "reliability": ("method", "rank", "outcome"),
            "by_spread": ("method", "spread_bin", "moment"),
        }
        arrays = {
            name: (
                (axes[name][0], "lead", "variable", *axes[name][1:]),
                torch.stack(list(sums.values())).cpu().numpy() / starts,
            )
            for name, sums in self.sums.items()
        }
        coords = {
            "source": list(self.sums["spectrum"]),
            "method": list(self.sums["ranks"]),
            "lead": self.leads,
            "variable": self.pairs.names,
            "wavelength": (
                "wavelength",
                self.wavelengths.cpu().numpy(),
                {"units": self.pairs.layout.length_units},
            ),
            "outcome": ["forecast", "observed"],
            "moment": ["area", "variance", "squared_error"],
        }
        return xr.Dataset(arrays, coords)


def _table(
    tally: _Tally, ensembles: dict[str, xr.Dataset], names: list[str], apart: float
) -> pd.DataFrame:
    """Every score, and for each baseline how far our CRPS lies below its own."""
    stacked = {
        method: {key: torch.stack([case[key] for case in cases]).cpu() for key in cases[0]}
        for method, cases in tally.statistics.items()
    }
    rows: list[tuple[Any, ...]] = []
    for method, by_start in stacked.items():
        scores = metrics(
            {k: v.mean(0) for k, v in by_start.items()}, ensembles[method].sizes["member"]
        )
        reference = stacked["deterministic"]["crps"].mean(0)
        scores["skill"] = torch.where(reference > 0, 1 - scores["crps"] / reference, 0)
        gains = by_start["crps"] - stacked["transport"]["crps"]
        for i, lead in enumerate(tally.leads):
            generator = torch.Generator().manual_seed(lead)
            bounds = block_interval(gains[:, i], round(lead / apart), generator)
            for c, name in enumerate(names):
                rows += [
                    (method, name, lead, metric, float(v[i, c])) for metric, v in scores.items()
                ]
                if method != "transport":
                    limits = [float(bound[c]) for bound in bounds or ()]
                    rows.append(
                        (
                            method,
                            name,
                            lead,
                            "crps_above_transport",
                            float(gains[:, i, c].mean()),
                            *limits,
                        )
                    )
            for name, drift in json.loads(ensembles[method].attrs["invariant_drift"]).items():
                rows.append((method, name, lead, "invariant_drift", drift[i]))
    columns = ["method", "variable", "lead", "metric", "value", "lower", "upper"]
    return pd.DataFrame([dict(zip(columns, row, strict=False)) for row in rows], columns=columns)
