"""Put a coordinate in ascending order, and find its spacing."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.geometry.metric import MOST_STRETCH

# As a share of a cell. Gaussian latitudes are within this of an even grid.
_UNEVENNESS = 0.02


@dataclass(frozen=True)
class Ordering:
    """Ascending points `start + i step`, and the indices that lead to them and back."""

    start: float
    step: float
    inward: np.ndarray
    outward: np.ndarray
    #: How far the stored points are from those, as when they were rounded.
    miss: float = 0.0
    #: The ascending points themselves, if they are not evenly spaced.
    uneven: np.ndarray | None = None

    @property
    def points(self) -> np.ndarray:
        return self.start + self.step * np.arange(self.size) if self.uneven is None else self.uneven

    @property
    def size(self) -> int:
        return len(self.inward)

    @property
    def plain(self) -> bool:
        return np.array_equal(self.outward, np.arange(self.size))

    def matches(self, other: "Ordering") -> bool:
        drift = abs(self.start - other.start) + self.size * abs(self.step - other.step)
        return self.size == other.size and drift < (
            2 * _UNEVENNESS * self.step + 3 * (self.miss + other.miss)
        )

    def scaled(self, factor: float) -> "Ordering":
        """The same points in another unit."""
        lengths = {key: factor * getattr(self, key) for key in ("start", "step", "miss")}
        uneven = None if self.uneven is None else factor * self.uneven
        return replace(self, **lengths, uneven=uneven)


def order_axis(coordinate: xr.DataArray) -> Ordering:
    values = _numbers(coordinate)
    inward = np.argsort(values)
    return _ordering(coordinate, values[inward], inward, np.argsort(inward))


def order_longitudes(coordinate: xr.DataArray) -> Ordering:
    """Eastward from Greenwich, or from a box's western edge. A repeated column is dropped."""
    # The shift keeps 359.99999 with 0.
    values = (_numbers(coordinate) + 1e-3) % 360 - 1e-3
    order = np.argsort(values, kind="stable")
    new = np.diff(values[order], prepend=-np.inf) > 1e-4
    inward, place = order[new], np.empty_like(order)
    place[order] = np.cumsum(new) - 1
    gaps = np.diff(values[inward], prepend=values[inward[-1]] - 360)
    widest = int(gaps.argmax())
    beside = gaps.take([widest - 1, widest + 1], mode="wrap").min()
    west = widest if gaps[widest] > 1.75 * beside else 0
    inward = np.roll(inward, -west)
    eastward = np.unwrap(values[inward], period=360)
    return _ordering(coordinate, eastward, inward, (place - west) % len(inward))


def cell_widths(coordinate: xr.DataArray, role: str) -> np.ndarray:
    """Relative sizes of the cells round the points of any coordinate, even or not."""
    values = _numbers(coordinate)
    if role == "lon":
        _, first = np.unique(values.round(4) % 360, return_index=True)
        return np.isin(np.arange(len(values)), first).astype(float)
    if len(values) == 1:
        return np.ones(1)
    order = np.argsort(values)
    if rounding_of(values):
        values[order] = np.linspace(values.min(), values.max(), len(values))
    points = np.pad(values[order], 1, "reflect", reflect_type="odd")
    edges = (points[1:] + points[:-1]) / 2
    if role == "lat":
        edges = np.sin(np.radians(edges.clip(-90, 90)))
    return np.diff(edges)[np.argsort(order)]


def is_even(points: np.ndarray) -> bool:
    """Whether points are evenly spaced, to within the precision that they were stored with."""
    step, miss = _fit(np.sort(points.astype(float)))
    return miss <= _tolerance(points, step)


def is_even_axis(coordinate: xr.DataArray, longitudes: bool) -> bool:
    """False for a smoothly stretched axis alone. What is wrong with any other is told later."""
    if coordinate.size < 3:
        return True
    try:
        return (order_longitudes if longitudes else order_axis)(coordinate).uneven is None
    except InputError:
        return True


def rounding_of(points: np.ndarray) -> float:
    """How far the points of an even grid may have been moved by keeping few decimals."""
    step, miss = _fit(np.sort(points.astype(float)))
    return 2 * miss if 1e-3 * step < miss <= min(_last_decimal(points), 0.3 * step) else 0.0


def _fit(ascending: np.ndarray) -> tuple[float, float]:
    """The even step, and the furthest that a point is from its place."""
    step = (ascending[-1] - ascending[0]) / max(len(ascending) - 1, 1)
    return step, np.abs(ascending - ascending[0] - step * np.arange(len(ascending))).max()


def _tolerance(points: np.ndarray, step: float) -> float:
    rounding = 2 * np.spacing(np.abs(points).max().astype(np.float32))
    return _UNEVENNESS * step + min(rounding + _last_decimal(points), 0.3 * step)


def _last_decimal(points: np.ndarray) -> float:
    """0.01 for values with two decimals, and 0 if they have more than four."""
    single = np.spacing(np.abs(points).astype(np.float32))
    exact = (d for d in range(5) if (np.abs(points - points.round(d)) <= single).all())
    return 10.0 ** -next(exact, np.inf)


def _numbers(coordinate: xr.DataArray) -> np.ndarray:
    if coordinate.dtype.kind not in "fiu" or not np.isfinite(coordinate.values).all():
        raise InputError(f"The coordinate {coordinate.name!r} must hold finite numbers.")
    return coordinate.values.astype(np.float64)


def _ordering(
    coordinate: xr.DataArray, values: np.ndarray, inward: np.ndarray, outward: np.ndarray
) -> Ordering:
    step, miss = _fit(values)
    if miss > _tolerance(coordinate.values, step):
        steps = np.diff(values)
        if (
            np.maximum(steps[1:], steps[:-1]) > MOST_STRETCH * np.minimum(steps[1:], steps[:-1])
        ).any():
            raise InputError(
                f"{coordinate.name!r} is too unevenly spaced, with steps from {steps.min():.4g} to "
                f"{steps.max():.4g} and one over {MOST_STRETCH:g} times the next. Interpolate the "
                "data to a smoother grid first."
            )
        return Ordering(float(values[0]), float(step), inward, outward, uneven=values)
    step = float(step) if len(values) > 1 else 1.0
    return Ordering(float(values[0]), step, inward, outward, float(miss))
