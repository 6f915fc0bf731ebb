"""Step 5: score every method on the test period, and diagnose its calibration."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from learn_lu.fit.methods import OURS
from learn_lu.formats.ensemble_file import DETERMINISTIC
from learn_lu.formats.pairs_file import PairsStore
from learn_lu.formats.scores_file import Score, level_column
from learn_lu.reading.selection import as_typed
from learn_lu.reading.steps import find_later
from learn_lu.reading.times import elapsed
from learn_lu.report.evaluation import Evaluation
from learn_lu.steps.decomposition import position_and_amplitude
from learn_lu.steps.diagnostics import Diagnostics
from learn_lu.steps.runtime import Runtime
from learn_lu.steps.scores import Statistics, cell_areas, metrics_over, stacked, statistics_of
from learn_lu.steps.transport_parameters import transport_diagnostics
from learn_lu.verify.bootstrap import block_interval


def verify(
    pairs: PairsStore,
    ensembles: Mapping[str, xr.Dataset],
    noise: xr.Dataset,
    maps: xr.Dataset | None,
    settings: dict[str, Any],
    runtime: Runtime,
) -> Evaluation:
    """`ensembles` holds ours, the deterministic one and any baselines, from the same starts.

    `settings` are the run's, by the command's keys. Their `seed` breaks ties among ranks.
    """
    ours, names, like = ensembles[OURS], pairs.names, runtime.like
    leads, vertical = ours["lead"].values, pairs.layout.vertical
    layered = [name for name in names if pairs.layout.dims_of(name) != pairs.layout.dims]
    first = ours[(layered or names)[0]]
    volumes = cell_areas(first)
    areas = volumes if vertical is None else cell_areas(first.isel({vertical.dim: 0}, drop=True))
    columns: dict[str, list[Tensor]] = {method: [] for method in ensembles}

    def by_channel(members: xr.Dataset, truth: xr.Dataset) -> Statistics:
        parts = []
        for name in names:
            found = statistics_of(members[name], truth[name], areas)
            own = vertical.inward if vertical is not None and name in layered else None
            parts.append({key: x[:, own] for key, x in found.items()})
        return {key: torch.cat([part[key] for part in parts], 1) for key in parts[0]}

    diagnostics = Diagnostics(pairs, leads.tolist(), settings["seed"])
    cases: dict[str, list[Statistics]] = {method: [] for method in ensembles}

    def tensor(members: xr.Dataset) -> Tensor:
        batch: Any = {dim: members.sizes[dim] for dim in ("lead", "member")}
        return pairs.layout.read(members, names, batch, None).unflatten(0, (batch["lead"], -1))

    tick = runtime.progress("verify", ours.sizes["start"])
    fields = pairs.data[names].reset_coords(drop=True).drop_vars("time")
    truths, initials = (fields.sel(role=role, drop=True) for role in ("truth", "initial"))
    for index, row in enumerate(find_later(pairs.data["start"], ours["start"], 0, pairs.interval)):
        rows = row + leads - 1
        truth = truths.isel(time=rows).rename_dims(time="lead").compute()
        observed = None
        if pairs.has_gaps:
            # A forecast from a filled value would be scored for the error of the filling.
            truth = truth.where(initials.isel(time=row).compute().notnull())
            observed = pairs.seen("truth", rows) * pairs.seen("initial", np.array([row]))
        forecasts = {m: store[names].isel(start=index).compute() for m, store in ensembles.items()}
        for method, members in forecasts.items():
            cases[method].append(by_channel(members, truth))
            if layered:
                whole = [statistics_of(members[name], truth[name], volumes) for name in layered]
                columns[method].append(stacked(whole, 1)["energy_score"])
        states = {method: tensor(members).to(like) for method, members in forecasts.items()}
        diagnostics.add(pairs.raw("truth", rows), states, observed)
        tick()

    found = {method: stacked(by_start, 0) for method, by_start in cases.items()}
    scores = [row for m, store in ensembles.items() for row in _rows(m, store, found, pairs)]
    for method in ensembles if layered else ():
        for lead, values in zip(
            leads.tolist(), torch.stack(columns[method]).nanmean(0), strict=False
        ):
            each = zip(layered, values.tolist(), strict=True)
            scores += [Score(method, name, lead, "volume_energy_score", x) for name, x in each]
    return Evaluation(
        pairs=pairs.data,
        noise=noise,
        maps=maps,
        ensembles=dict(ensembles),
        scores=_table(scores, pairs),
        diagnostics=diagnostics.dataset()
        .merge(position_and_amplitude(pairs))
        .merge(transport_diagnostics(pairs, noise, like)),
        settings=settings,
    )


def _table(scores: list[Score], pairs: PairsStore) -> pd.DataFrame:
    """With levels, a channel's label becomes a `variable` and a `level`."""
    table, vertical = pd.DataFrame(scores), pairs.layout.vertical
    if vertical is None:
        return table
    texts = [as_typed(value) for value in vertical.axis.values]
    channels = zip(pairs.labels, pairs.layout.channels(pairs.names), strict=True)
    known = {label: (name, "" if at is None else texts[at]) for label, (name, at) in channels}
    names, levels = zip(
        *(known.get(label, (label, "")) for label in table["variable"]), strict=True
    )
    table.insert(2, "level", level_column(pd.Series(levels)))
    return table.assign(variable=names)


def _rows(
    method: str, store: xr.Dataset, found: dict[str, Statistics], pairs: PairsStore
) -> Iterator[Score]:
    """Every score of one method, and for a baseline how far its CRPS lies above ours.

    `found` is over (start, lead, channel). A baseline that blew up has only the first leads.
    """
    leads = store["lead"].values.tolist()
    scores = metrics_over(found[method], store.sizes["member"], 0)
    reference = found[DETERMINISTIC]["crps"].nanmean(0)[: len(leads)]
    scores["skill"] = torch.where(reference > 0, 1 - scores["crps"] / reference, 0)
    excess = found[method]["crps"] - found[OURS]["crps"][:, : len(leads)]
    # A start that shares no observed cell with its truth has no say.
    excess = excess.where(excess.isfinite(), excess.nanmean(0))
    spacings = np.diff(elapsed(store["start"])) / pairs.interval
    apart = float(np.median(spacings)) if spacings.size else 1.0
    drifts = json.loads(store.attrs["invariant_drift"])

    for i, lead in enumerate(leads):
        generator = torch.Generator().manual_seed(lead)
        bounds = block_interval(excess[:, i], round(lead / apart), generator) or ()
        for c, name in enumerate(pairs.labels):
            for metric, values in scores.items():
                yield Score(method, name, lead, metric, float(values[i, c]))
            if method != OURS:
                numbers = (float(x[c]) for x in (excess[:, i].mean(0), *bounds))
                yield Score(method, name, lead, "crps_above_transport", *numbers)
        for name, drift in drifts.items():
            yield Score(method, name, lead, "invariant_drift", drift[i])
