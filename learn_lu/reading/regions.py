"""Horizontal coordinates in order, and boxes cut from them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.axes import find_axes, find_dim, find_positions
from learn_lu.reading.cells import CELL_SIZES, stated_radians, varying_dims
from learn_lu.reading.vertical import plain_levels

_GEOGRAPHIC = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}
_ALIASES = {"latitude": "lat", "longitude": "lon"}
# In degrees: a few times the rounding of 360 in float32.
_ROUNDING = 1e-4


def on_named_grid(array: xr.DataArray) -> xr.DataArray:
    """`array` over (time, lat, lon) or (time, y, x), with monotonic coordinates and no others.

    Leads and levels are kept, after `time`. So are the positions and sizes of cells that vary.
    """
    axes = find_axes(array)
    names = ("lat", "lon") if axes.spherical else ("y", "x")
    leading: tuple[str, ...] = ("time", "lead") if "lead" in array.dims else ("time",)
    coords: dict[str, xr.Variable] = {name: array[name].variable for name in leading}
    if (level := find_dim(array, "z")) is not None:
        leading += (level,)
        coords |= {level: plain_levels(array[level])} if level in array.coords else {}
    array = array.transpose(*leading, axes.y, axes.x)
    for name, own in zip(("lon", "lat"), axes.positions or (), strict=False):
        values = array[own].values
        values = np.degrees(values) if stated_radians(array[own].variable) else values
        coords[name] = xr.Variable(names, values, _GEOGRAPHIC[name])
    for name in (name for name in CELL_SIZES if name in array.coords and varying_dims(array)):
        coords[name] = xr.Variable(names, array[name].values, array[name].attrs)
    for name, dim in zip(names, array.dims[-2:], strict=True):
        if dim in array.coords:
            coords[name] = _coordinate(array[dim], name)
    array = xr.DataArray(
        array.data, dims=(*leading, *names), coords=coords, name=array.name, attrs=array.attrs
    )
    for name in () if axes.positions else names:
        values = array[name].values
        if name == "lon":
            array = _take_longitudes(array, _eastward_order(values))
        elif np.unique(values).size < values.size:
            raise InputError(f"The coordinate {name!r} repeats values. Remove the repeats.")
        elif not (np.all(values[1:] > values[:-1]) or np.all(values[1:] < values[:-1])):
            array = array.sortby(name)
    return array


def is_full_circle(lon: np.ndarray) -> bool:
    """Whether ascending longitudes go all the way round."""
    return lon.size > 1 and bool(lon[0] + 360 - lon[-1] < 1.75 * np.median(np.diff(lon)))


def select_region(data: xr.Dataset, region: Any) -> xr.Dataset:
    """The points inside the box, ends included. Longitude runs east from the first bound."""
    y, x = ("lat", "lon") if "lat" in data.dims else ("y", "x")
    usage = f"`region` (data.region) must look like {{{y}: [20, 60], {x}: [-30, 40]}}"
    if not isinstance(region, Mapping):
        raise InputError(f"{usage}, not {region!r}.")
    for key, bounds in region.items():
        dim = _ALIASES.get(key, key)
        if dim not in (y, x, *(find_positions(data) or ())):
            raise InputError(f"{usage}; the data have no axis {key!r}.")
        if bounds is None:
            continue
        try:
            first, last = np.asarray(bounds, dtype=float).tolist()
            finite = bool(np.isfinite([first, last]).all())
        except (TypeError, ValueError):
            finite = False
        if not finite:
            raise InputError(f"{usage}; {key} is {bounds!r}, which is not two numbers.")
        if dim not in (y, x):
            continue
        values = data[dim].values.astype(float)
        if dim == "lon":
            inside = _longitudes_between(values, first, last)
        else:
            slack = 1e-3 * np.abs(np.diff(values)).min() if values.size > 1 else 0.0
            low, high = min(first, last) - slack, max(first, last) + slack
            inside = np.flatnonzero((values >= low) & (values <= high))
        if inside.size < 2:
            raise InputError(
                f"{key} from {first:g} to {last:g} holds {inside.size} of the data's points, which "
                f"run from {values[0]:g} to {values[-1]:g}. Widen `region` (data.region)."
            )
        data = _take_longitudes(data, inside) if dim == "lon" else data.isel({dim: _slice(inside)})
    return _around(data, region) if any(_ALIASES.get(k, k) not in (y, x) for k in region) else data


def _around(data: xr.Dataset, region: Mapping[str, Any]) -> xr.Dataset:
    """The fewest whole rows and columns of a curvilinear grid that hold a geographic box."""
    inside = np.ones(data["lat"].shape, bool)
    for key, bounds in region.items():
        name = _ALIASES.get(key, key)
        if name == "lat" and bounds is not None:
            inside &= (data["lat"].values >= min(bounds)) & (data["lat"].values <= max(bounds))
        elif name == "lon" and bounds is not None and abs(bounds[1] - bounds[0]) < 360:
            inside &= (data["lon"].values - bounds[0]) % 360 <= (bounds[1] - bounds[0]) % 360
    rows, columns = np.nonzero(inside)
    if not rows.size:
        raise InputError("No cell of the grid lies in `region` (data.region). Move or widen it.")
    return data.isel(y=slice(rows.min(), rows.max() + 1), x=slice(columns.min(), columns.max() + 1))


def _coordinate(coord: xr.DataArray, name: str) -> xr.Variable:
    values = coord.values
    if values.dtype.kind not in "fiu" or not values.size or not np.isfinite(values).all():
        raise InputError(f"The coordinate {coord.name!r} must hold finite numbers. Repair it.")
    if name not in _GEOGRAPHIC:
        attrs = {key: coord.attrs[key] for key in ("units", "long_name") if key in coord.attrs}
        if str(attrs.get("units")).startswith("deg"):
            # A curvilinear grid's own angles must not pass for latitudes and longitudes.
            del attrs["units"]
        return xr.Variable(name, values, attrs)
    if str(coord.attrs.get("units", "")).startswith("rad"):
        values = np.rad2deg(values)
    if name == "lat" and np.abs(values).max() > 90 + _ROUNDING:
        raise InputError(
            f"The latitude {coord.name!r} runs from {values.min():g} to {values.max():g}, beyond "
            "±90. If it is a distance, name the axes y and x."
        )
    return xr.Variable(name, values, _GEOGRAPHIC[name])


def _eastward_order(lon: np.ndarray) -> np.ndarray:
    """Each meridian once, from the western edge of the data."""
    order = np.argsort(lon, kind="stable")
    ascending = lon[order].astype(float)
    new = np.diff(ascending, prepend=-np.inf) > _ROUNDING
    order = order[new & (ascending < ascending[0] + 360 - _ROUNDING)]
    ascending = lon[order].astype(float)
    gaps = np.diff(ascending, append=ascending[0] + 360)
    if gaps.max() > 1.75 * gaps[-1]:
        return np.roll(order, -1 - int(gaps.argmax()))
    return order


def _longitudes_between(lon: np.ndarray, west: float, east: float) -> np.ndarray:
    if abs(east - west) >= 360:
        return np.arange(lon.size)
    offset = (lon - west + _ROUNDING) % 360
    inside = np.flatnonzero(offset <= (east - west) % 360 + 2 * _ROUNDING)
    inside = inside[np.argsort(offset[inside])]
    if np.any(np.diff(inside) < 0) and not is_full_circle(lon):
        raise InputError(
            f"Going east from {west:g} to {east:g} leaves the data, which run from {lon[0]:g} to "
            f"{lon[-1]:g}, and enters them again. In `region` (data.region) give west first."
        )
    return inside


def _take_longitudes(data: Any, order: np.ndarray) -> Any:
    """Take columns, and continue the longitudes across the seam: 170..190, or -10..10."""
    data = data.isel(lon=_slice(order))
    lon = data["lon"].values
    wrapped = lon < lon[0]
    if not wrapped.any():
        return data
    lon = lon.astype(float) + 360 * wrapped
    return data.assign_coords(lon=("lon", lon - 360 * (lon[-1] >= 360), _GEOGRAPHIC["lon"]))


def _slice(indices: np.ndarray) -> slice | np.ndarray:
    """A slice where possible, which lets Dask read only that part of the file."""
    return slice(indices[0], indices[-1] + 1) if np.all(np.diff(indices) == 1) else indices
