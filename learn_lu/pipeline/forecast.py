"""Stage 4: ensembles from the same starts, by every method."""

import json
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from learn_lu.ensemble.forecasts import forecast
from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.ensemble.stepping import Forecaster, Members
from learn_lu.errors import BlowUp
from learn_lu.fit.series import CHUNK_VALUES
from learn_lu.formats import noise_file
from learn_lu.formats.ensemble_file import create_ensemble
from learn_lu.formats.stores import remove
from learn_lu.geometry.folds import Folds
from learn_lu.kernels.fusion import fusing
from learn_lu.noise.memory import GaussianDraws
from learn_lu.pipeline.context import UPDATES_PER_INTERVAL, Context, in_chunks
from learn_lu.pipeline.methods import baselines, learnt, perturbation_of
from learn_lu.pipeline.starts import Starts, in_files, in_test_period
from learn_lu.reading.times import time_of_day
from learn_lu.report.warnings import runaway_notice

log = logging.getLogger(__name__)
# A member has run away when it leaves the range of its start by this many widths of that range.
_RUNAWAY = 3


def ensemble_path(folder: Path, method: str) -> Path:
    return folder / ("ensemble.zarr" if method == "transport" else f"baselines/{method}.zarr")


def write_ensembles(context: Context, folder: Path, attrs: dict[str, Any]) -> None:
    starts = in_test_period(context)
    _Ensemble.of(context, starts, "deterministic", None).write(context, folder, attrs)
    for method in baselines(context):
        ensemble = _Ensemble.of(context, starts, method, learnt(context, method))
        try:
            ensemble.write(context, folder, attrs)
        except BlowUp as error:
            remove(ensemble_path(folder, method))
            attrs = attrs | {"blew_up": [*attrs.get("blew_up", []), method]}
            log.warning("The baseline %s has no scores: %s", method, error)
    ours = learnt(context, "transport")
    _Ensemble.of(context, starts, "transport", ours).write(context, folder, attrs)


def apply_saved_noise(context: Context, folder: Path, attrs: dict[str, Any]) -> None:
    """Forecast from the states in `data.path`, with no training data at hand."""
    stored = noise_file.as_noise(context.config.noise.path)
    starts = in_files(context, stored)
    noise = noise_file.decode(stored, starts.layout, starts.names, vector=True)
    ours = perturbation_of(context, "transport", noise, starts.model)
    _Ensemble.of(context, starts, "transport", ours).write(context, folder, attrs)


class _Chunk(NamedTuple):
    #: (start, lead, member, channel, *space)
    states: np.ndarray
    #: (lead, invariant): the most that the perturbation changed a member's total.
    drift: np.ndarray
    #: How many random maps were applied, and how many of those had to be split.
    maps: int
    split: int
    #: (channel,): how many members ran away.
    runaways: np.ndarray


def _runaways(states: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """Count them in `states` (start, lead, member, channel, *space), for each channel."""
    space = tuple(range(2 - initial.ndim, 0))
    low, high = (extreme(initial, space)[:, None, None] for extreme in (np.nanmin, np.nanmax))
    margin = _RUNAWAY * (high - low)
    beyond = (np.nanmin(states, space) < low - margin) | (np.nanmax(states, space) > high + margin)
    # A field that starts uniform has no range to judge by.
    return (beyond & (margin > 0)).any(1).sum((0, 1))


@dataclass(frozen=True)
class _Ensemble:
    """The forecasts of one method."""

    method: str
    starts: Starts
    forecaster: Forecaster
    members: int

    @staticmethod
    def of(
        context: Context, starts: Starts, method: str, perturbation: Perturbation | None
    ) -> "_Ensemble":
        settings, grid = context.config.ensemble, starts.layout.grid
        often = settings.maps_per_interval
        forecaster = Forecaster(
            starts.model, grid, starts.interval, perturbation, often, audit=True
        )
        return _Ensemble(method, starts, forecaster, settings.members if perturbation else 1)

    def write(self, context: Context, folder: Path, attrs: dict[str, Any]) -> None:
        starts, leads = self.starts, context.config.ensemble.lead_list
        path = ensemble_path(folder, self.method)
        shape = starts.time, leads, self.members
        writer = create_ensemble(
            path, starts.layout, starts.fields, *shape, starts.interval, context.dtype
        )
        size = max(1, CHUNK_VALUES // (2 * self.members * starts.state_size))
        chunks = in_chunks(starts.time.size, size)
        results = context.map(f"{self.method}: forecast", self._forecast, chunks)
        folds, drifts, runaways = Folds(), [], np.zeros(len(starts.names), int)
        for rows, chunk in zip(chunks, results, strict=True):
            writer.write_fields(rows[0], starts.names, chunk.states, axis=3)
            folds.maps, folds.split = folds.maps + chunk.maps, folds.split + chunk.split
            drifts.append(chunk.drift)
            runaways += chunk.runaways
        folds.report()
        if runaways.any():
            counts = {n: c for n, c in zip(starts.names, runaways.tolist(), strict=True) if c}
            log.warning("%s", runaway_notice(self.method, counts))
            attrs = attrs | {"runaways": json.dumps(counts)}
        invariants = starts.model.invariants(starts.read(chunks[0])[0], starts.layout.grid)
        largest = json.dumps(dict(zip(invariants, np.max(drifts, 0).T.tolist(), strict=True)))
        audit = {"method": self.method, "invariant_drift": largest, "maps_split": folds.split}
        writer.finish(attrs | audit)

    def _forecast(self, context: Context, rows: np.ndarray) -> _Chunk:
        """Each start has its own random numbers, so that no member depends on the chunks."""
        starts, settings, like = self.starts, context.config.ensemble, context.like
        initial, forcing = starts.read(rows)
        seconds = time_of_day(starts.time[rows])
        clock = None if seconds is None else torch.as_tensor(seconds).to(like)
        members = Members.repeat(initial.to(like), self.members, clock)
        draws = GaussianDraws.seeded(context.config.seed, rows.tolist(), self.members, like.device)

        folds = self.forecaster.perturbation.folds if self.forecaster.perturbation else Folds()
        maps, split, leads = folds.maps, folds.split, settings.lead_list
        intervals = settings.members * starts.time.size * leads[-1]
        with fusing(intervals * starts.state_size * UPDATES_PER_INTERVAL):
            result = forecast(
                self.forecaster, members, draws, leads, cycle=starts.cycle, forcing=forcing
            )
        assert result.invariant_change is not None
        states = starts.layout.restore(result.states)
        runaways = _runaways(states, starts.layout.restore(initial))
        return _Chunk(
            states,
            result.invariant_change.numpy(),
            folds.maps - maps,
            folds.split - split,
            runaways,
        )
