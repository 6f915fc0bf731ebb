"""Stage 4: ensembles from the same starts in the test period, by every method."""

import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.ensemble.forecasts import WORKING_COPIES, forecast
from learn_lu.ensemble.perturbations import Additive, Perturbation, Sppt, Transport
from learn_lu.ensemble.stepping import Forecaster, Members
from learn_lu.errors import BlowUp, InputError
from learn_lu.fit.series import CHUNK_VALUES, evenly, unbroken_starts
from learn_lu.geometry.folds import Folds
from learn_lu.io import noise_file
from learn_lu.io.ensemble_file import create_ensemble
from learn_lu.io.layout import Layout
from learn_lu.io.stores import remove, require_memory
from learn_lu.io.times import time_of_day
from learn_lu.kernels.fusion import fusing
from learn_lu.models.base import Model
from learn_lu.noise.memory import Shocks
from learn_lu.pipeline.context import Context
from learn_lu.pipeline.fit import baselines
from learn_lu.pipeline.record import open_record

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Starts:
    """The states that forecasts start from."""

    time: xr.DataArray
    #: Indices into `time` → their states, and the archived changes that follow if there are any.
    read: Callable[[np.ndarray], tuple[Tensor, Tensor | None]]
    layout: Layout
    fields: dict[str, dict[str, Any]]
    model: Model
    interval: float
    cycle: Tensor | None


def ensemble_path(folder: Path, method: str) -> Path:
    return (
        folder / "ensemble.zarr"
        if method == "transport"
        else folder / "baselines" / f"{method}.zarr"
    )


def write_ensembles(context: Context, folder: Path, attrs: dict[str, Any]) -> None:
    pairs, settings = context.pairs, context.config.ensemble
    first, stop = pairs.span("test")
    rows = first + evenly(
        unbroken_starts(pairs.follows[first:stop], settings.lead_list[-1]), settings.starts
    )
    if not len(rows):
        raise InputError(
            f"The test period is too short for lead {settings.lead_list[-1]}. Lower ensemble.leads."
        )
    forcing = pairs.forcing()
    starts = Starts(
        pairs.data["start"][rows],
        lambda chosen: (pairs.raw("initial", rows[chosen]), forcing and forcing[rows[chosen]]),  # type: ignore[arg-type,return-value]
        pairs.layout,
        {name: pairs.data[name].attrs for name in pairs.names},
        context.model,
        pairs.interval,
        pairs.cycle,
    )
    _write(context, starts, "deterministic", None, folder, attrs)
    for method in baselines(context):
        noise = noise_file.as_noise(context.folder / "baseline_noise" / f"{method}.nc")
        try:
            _write(context, starts, method, noise, folder, attrs)
        except BlowUp as error:
            remove(ensemble_path(folder, method))
            attrs["blew_up"] = [*attrs.get("blew_up", []), method]
            log.warning("The baseline %s has no scores: %s", method, error)
    _write(
        context,
        starts,
        "transport",
        noise_file.as_noise(context.folder / "noise.nc"),
        folder,
        attrs,
    )


def apply_saved_noise(context: Context, folder: Path, attrs: dict[str, Any]) -> None:
    """Forecast from the states in `data.path`, with no training data at hand."""
    noise = noise_file.as_noise(context.config.noise.path)
    record = open_record(
        context, json.loads(noise.attrs.get("tensors", "null")), noise.attrs.get("boundaries")
    )
    rows, names = (
        evenly(np.flatnonzero(record.usable), context.config.ensemble.starts),
        record.schema.names,
    )
    starts = Starts(
        record.data["time"][rows],
        lambda chosen: (record.read(rows[chosen]), None),
        record.layout,
        {name: record.data[name].attrs for name in names},
        record.model,
        float(noise.attrs["interval"]),
        noise_file.daily_cycle_of(noise, names, record.layout),
    )
    _write(context, starts, "transport", noise, folder, attrs)


def require_room(context: Context, values: int) -> None:
    """Refuse an ensemble whose members, of so many values each, cannot all be held at once."""
    settings = context.config.ensemble
    copies = WORKING_COPIES + 4 * len(settings.lead_list)
    require_memory(
        settings.members * values * context.dtype.itemsize * copies,
        f"{settings.members:,} members",
        "Lower ensemble.members, score fewer ensemble.leads, or coarsen the grid.",
    )


def _write(
    context: Context,
    starts: Starts,
    method: str,
    stored: xr.Dataset | None,
    folder: Path,
    attrs: dict[str, Any],
) -> None:
    settings, layout, names = context.config.ensemble, starts.layout, list(starts.fields)
    members, leads, count = (
        1 if stored is None else settings.members,
        settings.lead_list,
        starts.time.size,
    )
    values = len(names) * layout.grid.mask.size
    require_room(context, values)
    perturbation: Perturbation | None = None
    if stored is not None:
        noise = noise_file.decode(stored, layout, names, vector=method == "transport").like(
            context.like
        )
        if method == "transport":
            perturbation = Transport(noise, starts.model, Folds(settings.on_fold), settings.scheme)
        else:
            perturbation = (Sppt if method == "sppt" else Additive)(noise, starts.model)
    forecaster = Forecaster(
        starts.model,
        layout.grid,
        starts.interval,
        perturbation,
        settings.maps_per_interval,
        audit=True,
    )

    path = ensemble_path(folder, method)
    writer = create_ensemble(
        path, layout, starts.fields, starts.time, leads, members, starts.interval, context.dtype
    )
    size = max(1, CHUNK_VALUES // (2 * members * values))
    chunks = np.split(np.arange(count), range(size, count, size))
    work = settings.members * count * leads[-1] * values * 20
    jobs = [(forecaster, starts, chunk, members, work) for chunk in chunks]
    folds, drifts = Folds(), []
    for chunk, (states, drift, maps, split) in zip(
        chunks, context.map(f"{method}: forecast", _forecast_chunk, jobs), strict=True
    ):
        writer.write(int(chunk[0]), dict(zip(names, np.moveaxis(states, 3, 0), strict=True)))
        folds.maps, folds.split = folds.maps + maps, folds.split + split
        drifts.append(drift)
    folds.report()
    invariants = starts.model.invariants(starts.read(chunks[0])[0], layout.grid)
    largest = dict(zip(invariants, np.max(drifts, 0).T.tolist(), strict=True))
    writer.finish(
        attrs
        | {"method": method, "invariant_drift": json.dumps(largest), "maps_split": folds.split}
    )


def _forecast_chunk(
    context: Context, job: tuple[Forecaster, Starts, Sequence[int], int, float]
) -> tuple[np.ndarray, np.ndarray, int, int]:
    forecaster, starts, chunk, members, work = job
    initial, forcing = starts.read(np.asarray(chunk))
    seconds = time_of_day(starts.time[chunk])
    clock = None if seconds is None else torch.as_tensor(seconds).to(context.like)
    start = Members.repeat(initial.to(context.like), members, clock)
    shocks = Shocks.seeded(
        context.config.seed, [int(i) for i in chunk], members, context.like.device
    )
    folds = forecaster.perturbation.folds if forecaster.perturbation else Folds()
    maps, split = folds.maps, folds.split
    with fusing(work):
        leads = context.config.ensemble.lead_list
        result = forecast(forecaster, start, shocks, leads, cycle=starts.cycle, forcing=forcing)
    assert result.drift is not None
    return (
        starts.layout.restore(result.states),
        result.drift.numpy(),
        folds.maps - maps,
        folds.split - split,
    )
