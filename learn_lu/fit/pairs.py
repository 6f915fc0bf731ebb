"""One period of pairs of forecast and truth."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from learn_lu.ensemble.proposal import Inputs
from learn_lu.ensemble.time_loop import Members
from learn_lu.fit.patches import Patch
from learn_lu.fit.series import Series, sample_rows
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.kernels.devices import upload
from learn_lu.noise.noise import DAY


@dataclass(frozen=True)
class Pairs:
    """One period of pairs. Each forecast runs one interval from `initial`, to meet `truth`."""

    initial: Series
    forecast: Series
    truth: Series
    #: For archived forecasts: (lead, channel, *space), the change over each lead from each start.
    forcing: Series | None = None
    #: Like `truth`: 1 where the pair's start and its truth were both observed, and 0 where a gap
    #: was filled in. None if there are no gaps.
    observed: Series | None = None

    def then(self, later: "Pairs") -> "Pairs":
        """Both periods as one."""
        parts = zip(vars(self).values(), vars(later).values(), strict=True)
        return Pairs(*(None if a is None else a.then(b) for a, b in parts))  # type: ignore[arg-type]

    def on(self, patch: Patch) -> "Pairs":
        return self._each(patch.series)

    def part(self, first: int, stop: int) -> "Pairs":
        return self._each(lambda series: series.part(first, stop))

    def without(self, first: int, stop: int) -> "Pairs":
        return self._each(lambda series: series.without(first, stop))

    def masked(self, errors: Tensor, rows: np.ndarray) -> Tensor:
        """`errors` (..., row, channel, *space), with 0 where there is no observation."""
        return errors if self.observed is None else errors * self.observed[rows]

    def errors(self) -> Series:
        return self.truth.map(lambda rows, truth: self.masked(truth - self.forecast[rows], rows))

    def last_errors(self, rows: np.ndarray) -> Tensor:
        """The error of the pair that ends where each of `rows` starts, or 0 if there is none."""
        errors = self.errors()[np.maximum(rows - 1, 0)]
        linked = upload(self.truth.follows[rows], errors)
        return errors * linked.view(-1, *[1] * (errors.ndim - 1))

    def as_unit(self, sizes: Tensor, grid: Grid) -> Tensor:
        """Errors' `sizes` (..., channel), kept above the fields' round-off so as to divide by."""
        like = self.truth[[0]][0]
        rounding = 100 * torch.finfo(like.dtype).eps * Layers.of(grid).mean(like.abs())
        return sizes.maximum(rounding).clamp(min=1e-30)

    def members(self, rows: np.ndarray, count: int, interval: float) -> Members:
        initial = self.initial[rows]
        ends = self.truth.clock_at(rows, initial)
        clock = None if ends is None else (ends - interval) % DAY
        return Members.repeat(initial, count, clock, self.last_errors(rows))

    def inputs(self, rows: np.ndarray) -> Inputs:
        """What a noise reads after the model's step."""
        forecast = self.forecast[rows]
        clock = self.truth.clock_at(rows, forecast)
        return Inputs(forecast, forecast - self.initial[rows], self.last_errors(rows), clock)

    def error_size(self, grid: Grid) -> Tensor:
        """(channel,): the root mean square over one interval."""
        errors = self.errors()[sample_rows(len(self.truth), 64, grid.mask.size)]
        squares = Layers.of(grid).mean(errors.double().square())
        return self.as_unit(squares.mean(0).sqrt().to(errors), grid)

    def _each(self, change: Callable[[Series], Series]) -> "Pairs":
        return replace(self, **{k: change(x) for k, x in vars(self).items() if x is not None})
