"""Where the cells of a model's own grid lie, and how large they are, as plain coordinates.

Coordinates follow a field through every selection, and into our own files.
"""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.geometry.metric import Metric, angles_of, east_and_north, unit_vectors
from learn_lu.geometry.sphere import EARTH_RADIUS
from learn_lu.reading.axes import CELL_AREA, find_axes, find_positions, role_of
from learn_lu.reading.spacing import is_even_axis
from learn_lu.units import conversion, stated

CELL_WIDTHS = ("cell_width_x", "cell_width_y")
CELL_SIZES = (CELL_AREA, *CELL_WIDTHS)
#: ROMS's. It is 0 on land, where the fields need not be missing.
SEA_MASK = "mask_rho"
_AREAS = (CELL_AREA, "areacello", "areacella", "area_t", "TAREA")
# Of NEMO, MOM6 and ROMS, each with the power that makes it a width.
_WIDTHS = {("e1t", "e2t"): 1, ("dxt", "dyt"): 1, ("pm", "pn"): -1}
#: What a model may write once, in a file beside its output.
STATIC = frozenset([*_AREAS, *sum(_WIDTHS, ()), SEA_MASK, "geolon", "geolat", "lon_rho", "lat_rho"])
_DEGREES = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)


def located(data: xr.Dataset) -> xr.Dataset:
    """With a curvilinear grid's positions, `cell_area` and any widths among its coordinates.

    An uneven grid gets the sizes that its file states. An even one is returned as it is.
    """
    data = _with_true_positions(data)
    names, dims = find_positions(data), varying_dims(data)
    if dims is None:
        return data
    if names is not None:
        flat = {name: _flat(data[name].variable, dims, name) for name in names}
        data = data.assign_coords(flat)
    if CELL_AREA in data.coords and data[CELL_AREA].attrs.get("units") == "m2":
        return data
    areas, widths = _stated_areas(data, dims), _stated_widths(data, dims)
    if areas is None:
        areas = _areas_within_bounds(data, dims) if widths is None else widths.prod(0)
    if areas is None and names is not None:
        areas = Metric.of(points_of(data), EARTH_RADIUS).areas
    sizes = {} if areas is None else {CELL_AREA: area_coordinate(dims, areas)}
    for name, width in zip(CELL_WIDTHS, () if widths is None else widths, strict=False):
        sizes[name] = xr.Variable(dims, width, {"units": "m"})
    return data.assign_coords(sizes)


def varying_dims(data: xr.Dataset | xr.DataArray) -> tuple[str, str] | None:
    """The y and x of a curvilinear grid, or of uneven latitudes or longitudes."""
    if find_positions(data):
        axes = find_axes(data)
        return str(axes.y), axes.x
    lats, lons = (
        [str(dim) for dim in data.dims if dim in data.coords and role_of(data, dim) == role]
        for role in ("lat", "lon")
    )
    if len(lats) != 1 or len(lons) != 1:
        return None
    even = is_even_axis(data[lats[0]], False) and is_even_axis(data[lons[0]], True)
    return None if even else (lats[0], lons[0])


def area_coordinate(dims: Sequence[Hashable], areas: np.ndarray) -> xr.Variable:
    return xr.Variable(dims, areas, {"standard_name": "cell_area", "units": "m2"})


def position_coordinates(dims: Sequence[Hashable], points: np.ndarray) -> list[xr.Variable]:
    """Longitude and latitude, from radians."""
    return [
        xr.Variable(dims, np.degrees(x), attrs) for x, attrs in zip(points, _DEGREES, strict=True)
    ]


def points_of(data: xr.Dataset | xr.DataArray) -> np.ndarray:
    """A curvilinear grid's longitudes and latitudes as (2, y, x) in radians, NaN where unknown."""
    names, dims = find_positions(data), varying_dims(data)
    assert names is not None
    assert dims is not None
    return in_radians(*(_flat(data[name].variable, dims, name) for name in names))


def in_radians(lon: xr.Variable, lat: xr.Variable) -> np.ndarray:
    points = np.array([lon.values, lat.values], np.float64)
    # NEMO leaves 0 or −1 where it ran no process, since all was land.
    blank = (points[0] == points[1]) & np.isin(points[0], (0, -1))
    if not stated_radians(lat):
        points = np.radians(points)
    unknown = (blank & (blank.sum() > 1)) | ~(np.abs(points[1]) <= np.pi / 2 + 1e-6)
    return np.where(unknown, np.nan, points)


def stated_radians(angle: xr.Variable) -> bool:
    return str(angle.attrs.get("units", "")).startswith("rad")


def same_points(first: np.ndarray, second: np.ndarray, spherical: bool = True) -> bool:
    """Whether two arrays (2, y, x) agree to a tenth of a cell, wherever both are known."""
    if first.shape != second.shape:
        return False
    here, there = (unit_vectors(*points) if spherical else points for points in (first, second))
    cell = np.nanmedian(np.linalg.norm(np.diff(here), axis=0))
    return not (np.linalg.norm(here - there, axis=0) > 0.1 * cell).any()


