"""Step 4: an ensemble from each start."""

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from learn_lu.ensemble.forecasts import Forecast, forecast
from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.ensemble.time_loop import Forecaster, Members
from learn_lu.errors import BlowUp, locating_errors
from learn_lu.geometry.folds import Folds
from learn_lu.kernels.fusion import fusing
from learn_lu.noise.memory import GaussianDraws
from learn_lu.reading.times import format_time
from learn_lu.steps.runtime import UPDATES_PER_INTERVAL, Runtime, in_chunks
from learn_lu.steps.starts import Initial, Starts


class Chunk(NamedTuple):
    """The forecasts from a few starts."""

    rows: np.ndarray
    #: (row, channel, *space)
    initial: Tensor
    #: At the leads that were reached. None if not even the first was.
    forecast: Forecast | None
    #: How many random maps were applied, and how many of those had to be split.
    maps: int
    split: int


@dataclass(frozen=True)
class Forecasts:
    """Those of one method. Each start has its own random numbers, whatever the chunks."""

    starts: Starts
    #: None gives the deterministic forecast.
    perturbation: Perturbation | None
    members: int
    leads: Sequence[int]
    seed: int
    maps_per_interval: int = 1
    #: Whether to add up what the perturbation does to the model's invariants.
    audit: bool = False
    #: Whether a blow-up only cuts a chunk short, and is no error.
    may_blow_up: bool = False

    def run(self, runtime: Runtime, label: str, together: int) -> Iterator[Chunk]:
        """All starts in order, `together` at a time."""
        folds, chunks = Folds(), in_chunks(self.starts.time.size, together)
        for chunk in runtime.map(label, partial(self._chunk, runtime.like), chunks):
            folds.maps, folds.split = folds.maps + chunk.maps, folds.split + chunk.split
            yield chunk
        folds.report()

    def _chunk(self, like: Tensor, rows: np.ndarray) -> Chunk:
        folds = Folds() if self.perturbation is None else self.perturbation.folds
        maps, split, initial = folds.maps, folds.split, self.starts.read(rows)
        reached: dict[int, Forecast] = {}

        def blows_up(count: int) -> bool:
            try:
                reached[count] = self._forecast(initial, rows, self.leads[:count], like)
            except BlowUp:
                if not self.may_blow_up:
                    raise
            return count not in reached

        if blows_up(count := len(self.leads)):
            # A shorter forecast draws the same numbers, so it retraces the first leads.
            count = bisect.bisect(range(1, count), False, key=blows_up)
        counts = folds.maps - maps, folds.split - split
        return Chunk(rows, initial.state.cpu(), reached.get(count), *counts)

    def _forecast(
        self, initial: Initial, rows: np.ndarray, leads: Sequence[int], like: Tensor
    ) -> Forecast:
        starts, given = self.starts, len(initial.state) // len(rows)
        clock, error = starts.clock(rows), initial.last_error
        members = Members.repeat(
            initial.state.to(like),
            self.members // given,
            None if clock is None else clock.to(like).repeat_interleave(given),
            None if error is None else error.to(like),
        )
        draws = GaussianDraws.seeded(self.seed, rows.tolist(), self.members, like.device)
        forecaster = Forecaster(
            starts.model,
            starts.layout.grid,
            starts.interval,
            self.perturbation,
            self.maps_per_interval,
            audit=self.audit,
        )
        intervals = self.members * starts.time.size * self.leads[-1]
        with (
            fusing(intervals * starts.state_size * UPDATES_PER_INTERVAL),
            locating_errors(starts=list(map(format_time, starts.time.values[rows]))),
        ):
            return forecast(
                forecaster, members, draws, leads, cycle=starts.cycle, forcing=initial.forcing
            )
