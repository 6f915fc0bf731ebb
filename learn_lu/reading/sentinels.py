"""Numbers such as −9999 that stand for missing values, though the file does not say so."""

import logging
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

log = logging.getLogger(__name__)
_INTEGER_LIMITS = (32767, 32768, 65535, 2147483647, 2147483648)
# How many times the range of a field's other values lies between them and a sentinel.
_APART, _APART_IF_ZERO = 2, 5
# A field with fewer different values may be a mask or a top hat, whose 0 is meant.
_FEWEST_VALUES = 16


def without_sentinels(array: xr.DataArray, space: Sequence[Hashable]) -> xr.DataArray:
    """`array` with NaN for infinities, and for customary sentinels far from all its other values.

    Each field over `space` is judged on its own, when it is read.
    """
    if array.dtype.kind not in "fi" or not array.size or not space:
        return array
    axes = tuple(array.get_axis_num(space))
    mask, values = _Mask(array.name, axes), array.data
    if array.chunks is None:
        return array.copy(deep=False, data=mask(array.values))
    values = values if array.dtype.kind == "f" else values.astype(np.float64)
    whole = values.rechunk(dict.fromkeys(axes, -1))
    meta = np.empty((0,) * array.ndim, values.dtype)
    return array.copy(deep=False, data=whole.map_blocks(mask, meta=meta))


def fields_without_sentinels(data: xr.Dataset, space: Sequence[Hashable]) -> xr.Dataset:
    """The same for each variable that lies over `space`."""
    fields = {n: array for n, array in data.data_vars.items() if set(space) <= set(array.dims)}
    return data.assign({n: without_sentinels(a, space).variable for n, a in fields.items()})


def is_customary(value: float) -> bool:
    """0, all nines as in −99.9, the limits of integers, and 1e20 and the like."""
    size, digits = abs(value), f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0")
    nines = re.fullmatch("9{2,}|8{4,}", digits) and (value <= -99 or value >= 999)
    huge = size >= 1e30 or (size >= 1e9 and digits == "1")
    return bool(value == 0 or nines or huge or size in _INTEGER_LIMITS)


@dataclass
class _Mask:
    name: Hashable
    axes: tuple[int, ...]
    told: set[float] = field(default_factory=set)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        last = range(-len(self.axes), 0)
        fields = np.moveaxis(values, self.axes, last)
        least, most = (f.reduce(fields, tuple(last)) for f in (np.fmin, np.fmax))
        # Most fields are cleared by their extremes alone.
        ends = np.abs([least, most])
        result = fields
        for index in map(tuple, np.argwhere(((ends >= 99) | (ends == 0)).any(0))):
            if not any(is_customary(float(end[index])) for end in (least, most)):
                continue
            for sentinel in _sentinels(fields[index]):
                if result is fields:
                    result = fields.astype(fields.dtype if fields.dtype.kind == "f" else float)
                result[index][fields[index] == sentinel] = np.nan
                self._tell(sentinel)
        return np.moveaxis(result, last, self.axes)

    def _tell(self, sentinel: float) -> None:
        if sentinel not in self.told:
            self.told.add(sentinel)
            log.warning(
                "%r holds %g, far from all its other values, which is taken to mean missing.",
                self.name,
                sentinel,
            )


def _sentinels(values: np.ndarray) -> list[float]:
    """Those of one field. Land and gaps may each have their own."""
    rest = values[~np.isnan(values)]
    peeled: list[float] = []
    while rest.size and len(peeled) < 4:
        ends = [end for end in (rest.min(), rest.max()) if is_customary(float(end))]
        if not ends:
            break
        peeled.append(max(ends, key=abs))
        rest = rest[rest != peeled[-1]]
    if not rest.size:
        return [value for value in peeled if value <= -99 or value >= 1e20]
    low, high = float(rest.min()), float(rest.max())

    def is_apart(value: float) -> bool:
        gap = max(low - value, value - high)
        if abs(value) >= 1e30:
            return True
        if value:
            return gap > _APART * max(high - low, min(abs(low), abs(high)) / 2)
        return gap > _APART_IF_ZERO * (high - low) and np.unique(rest).size >= _FEWEST_VALUES

    return [value for value in peeled if is_apart(float(value))]
