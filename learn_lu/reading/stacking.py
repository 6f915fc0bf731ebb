"""Treat a run of netCDF files that differ only in time as one file.

Decoding and aligning cost tens of milliseconds a file, which adds up to minutes for an archive of
daily files. A run is decoded once. Whatever does not fit a run is joined by `merging`.
"""

import hashlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from learn_lu.reading.axes import role_by_description


@dataclass(frozen=True)
class RawFile:
    """The undecoded variables of one file, still on disk."""

    location: str
    variables: Mapping[Hashable, xr.Variable]
    attrs: Mapping[str, Any]

    @cached_property
    def time(self) -> Hashable | None:
        """The time dimension, if there is one and it has values."""
        found = [
            name
            for name, variable in self.variables.items()
            if variable.dims == (name,)
            and variable.size
            and variable.dtype.kind in "fiu"
            and role_by_description(name, variable) == "time"
        ]
        return found[0] if len(found) == 1 else None

    @cached_property
    def layout(self) -> dict[Hashable, Any]:
        """Everything that files must share for one decoding to be right for all of them."""
        return {name: _description(v, self.time) for name, v in self.variables.items()}

    def follows(self, other: "RawFile") -> bool:
        """Whether this file continues `other`. Overlaps need comparing, so they end a run."""
        if self.time is None or self.time != other.time or self.layout != other.layout:
            return False
        times = np.concatenate([file.variables[self.time].values for file in (other, self)])
        return bool((times[1:] > times[:-1]).all())


def runs(
    files: Sequence[RawFile], guard: Callable[[str], AbstractContextManager[None]]
) -> list[list[RawFile]]:
    """The files in groups, within which each continues the one before.

    Comparing reads each file's masks and coordinates, which is done under `guard(location)`.
    """
    found: list[list[RawFile]] = []
    # One open run for each set of variables, since folders interleave them: 01_u, 01_v, 02_u.
    latest: dict[frozenset[Hashable], list[RawFile]] = {}
    for file in files:
        key = frozenset(file.variables)
        with guard(file.location):
            continues = key in latest and file.follows(latest[key][-1])
        if continues:
            latest[key].append(file)
        else:
            latest[key] = [file]
            found.append(latest[key])
    return found


class Concatenated:
    """Arrays on disk laid end to end along `axis`. A slice reads only the arrays it touches."""

    def __init__(self, arrays: Sequence[Any], axis: int) -> None:
        self._arrays, self._axis = arrays, axis
        self._starts = np.cumsum([0, *(array.shape[axis] for array in arrays)])
        first = arrays[0]
        self.shape = (*first.shape[:axis], int(self._starts[-1]), *first.shape[axis + 1 :])
        self.dtype, self.ndim = first.dtype, first.ndim

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        before, after = key[: self._axis], key[self._axis + 1 :]
        wanted = np.arange(self.shape[self._axis])[key[self._axis]]
        low, high = (int(wanted.min()), int(wanted.max()) + 1) if wanted.size else (0, 1)
        blocks = []
        touched = (self._starts[:-1] < high) & (self._starts[1:] > low)
        for index in np.flatnonzero(touched).tolist():
            start = int(self._starts[index])
            steps = slice(max(low - start, 0), high - start)
            blocks.append(self._arrays[index][(*before, steps, *after)])
        axis = sum(isinstance(index, slice) for index in before)
        return np.concatenate(blocks, axis).take(wanted - low, axis)


def _description(variable: xr.Variable, time: Hashable | None) -> tuple[Any, ...]:
    sizes = tuple((dim, size) if dim != time else dim for dim, size in variable.sizes.items())
    attrs = {key: _exactly(value) for key, value in variable.attrs.items()}
    content = None if time in variable.dims else _exactly(variable.values)
    return sizes, variable.dtype, attrs, content


def _exactly(value: Any) -> Any:
    """A stand-in that compares equal for equal content, NaN included."""
    if isinstance(value, str):
        return value
    array = np.asarray(value)
    if array.dtype.kind == "O":
        return array.tolist()
    return array.dtype, hashlib.sha256(array.tobytes()).digest()
