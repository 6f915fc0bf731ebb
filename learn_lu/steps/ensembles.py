"""Every method's forecasts from the same starts, streamed into stores with what went wrong."""

import json
import logging
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from learn_lu.ensemble.time_loop import Forecaster
from learn_lu.errors import NumericalWarning
from learn_lu.fit.methods import BASELINES, OURS
from learn_lu.fit.series import CHUNK_VALUES
from learn_lu.formats.ensemble_file import DETERMINISTIC, create_ensemble, ensemble_path
from learn_lu.formats.stores import remove
from learn_lu.report.warnings import runaway_notice
from learn_lu.steps.forecast import Forecasts
from learn_lu.steps.noise import perturbation_from
from learn_lu.steps.runtime import Runtime
from learn_lu.steps.settings import Ensemble
from learn_lu.steps.starts import Starts

log = logging.getLogger(__name__)
# A member has run away when it leaves the range of its start by this many widths of that range.
_RUNAWAY = 3


def write_ensembles(
    folder: Path,
    starts: Starts,
    noises: Mapping[str, xr.Dataset | None],
    settings: Ensemble,
    seed: int,
    runtime: Runtime,
    attrs: Mapping[str, Any],
) -> None:
    """One store for each method in `noises`, where the deterministic forecast has None.

    A baseline that blows up keeps the leads that it reached from every start. Our own store names
    such baselines in its attribute `blew_up`, so it is written last.
    """
    leads, blew_up = settings.lead_list, list[str]()
    for method in sorted(noises, key=lambda name: name == OURS):
        perturbation, members = None, 1
        if (noise := noises[method]) is not None:
            how = {"method": method, "scheme": settings.scheme, "on_fold": settings.on_fold}
            perturbation = perturbation_from(
                noise, starts.layout, starts.model, runtime.like, **how
            )
            members = settings.members
        forecasts = Forecasts(
            starts,
            perturbation,
            members,
            leads,
            seed,
            settings.maps_per_interval,
            audit=True,
            may_blow_up=method in BASELINES,
        )
        own = {**attrs, "method": method} | ({"blew_up": blew_up} if blew_up else {})
        reached = _write(ensemble_path(folder, method), forecasts, runtime, own)
        if reached < len(leads):
            blew_up.append(method)
            kept = f"is scored up to lead {leads[reached - 1]}" if reached else "has no scores"
            warnings.warn(
                f"The baseline {method} blew up by lead {leads[reached]}, and {kept}.",
                NumericalWarning,
                stacklevel=2,
            )


def stored_ensembles(folder: Path, settings: Ensemble) -> Iterator[tuple[str, Path]]:
    """Ours first. A baseline has none if it did not suit the model, or reached no lead."""
    for method in dict.fromkeys((OURS, DETERMINISTIC, *settings.baselines)):
        if (path := ensemble_path(folder, method)).exists():
            yield method, path


def _write(path: Path, forecasts: Forecasts, runtime: Runtime, attrs: dict[str, Any]) -> int:
    """Returns how many of the leads were reached."""
    starts, method, layout = forecasts.starts, attrs["method"], forecasts.starts.layout
    shape = starts.time, forecasts.leads, forecasts.members
    interval = starts.interval * starts.time_scale
    writer = create_ensemble(path, layout, starts.fields, *shape, interval, runtime.dtype)
    together = max(1, CHUNK_VALUES // (2 * forecasts.members * starts.state_size))
    if forecasts.perturbation is not None and forecasts.perturbation.noise.hybrid is not None:
        # A hybrid fills the cache with one start. Nor can a later start then set the model's step.
        together = 1
    reached, split, drifts = len(forecasts.leads), 0, []
    runaways = np.zeros(len(starts.names), int)
    for chunk in forecasts.run(runtime, f"{method}: forecast", together):
        if chunk.forecast is None:
            remove(path)
            return 0
        states = layout.restore(chunk.forecast.states, starts.names)
        change = chunk.forecast.invariant_change
        assert change is not None
        writer.write(chunk.rows[0], layout.by_field(states, starts.names))
        reached, split = min(reached, states.shape[1]), split + chunk.split
        drifts.append(change.numpy())
        runaways += _runaways(states, layout.restore(chunk.initial, starts.names))
    if reached < len(forecasts.leads):
        writer.truncate("lead", reached)
    if runaways.any():
        counts = {n: c for n, c in zip(starts.names, runaways.tolist(), strict=True) if c}
        log.warning("%s", runaway_notice(method, counts))
        attrs = attrs | {"runaways": json.dumps(counts)}
    forecaster = Forecaster(starts.model, layout.grid, starts.interval)
    names = np.array(forecaster.invariant_names(chunk.initial.to(runtime.like)))
    largest = np.max([drift[:reached] for drift in drifts], 0).T
    # Of an invariant on several levels, the largest change on any is kept.
    audit = json.dumps({name: largest[names == name].max(0).tolist() for name in names.tolist()})
    writer.finish(attrs | {"invariant_drift": audit, "maps_split": split})
    return reached


def _runaways(states: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """Count them in `states` (start, lead, member, field, *space), for each field."""
    space = tuple(range(2 - initial.ndim, 0))
    low, high = (extreme(initial, space)[:, None, None] for extreme in (np.nanmin, np.nanmax))
    margin = _RUNAWAY * (high - low)
    beyond = (np.nanmin(states, space) < low - margin) | (np.nanmax(states, space) > high + margin)
    # A field that starts uniform has no range to judge by.
    return (beyond & (margin > 0)).any(1).sum((0, 1))