def require_same_places(
    data: xr.Dataset | xr.DataArray, other: xr.Dataset | xr.DataArray, mine: str, theirs: str
) -> None:
    """Refuse two curvilinear grids that differ, which their dimensions alone would not show."""
    if (
        find_positions(data)
        and find_positions(other)
        and not same_points(points_of(data), points_of(other))
    ):
        raise InputError(
            f"{mine} and {theirs} have different grids: their latitudes and longitudes differ. For "
            "velocities on the cells' faces, give a file of fields at the centres too."
        )


def _with_true_positions(data: xr.Dataset) -> xr.Dataset:
    """Compute `lon` and `lat` for a rotated pole, unless the file has them."""
    mappings = [v.attrs for v in data.variables.values() if "grid_north_pole_latitude" in v.attrs]
    if not mappings or find_positions(data):
        return data
    found = [
        [dim for dim in data.coords if dim in data.dims and role_of(data, dim) == role]
        for role in "xy"
    ]
    if not all(found):
        return data

    def claim_to_centres(dim: Hashable) -> tuple[bool, int]:
        return dim in ("rlon", "rlat"), sum(dim in array.dims for array in data.values())

    x, y = (max(dims, key=claim_to_centres) for dims in found)
    keys = "grid_north_pole_longitude", "grid_north_pole_latitude", "north_pole_grid_longitude"
    *pole, turn = (np.radians(float(mappings[0].get(key, 0))) for key in keys)
    lon, lat = np.radians(np.meshgrid(data[x].values.astype(float), data[y].values.astype(float)))
    east, north = east_and_north(*pole)
    # The true north pole lies on the rotated meridian `turn`.
    axes = np.array([north, -east, unit_vectors(*pole)])
    points = angles_of(np.einsum("pc,pyx->cyx", axes, unit_vectors(lon - turn, lat)))
    names = ("true_lon", "true_lat") if {"lon", "lat"} & set(data.variables) else ("lon", "lat")
    return data.assign_coords(dict(zip(names, position_coordinates((y, x), points), strict=True)))


def _flat(variable: xr.Variable, dims: Sequence[str], name: Hashable) -> xr.Variable:
    """Over `dims` alone. WRF repeats its positions at every time."""
    first, last = (
        variable.isel({dim: end for dim in variable.dims if dim not in dims}) for end in (0, -1)
    )
    if variable.ndim > 2 and not first.equals(last):
        raise InputError(f"{name!r} changes in time, as on a moving nest. Regrid the data first.")
    return first.transpose(*dims).compute()


def _values(data: xr.Dataset, name: str, dims: Sequence[str], units: str) -> np.ndarray | None:
    if name not in data.variables or not set(dims) <= set(data[name].dims):
        return None
    scale = conversion(stated(data[name].attrs), units, repr(name), "a cell's size").scale
    return scale * _flat(data[name].variable, dims, name).values.astype(np.float64)


def _stated_areas(data: xr.Dataset, dims: Sequence[str]) -> np.ndarray | None:
    names = []
    for variable in data.data_vars.variables.values():
        measures = str((variable.encoding | variable.attrs).get("cell_measures", ""))
        names += re.findall(r"area:\s*(\S+)", measures)
    found = (_values(data, name, dims, "m2") for name in [*names, *_AREAS])
    return next((areas for areas in found if areas is not None), None)


def _stated_widths(data: xr.Dataset, dims: Sequence[str]) -> np.ndarray | None:
    for names, power in _WIDTHS.items():
        across, up = (_values(data, name, dims, f"m{power}") for name in names)
        if across is not None and up is not None:
            values = np.array([across, up])
            return np.where(values > 0, values, np.nan) ** power
    return None


def _areas_within_bounds(data: xr.Dataset, dims: Sequence[str]) -> np.ndarray | None:
    positions = [data[name].variable for name in find_positions(data) or dims[::-1]]
    names = [(variable.encoding | variable.attrs).get("bounds") for variable in positions]
    if not all(name in data.variables for name in names):
        return None
    lon, lat = (
        data[name].transpose(*position.dims, ...).values.astype(np.float64)
        for name, position in zip(names, positions, strict=True)
    )
    if not stated_radians(positions[1]):
        lon, lat = np.radians(lon), np.radians(lat)
    if lon.shape[1:] == lat.shape[1:] == (2,):
        across = (np.diff(lon) + np.pi) % (2 * np.pi) - np.pi
        return EARTH_RADIUS**2 * np.abs(np.diff(np.sin(lat)) * across.T)
    if not lon.shape[2:] == lat.shape[2:] == (4,):
        return None
    a, b, c, d = np.moveaxis(unit_vectors(lon, lat), -1, 0)
    return EARTH_RADIUS**2 * np.abs(_triangle(a, b, c) + _triangle(a, c, d))


def _triangle(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """The signed area of a triangle on the unit sphere."""
    volume = (a * np.cross(b - a, c - a, axis=0)).sum(0)
    return 2 * np.arctan2(volume, 1 + (a * b + b * c + c * a).sum(0))
