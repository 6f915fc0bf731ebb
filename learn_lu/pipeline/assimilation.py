"""The last stage of an assimilation: tune each inflation, then cycle through the test period."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from learn_lu.assimilation.cycling import Filtering, climb
from learn_lu.assimilation.inflations import Inflation, Multiplicative, RelaxedSpread, Stochastic
from learn_lu.assimilation.letkf import Stations
from learn_lu.ensemble.time_loop import Forecaster
from learn_lu.errors import BlowUp, InputError
from learn_lu.fit.series import evenly
from learn_lu.formats.scores_file import Score, write_scores
from learn_lu.formats.stores import write_netcdf
from learn_lu.geometry.folds import Folds
from learn_lu.limits import require_memory
from learn_lu.pipeline.context import Context
from learn_lu.pipeline.methods import learnt
from learn_lu.report.assimilation import write_filter_report
from learn_lu.verify.bootstrap import block_interval
from learn_lu.verify.scores import metrics, statistics

log = logging.getLogger(__name__)

_STRETCHED = ("transport", "transport_no_drift", "additive_network")
# The strengths that tuning steps through, from step 0. Others take a factor on their random part.
_STRENGTHS: dict[str, Callable[[int], float]] = {
    "none": lambda step: 0.0,
    "multiplicative": lambda step: 1 + 0.14 * 2 ** (step / 2),
    "rtps": lambda step: 0.9 + step / 10,
    **dict.fromkeys(_STRETCHED, lambda step: 0.06 * 2 ** (step / 2)),
}
# Analyses this many cycles apart count as independent in the bootstrap.
_DECORRELATION = 10


@dataclass
class _Outcome:
    strength: float
    radius: float
    validation_loss: float
    #: For each cycle that was reached, each statistic over (lead, channel). Lead 0 is the analysis.
    #: These are lists, since small tensors kept among large ones would fragment the heap.
    cycles: list[dict[str, list]] = field(default_factory=list)
    #: For each of those cycles, (invariant,).
    changes: list[list[float]] = field(default_factory=list)
    blew_up: bool = False
    maps_split: int = 0

    def stacked(self, first: int = 0) -> dict[str, Tensor]:
        kept = self.cycles[first:]
        return {key: torch.from_numpy(np.array([c[key] for c in kept])) for key in self.cycles[0]}


def write_assimilation(context: Context, folder: Path, attrs: dict[str, Any]) -> None:
    settings, pairs = context.config.assimilation, context.pairs
    methods = list(dict.fromkeys(["transport", *context.config.inflations]))
    outcomes = dict(zip(methods, context.map("filters", _tune_and_test, methods), strict=True))
    for method, outcome in outcomes.items():
        if outcome.blew_up:
            cycle = len(outcome.cycles) + 1
            log.warning(
                "The filter %r blew up in test cycle %d, and has no scores. More "
                "assimilation.validation_cycles would show its tuning a slow divergence.",
                method,
                cycle,
            )
        if outcome.maps_split:
            log.warning(
                "%d maps of %r would have folded, and were split.", outcome.maps_split, method
            )
    if all(outcome.blew_up for outcome in outcomes.values()):
        raise BlowUp("Every filter blew up. Shorten model.step, or observe more of the state.")

    invariants = list(context.model.invariants(pairs.raw("truth", np.arange(1)), pairs.grid))
    rows = _scores(outcomes, pairs.names, invariants, settings.spin_up, settings.members)
    write_scores(pd.DataFrame(rows), folder / "scores.csv")
    history = _history(outcomes, context, invariants)
    write_netcdf(history.assign_attrs(attrs, spin_up=settings.spin_up), folder / "assimilation.nc")
    write_filter_report(folder, asdict(context.config))


def _tune_and_test(context: Context, method: str) -> _Outcome:
    settings, inflation = context.config.assimilation, _inflations(context, method)
    validation = _filtering(context, "validation", settings.validation_cycles)
    # As in the fit, a baseline is free to give up its calibration for a lower error.
    weight = context.config.noise.calibration.spread_weight * method.startswith("transport")

    def choice(step: int, widening: int) -> tuple[float, float]:
        strength = _STRENGTHS.get(method, lambda step: 2 ** (step / 4))(step)
        return strength, settings.spacing * 2 ** (1 / 2 + widening / 4)

    @cache
    def loss(step: int, widening: int) -> float:
        if method == "none" and step:
            return math.inf
        strength, radius = choice(step, widening)
        return validation.loss(inflation(strength), radius, settings.spin_up, weight)

    best = climb(loss)
    outcome = _Outcome(*choice(*best), loss(*best))
    tuned, weights = inflation(outcome.strength), context.pairs.grid.weights
    try:
        for cycle in _filtering(context, "test", None).cycles(tuned, outcome.radius):
            ensembles = torch.stack([cycle.analysis, cycle.background])
            found = statistics(ensembles, cycle.truth.expand_as(ensembles[:, 0]), weights)
            outcome.cycles.append({key: values.tolist() for key, values in found.items()})
            outcome.changes.append(cycle.change.tolist())
    except BlowUp:
        outcome.blew_up = True
    outcome.maps_split = tuned.perturbation.folds.split if isinstance(tuned, Stochastic) else 0
    return outcome


def _inflations(context: Context, method: str) -> Callable[[float], Inflation]:
    """The method's inflation at any strength."""
    if method in ("none", "multiplicative", "rtps"):
        plain = {"multiplicative": Multiplicative, "rtps": RelaxedSpread}
        return plain.get(method, lambda strength: Inflation())
    fitted = learnt(context, method.partition("_no_")[0])
    noise = fitted.noise.without_drift() if method.endswith("_no_drift") else fitted.noise
    on_fold = context.config.ensemble.on_fold
    if method in _STRETCHED:
        return lambda share: Stochastic(replace(fitted, noise=noise, folds=Folds(on_fold)), share)
    return lambda k: Stochastic(replace(fitted, noise=noise.scaled(k), folds=Folds(on_fold)))


