"""Tell land, which is never observed, from gaps, which come and go."""

import logging
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import ndimage

from learn_lu.reading.sentinels import is_customary

log = logging.getLogger(__name__)
_VALUES_AT_ONCE = 2**21
# A field with less than this share of its usual cells is too empty to fill in.
_LEAST_OBSERVED = 0.25
_FEWEST_STEPS = 3


@dataclass(frozen=True)
class Coverage:
    """What a series of fields holds. Steps run over all its dimensions other than space."""

    #: Cells that are missing at every step, or that hold `constant` at every step.
    land: np.ndarray
    constant: float | None
    #: For each step: whether it has enough values, and how many cells off the land it lacks.
    usable: np.ndarray
    gaps: np.ndarray
    low: float
    high: float

    @staticmethod
    def of(array: xr.DataArray, space: Sequence[Hashable], *, infer: bool = True) -> "Coverage":
        """Reads every value once. With `infer`, a constant may stand for land or for no data."""
        shape = [array.sizes[dim] for dim in space]
        low, high = np.full(shape, np.nan), np.full(shape, np.nan)
        seen, steps = np.zeros(shape, bool), []
        for fields in _chunks(array, space):
            known, flat = ~np.isnan(fields), fields.reshape(len(fields), -1)
            least, most = np.fmin.reduce(flat, 1), np.fmax.reduce(flat, 1)
            steps.append([known.reshape(flat.shape).sum(1), least, most])
            seen |= known.any(0)
            if (varied := least < most).any():
                low = np.fmin(low, np.fmin.reduce(fields[varied]))
                high = np.fmax(high, np.fmax.reduce(fields[varied]))
        counts, least, most = np.concatenate(steps, 1)
        usable = counts >= max(1, _LEAST_OBSERVED * np.median(counts[counts > 0].tolist() or [0]))
        infer = infer and (least < most).sum() >= _FEWEST_STEPS
        # A step of one value throughout may have it even on land.
        land = np.isnan(low) if infer else ~seen
        gaps = ((~land).sum() - counts).clip(min=0).astype(int)
        constant = _constant_of_land(low, high) if infer else None
        if infer:
            usable &= ~_blank_steps(least, most)
            land |= (low == constant) & (high == constant)
        extremes = least[usable].min(initial=np.inf), most[usable].max(initial=-np.inf)
        return Coverage(land, constant, usable, gaps, *map(float, extremes))

    def report(self, name: Hashable) -> None:
        """Warn of land that the data did not call so."""
        if self.constant is not None:
            log.warning(
                "%r is %g at every time in part of the domain, which is taken for land: %s of %s "
                "cells in all.",
                name,
                self.constant,
                f"{self.land.sum():,}",
                f"{self.land.size:,}",
            )


def land_of(data: xr.Dataset, space: Sequence[Hashable]) -> np.ndarray:
    """Where any field is missing or holds a constant throughout, which is reported."""
    land = np.zeros([data.sizes[dim] for dim in space], bool)
    for name, array in data.data_vars.items():
        coverage = Coverage.of(array, space)
        coverage.report(name)
        land |= coverage.land
    return land


def _chunks(array: xr.DataArray, space: Sequence[Hashable]) -> Iterator[np.ndarray]:
    """(step, *space), with NaN for whatever is not finite."""
    variable = array.variable.transpose(..., *space)
    if variable.ndim == len(space):
        variable = variable.set_dims(("_step", *space))
    size = max(1, _VALUES_AT_ONCE // max(math.prod(variable.shape[1:]), 1))
    for first in range(0, variable.shape[0], size):
        values = variable[first : first + size].compute(scheduler="synchronous").values
        values = values.reshape(-1, *variable.shape[-len(space) :])
        yield np.where(np.isfinite(values), values, np.nan)


def _blank_steps(least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Steps of nothing but 0, say, as a failed write leaves. Dry days and nights are not blank."""
    varied, blank = least < most, np.zeros(len(least), bool)
    for value in filter(is_customary, np.unique(least[least == most])):
        these = (least == value) & (most == value)
        low, high = least[varied].min(), most[varied].max()
        far = max(low - value, value - high) > high - low
        if far or (low < value < high and these.mean() < 0.1):
            blank |= these
    return blank


def _constant_of_land(low: np.ndarray, high: np.ndarray) -> float | None:
    """The one value of an area that never changes, if the cells beside it do not rest there too.

    They do at the edge of rain that never comes, or of the calm round a vortex.
    """
    values, counts = np.unique(low[low == high], return_counts=True)
    for value in values[np.argsort(-counts)[:4]]:
        area = (low == value) & (high == value)
        coast = ndimage.binary_dilation(area) & (low < high)
        resting = (low[coast] == value) | (high[coast] == value)
        # A single row is a pole, a node or a boundary condition.
        wide = ndimage.binary_erosion(area, np.ones([2] * area.ndim)).any()
        if wide and coast.any() and resting.mean() < 0.2:
            return float(value)
    return None
