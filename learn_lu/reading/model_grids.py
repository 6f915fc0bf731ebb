"""The `Curvilinear` grid of a Dataset whose cells vary: by 2-D positions, or along uneven axes."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.geometry.curvilinear import Curvilinear
from learn_lu.geometry.metric import MOST_SKEW, Metric
from learn_lu.geometry.sphere import EARTH_RADIUS
from learn_lu.reading.cells import CELL_SIZES, points_of
from learn_lu.reading.seams import Seams
from learn_lu.reading.spacing import Ordering

#: Boundaries and orderings run x first.
Kinds = Sequence[str | None]


def require_circle(kinds: Kinds, closes: bool) -> None:
    if kinds[1] == "periodic" or (kinds[0] == "periodic" and not closes):
        raise InputError(
            "On a sphere only a full circle of longitude is periodic, and it is so without being "
            "told. Leave out `periodic`, or drop the latitudes and longitudes to get a plane."
        )


def curvilinear_grid(
    data: xr.Dataset, dims: Sequence[str], kinds: Kinds
) -> tuple[Curvilinear, list[Ordering]]:
    """The grid without the rows and columns that it repeats, and the way to and from it."""
    across, up = (_ascending(data[dim]) for dim in dims)
    points = points_of(data)[:, up[:, None], across]
    seams, metric = _measured(points.tobytes(), points.shape)
    require_circle(kinds, seams.periodic)
    columns, rows = seams.columns(len(across)), slice(len(up) - seams.repeated_row)
    kept = across[columns]
    orderings = [
        Ordering(0.0, 1.0, kept, (np.argsort(across) - columns.start) % len(kept)),
        Ordering(0.0, 1.0, up[rows], np.argsort(up)),
    ]
    x, y = kinds[0] or ("periodic" if seams.periodic else "open"), kinds[1] or "open"
    if seams.fold and x != "periodic":
        raise InputError("A tripolar grid is periodic along x. Give boundaries for y alone.")
    ends: Any = [(x, x), (y, "fold" if seams.fold else y)]
    return Curvilinear(_with_stated_sizes(metric, data, dims, orderings), ends), orderings


def uneven_grid(
    data: xr.Dataset, dims: Sequence[str], orderings: Sequence[Ordering], kinds: Kinds, sphere: bool
) -> Curvilinear:
    points = np.array(np.meshgrid(*(ordering.points for ordering in orderings)))
    if not sphere:
        ends: Any = [(kind or "wall",) * 2 for kind in kinds]
        return Curvilinear(Metric.of(points, None), ends)
    if np.abs(points[1]).max() > 90:
        raise InputError(f"{dims[1]!r} goes beyond ±90. Give latitudes in degrees north.")
    points = np.radians(points)
    full = Seams.of(points).periodic
    require_circle(kinds, full)
    ends = [(kinds[0] or ("periodic" if full else "open"),) * 2, (kinds[1] or "open",) * 2]
    metric = Metric.of(points, EARTH_RADIUS, periodic=full)
    return Curvilinear(_with_stated_sizes(metric, data, dims, orderings), ends)


@lru_cache(maxsize=1)
def _measured(content: bytes, shape: tuple[int, ...]) -> tuple[Seams, Metric]:
    """Remembered, since fields, maps and noise all bring the same points, call after call."""
    points = np.frombuffer(content).reshape(shape)
    seams = Seams.of(points)
    if seams.periodic and seams.fold is None and Seams.of(points[:, ::-1]).fold is not None:
        raise InputError("The grid's northern fold is in its first row. Reverse the rows.")
    inner = points[:, : shape[1] - seams.repeated_row, seams.columns(shape[2])]
    metric = Metric.of(inner, EARTH_RADIUS, periodic=seams.periodic, fold=seams.fold)
    if (metric.skew > MOST_SKEW).mean() > 0.5:
        metric.require_orthogonal(np.isfinite(metric.skew))
    return seams, metric


def _ascending(coordinate: xr.DataArray) -> np.ndarray:
    """Indices in the direction of a dimension's own values, which its vectors count along."""
    indices = np.arange(coordinate.size)
    descends = coordinate.dtype.kind in "fi" and (np.diff(coordinate.values) < 0).all()
    return indices[::-1].copy() if descends else indices


def _with_stated_sizes(
    metric: Metric, data: xr.Dataset, dims: Sequence[str], orderings: Sequence[Ordering]
) -> Metric:
    cells, found = np.ix_(orderings[1].inward, orderings[0].inward), []
    for name, measured in zip(CELL_SIZES, (metric.areas, *metric.widths), strict=True):
        if name not in data.coords:
            break
        found.append(data[name].transpose(*dims[::-1]).values[cells].astype(np.float64))
        usable = (found[-1] > 0) & (measured > 0)
        ratio = np.median(found[-1][usable] / measured[usable]) if usable.any() else 1
        if not 0.8 < ratio < 1.25:
            raise InputError(
                f"The data's {name} is {ratio:.3g} times what their positions give, as after "
                "taking every second point. Check its units, or drop it and the file's other "
                "cell sizes."
            )
    areas, widths = found[0] if found else None, np.array(found[1:]) if found[2:] else None
    return metric.with_sizes(areas, widths)