def _filtering(context: Context, period: str, most: int | None) -> Filtering:
    """Up to `most` scored cycles, from the period's longest run of pairs with no gap."""
    settings, store, grid = context.config.assimilation, context.pairs, context.pairs.grid
    pairs = store.period(period)
    runs = np.split(np.arange(len(pairs.truth)), np.flatnonzero(~pairs.truth.follows))
    rows = max(runs, key=len)[: None if most is None else settings.spin_up + most]

    training = np.arange(*store.span("training"))
    climate = store.series("truth")[evenly(training, max(64, settings.members + 1))]
    climate = climate - climate.mean(0)
    error = settings.error * grid.mean(climate.double().square()).mean(0).sqrt().to(climate)
    observed = error.new_tensor([name in (settings.variables or [name]) for name in store.names])
    error = error.where(observed * error > 0, math.inf)
    stations = Stations.lattice(grid, settings.spacing, error)
    if not len(stations.cells) or error.isinf().all():
        raise InputError(
            "Nothing is observed: no station lies on water, or the observed fields never change. "
            "Lower assimilation.spacing, or choose other assimilation.variables."
        )
    values = int(grid.mask.sum()) * 8 * (len(stations.cells) + settings.members**2)
    remedy = "Raise assimilation.spacing, lower assimilation.members, or coarsen the grid."
    require_memory(values * climate.element_size(), "The filter", remedy)
    anomalies = climate[evenly(np.arange(len(climate)), settings.members + 1)]
    forecaster = Forecaster(context.model, grid, store.interval)
    seed = 2 * context.config.seed + (period == "test")
    return Filtering(forecaster, pairs, rows, stations, anomalies, seed)


def _scores(
    outcomes: dict[str, _Outcome], names: list[str], invariants: list[str], skip: int, members: int
) -> Iterator[Score]:
    found = {m: outcome.stacked(skip) for m, outcome in outcomes.items() if not outcome.blew_up}
    for method, by_cycle in found.items():
        scores = metrics({key: x.mean(0) for key, x in by_cycle.items()}, members)
        if "none" in found:
            reference = found["none"]["crps"].mean(0)
            scores["skill"] = torch.where(reference > 0, 1 - scores["crps"] / reference, 0)
        for metric, values in scores.items():
            for (lead, c), value in np.ndenumerate(values.numpy()):
                yield Score(method, names[c], lead, metric, float(value))
        if method != "transport" and "transport" in found:
            excess = by_cycle["crps"] - found["transport"]["crps"]
            bounds = block_interval(excess, _DECORRELATION, torch.Generator().manual_seed(0)) or ()
            for lead, c in np.ndindex(*excess.shape[1:]):
                numbers = (float(x[lead, c]) for x in (excess.mean(0), *bounds))
                yield Score(method, names[c], lead, "crps_above_transport", *numbers)
        largest = np.max(outcomes[method].changes, 0).tolist()
        for name, change in zip(invariants, largest, strict=True):
            yield Score(method, name, 0, "invariant_drift", change)


def _history(outcomes: dict[str, _Outcome], context: Context, invariants: list[str]) -> xr.Dataset:
    """Each cycle's scores. They are NaN from where a filter blew up."""
    pairs, members = context.pairs, context.config.assimilation.members
    shape = len(outcomes), max(len(outcome.cycles) for outcome in outcomes.values())
    curves = {key: np.full((*shape, 2, len(pairs.names)), np.nan) for key in ("rmse", "spread")}
    changes = np.full((*shape, len(invariants)), np.nan)
    for row, outcome in enumerate(outcomes.values()):
        if reached := len(outcome.cycles):
            changes[row, :reached] = outcome.changes
            for key, values in curves.items():
                values[row, :reached] = metrics(outcome.stacked(), members)[key]
    arrays: dict[str, Any] = {
        key: (("inflation", "cycle", "lead", "variable"), values) for key, values in curves.items()
    }
    arrays["invariant_change"] = (("inflation", "cycle", "invariant"), changes)
    for key in ("strength", "radius", "validation_loss", "blew_up", "maps_split"):
        arrays[key] = ("inflation", [getattr(outcome, key) for outcome in outcomes.values()])
    coords = {
        "inflation": list(outcomes),
        "cycle": np.arange(1, shape[1] + 1),
        "lead": [0, 1],
        "variable": pairs.names,
        "units": ("variable", [str(pairs.data[n].attrs.get("units", "")) for n in pairs.names]),
        "invariant": np.array(invariants, str),
    }
    return xr.Dataset(arrays, coords)
