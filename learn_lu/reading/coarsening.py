"""Conservative coarsening: each coarse value is the area mean of the cells it covers."""

from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from learn_lu.errors import InputError
from learn_lu.geometry.metric import angles_of, unit_vectors
from learn_lu.reading.axes import CELL_AREA, find_positions
from learn_lu.reading.cells import CELL_SIZES, area_coordinate, points_of, position_coordinates
from learn_lu.reading.regions import is_full_circle
from learn_lu.reading.seams import Seams


def coarsen_grid(data: xr.Dataset, factor: Any) -> xr.Dataset:
    """Widen the cells of (..., y, x) fields by `factor` along both axes.

    A coarse cell that covers any NaN is NaN, so the integral over the cells that remain is exact.
    A grid with rows on both poles keeps them. A regional latitude-longitude grid loses the rows
    and columns left over in the north and east.
    """
    if isinstance(factor, bool) or not isinstance(factor, Integral) or int(factor) < 1:
        raise InputError(
            f"`coarsen` (data.coarsen) must be a whole number from 1 up, not {factor!r}."
        )
    if factor == 1:
        return data
    dims = ("lat", "lon") if "lat" in data.dims else ("y", "x")
    points = {dim: data[dim].values.astype(float) for dim in dims}
    fitting = [
        n for n in range(1, data.sizes[dims[0]] + 1) if all(_fits(d, points[d], n) for d in dims)
    ]
    if factor not in fitting:
        raise InputError(
            f"A grid of {data.sizes[dims[0]]} × {data.sizes[dims[1]]} points cannot be coarsened "
            f"by {factor}. Set `coarsen` (data.coarsen) to one of: "
            f"{', '.join(map(str, fitting[:20] or [1]))}; or cut a `region` (data.region)."
        )
    if find_positions(data):
        return _in_blocks(data, int(factor))
    fine = (*dims, *CELL_SIZES)
    weights, coords = [], {name: c.variable for name, c in data.coords.items() if name not in fine}
    for dim in dims:
        centres, matrix = _remapping(dim, points[dim], int(factor))
        weights.append(matrix)
        if dim in data.coords:
            coords[dim] = xr.Variable(dim, centres, data[dim].attrs)
    fields = {}
    for name, array in data.data_vars.items():
        values = array.data
        if array.chunks is None:
            values = _average(values, *weights)
        else:
            values = values.rechunk({array.ndim - 2: -1, array.ndim - 1: -1})
            chunks = (*values.chunks[:-2], *((matrix.shape[0],) for matrix in weights))
            meta = np.empty((0,) * array.ndim, array.dtype)
            values = values.map_blocks(_average, *weights, chunks=chunks, meta=meta)
        fields[name] = (array.dims, values, array.attrs)
    return xr.Dataset(fields, coords, data.attrs)


def _in_blocks(data: xr.Dataset, factor: int) -> xr.Dataset:
    """Join the cells of a curvilinear grid, each weighted by its own area."""
    points, window = points_of(data), {"y": factor, "x": factor}
    seams = Seams.of(points)
    if seams.overlap or seams.fold:
        raise InputError(
            "A grid with a northern fold or with repeated columns cannot be coarsened. Cut a "
            "`region` (data.region) that has neither, or leave out `coarsen` (data.coarsen)."
        )

    def sums(values: xr.Variable) -> xr.Variable:
        return values.coarsen(window, "sum", keep_attrs=False, skipna=False)

    areas = data[CELL_AREA].variable
    places = sums(xr.Variable(("space", "y", "x"), unit_vectors(*points))).values
    coords = {n: c.variable for n, c in data.coords.items() if not set(c.dims) & set(window)}
    for dim in window.keys() & data.coords.keys():
        coords[dim] = data[dim].variable.coarsen({dim: factor}, "mean", keep_attrs=True)
    coords["lon"], coords["lat"] = position_coordinates(("y", "x"), angles_of(places))
    coords[CELL_AREA] = area_coordinate(("y", "x"), sums(areas).values)
    fields = {
        name: (x.dims, (sums(x.variable * areas) / sums(areas)).astype(x.dtype).data, x.attrs)
        for name, x in data.data_vars.items()
    }
    return xr.Dataset(fields, coords, data.attrs)


def _has_poles(dim: str, points: np.ndarray) -> bool:
    return dim == "lat" and points.min() < -89.9999 and points.max() > 89.9999


def _fits(dim: str, points: np.ndarray, factor: int) -> bool:
    cells = points.size - _has_poles(dim, points)
    # A plane may be periodic, and dropping a row would silently break that.
    may_trim = {"lat": cells == points.size, "lon": not is_full_circle(points)}.get(dim, False)
    return cells >= 2 * factor and (may_trim or cells % factor == 0)


def _edges(points: np.ndarray) -> np.ndarray:
    padded = np.pad(points, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _remapping(dim: str, points: np.ndarray, factor: int) -> tuple[np.ndarray, sparse.csr_array]:
    """The coarse points, and the share of each coarse cell that each fine cell fills."""
    order = slice(None, None, 1 if points[0] < points[-1] else -1)
    points = points[order]
    fine = _edges(points)
    if _has_poles(dim, points):
        centres = points[::factor]
        # Edges by index, so that jitter leaves no sliver of a neighbouring cell.
        halfway = np.arange(centres.size + 1) * factor - factor / 2 + 0.5
        coarse = np.interp(halfway, np.arange(fine.size), fine)
    else:
        count = points.size // factor
        centres = points[: count * factor].reshape(count, factor).mean(axis=1)
        coarse = fine[: count * factor + 1 : factor]
    if dim == "lat":
        fine, coarse = (np.sin(np.deg2rad(edges.clip(-90, 90))) for edges in (fine, coarse))
    overlap = np.minimum.outer(coarse[1:], fine[1:]) - np.maximum.outer(coarse[:-1], fine[:-1])
    overlap = overlap.clip(min=0)
    shares = overlap / overlap.sum(axis=1, keepdims=True)
    return centres[order], sparse.csr_array(shares[order, order])


def _average(values: np.ndarray, rows: sparse.csr_array, columns: sparse.csr_array) -> np.ndarray:
    # Sparse products carry a NaN only to the cells that it overlaps.
    coarse = np.empty((*values.shape[:-2], rows.shape[0], columns.shape[0]), values.dtype)
    for index in np.ndindex(values.shape[:-2]):
        coarse[index] = rows @ values[index] @ columns.T
    return coarse
