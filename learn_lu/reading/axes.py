"""Which dimension is which: by CF attributes first, then by the usual names."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import cftime
import numpy as np
import xarray as xr
from cf_xarray.criteria import coordinate_criteria

from learn_lu.errors import InputError
from learn_lu.reading.dates import claims_dates
from learn_lu.units import is_length, stated

Role = Literal["lon", "lat", "x", "y", "z", "time", "member", "lead"]
#: The coordinate that holds each cell's area, on a grid whose cells vary.
CELL_AREA = "cell_area"

# `start` and `lead` are cut from a time axis and may inherit its attributes.
_OWN_NAMES: dict[str, Role | None] = {
    "member": "member",
    "lead": "lead",
    "start": None,
    "mode": None,
    "component": None,
}
_STANDARD_NAMES: dict[str, Role] = {
    "realization": "member",
    "grid_longitude": "x",
    "grid_latitude": "y",
    "forecast_period": "lead",
    "forecast_reference_time": "time",
}
_CF_KEYS: dict[str, Role] = {
    "longitude": "lon",
    "latitude": "lat",
    "X": "x",
    "Y": "y",
    "Z": "z",
    "vertical": "z",
    "time": "time",
}
_USUAL_NAMES: dict[Role, str] = {
    "lon": r"(g\d_|nav_|x|geo)?lon(g|gitude)?s?(_?\d+|_rho|_[uvt])?|x[tu]_ocean",
    "lat": r"(g\d_|nav_|x|geo)?lat(itude)?s?(_?\d+|_rho|_[uvt])?|y[tu]_ocean",
    "x": r"n?x|x[cghqtu]|x_\w+|xi_\w+|n?i|west_east(_stag)?|easting|rlon|nlon",
    "y": r"n?y|y[cghqtv]|y_\w+|eta_\w+|n?j|south_north(_stag)?|northing|rlat|nlat",
    "z": r"n?z|z[cflt]|z_\w+|[pmn]?lev(el)?s?|\w+_level|lv_\w+|depth\w*|height\w*|altitude"
    r"|isobaric\w*|pressure|layer|sigma|s_rho|s_w|bottom_top|st_ocean",
    "time": r"n?t|times?|time_?(\d+|step|counter)|(valid|ocean|init|forecast_reference)_time"
    r"|initial_time(\d\w*)?|date(time)?",
    "member": r"number|realizations?|members|ens(emble)?(_?member)?|member_id",
    "lead": r"step|lead_?time|prediction_timedelta|forecast_?(period|hour|time\d)|fh(ou)?r",
}
# Positions of faces, corners and vertices, in NEMO, ROMS, MOM6, WRF, POP and CMIP.
_OFF_CENTRE = r".*_(u|v|f|c|psi)|ul(ong?|at)|.*(bounds|bnds|vertices).*"
_REGRID = "Regrid first, for example with `cdo remapbil,r360x180 in.nc out.nc` or xESMF."


@dataclass(frozen=True)
class Axes:
    """The names of a Dataset's own dimensions; None where it has no such axis.

    `spherical` says that `x` holds longitudes and `y` latitudes. On a curvilinear grid they do
    not, and two variables over both give the `positions`.
    """

    x: str
    y: str | None
    z: str | None
    time: str | None
    spherical: bool
    positions: tuple[Hashable, Hashable] | None = None


def find_axes(ds: xr.Dataset | xr.DataArray) -> Axes:
    """Identify the space and time dimensions, and leave any others alone.

    Dimensions named `lat` and `lon` that carry no values count as a plane.
    """
    if positions := find_positions(ds):
        up, across = _horizontal_dims(ds, positions[0])
        return Axes(across, up, None, find_dim(ds, "time"), False, positions)
    _refuse_irregular_grid(ds)
    x, y = find_dim(ds, "lon", "x"), find_dim(ds, "lat", "y")
    if x is None:
        raise InputError(
            f"Found no longitude or x axis among the dimensions {list(ds.dims)}. Name the "
            "horizontal dimensions lat and lon, or y and x, or give their coordinates the CF "
            "attribute `axis`."
        )
    spherical = False
    if y is not None and x in ds.coords and y in ds.coords:
        spherical = role_of(ds, x) == "lon"
        if spherical != (role_of(ds, y) == "lat"):
            raise InputError(
                f"Only one of {y!r} and {x!r} is geographic. Give them the units degrees_north "
                "and degrees_east for a sphere, or name them y and x for a plane."
            )
    return Axes(x=x, y=y, z=find_dim(ds, "z"), time=find_dim(ds, "time"), spherical=spherical)


def find_positions(ds: xr.Dataset | xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """The 2-D longitude and latitude of the cells' centres, if it is they that define the grid.

    They do not where they repeat 1-D ones, or label a plane that claims to be no map projection.
    """
    pairs = position_pairs(ds)
    if not pairs:
        return None
    lon, lat = min(pairs, key=lambda pair: bool(re.fullmatch(_OFF_CENTRE, str(pair[0]).lower())))
    dims = _horizontal_dims(ds, lon)
    if is_projected(ds, dims):
        variables = [*_variables(ds).values(), ds]
        declared = CELL_AREA in ds.coords or any(
            "grid_mapping" in v.attrs or v.attrs.get("standard_name") == "projection_x_coordinate"
            for v in variables
        )
        return (lon, lat) if declared else None
    if all(dim in ds.coords and role_of(ds, dim) in ("lat", "lon") for dim in dims):
        # A tripolar grid departs from its nominal latitudes in the north alone.
        edges = {dims[0]: [0, -1]}
        misses = [
            (
                ds[name].variable.isel(edges)
                - ds[dims[axis]].variable.isel(edges, missing_dims="ignore")
                + 180
            )
            % 360
            - 180
            for axis, name in enumerate((lat, lon))
        ]
        if not any((np.abs(miss) > 0.01).any() for miss in misses):
            return None
    return lon, lat


def position_pairs(ds: xr.Dataset | xr.DataArray) -> list[tuple[Hashable, Hashable]]:
    """Each longitude that varies over two dimensions of space, with its latitude."""
    variables = _variables(ds)
    lons, lats = (
        sorted((n for n, v in variables.items() if v.ndim > 1 and _locates(ds, n, role)), key=str)
        for role in ("lon", "lat")
    )
    pairs = []
    for lon in lons:
        alike = [lat for lat in lats if variables[lat].dims == variables[lon].dims]
        if alike and len(_horizontal_dims(ds, lon)) == 2:
            twin = re.sub("lon(gitude|g)?", "lat", str(lon).lower())
            named = (n for n in alike if str(n).lower().replace("latitude", "lat") == twin)
            pairs.append((lon, next(named, alike[0])))
    return pairs


def _horizontal_dims(ds: xr.Dataset | xr.DataArray, position: Hashable) -> list[str]:
    """Those of a 2-D position as y and x: by their roles, or else in the order that they have."""
    roles = {str(dim): role_of(ds, dim) for dim in _variables(ds)[position].dims}
    dims = [dim for dim, role in roles.items() if role in (None, "x", "y", "lon", "lat")]
    swapped = len(dims) == 2 and roles[dims[0]] in ("x", "lon") and roles[dims[1]] in ("y", "lat")
    return dims[::-1] if swapped else dims


def _variables(ds: xr.Dataset | xr.DataArray) -> Mapping[Hashable, xr.Variable]:
    return ds.variables if isinstance(ds, xr.Dataset) else ds.coords.variables


def find_dim(ds: xr.Dataset | xr.DataArray, *roles: Role) -> str | None:
    """The one dimension that plays any of `roles`, or None."""
    found = [str(dim) for dim in ds.dims if role_of(ds, dim) in roles]
    if len(found) > 1:
        raise InputError(
            f"The dimensions {found} all look like the {roles[-1]} axis, as on a staggered grid. "
            "Choose variables that share their axes with `variables` (data.variables), or "
            "interpolate them to the same points."
        )
    return found[0] if found else None


def role_of(ds: xr.Dataset | xr.DataArray, name: Hashable) -> Role | None:
    """What the dimension or coordinate `name` measures, if that can be told."""
    return role_by_description(name, _variables(ds).get(name))


def role_by_description(name: Hashable, variable: xr.Variable | None) -> Role | None:
    """`role_of` for a variable that is not part of a Dataset, or for a bare dimension."""
    if name in _OWN_NAMES:
        return _OWN_NAMES[str(name)]
    attrs = {} if variable is None else variable.attrs
    text = {key: value for key, value in attrs.items() if isinstance(value, str)}
    by_name = _role_by_name(str(name))
    declared = _role_by_attributes(text)
    # `axis: X` alone does not tell longitude from distance.
    if (declared, by_name) in (("x", "lon"), ("y", "lat")):
        declared = None
    role = declared or by_name
    units = text.get("units", "").lower()
    if role in ("lon", "lat") and re.fullmatch(r"k?m|(kilo)?met(er|re)s?", units):
        return "x" if role == "lon" else "y"
    if role in ("x", "y") and units.startswith("deg") and not _is_rotated(name, text):
        return "lon" if role == "x" else "lat"
    if role is None and variable is not None:
        if claims_dates(text) or _holds_dates(variable):
            return "time"
        if variable.dims == (name,) and (variable.dtype.kind == "m" or units in ("hours", "days")):
            return "lead"
    return role


def is_projected(ds: xr.Dataset | xr.DataArray, dims: Sequence[Hashable]) -> bool:
    """Whether x and y are among `dims` as distances, which makes any latitudes mere labels."""
    roles = {role_of(ds, d) for d in dims if d in ds.coords and is_length(stated(ds[d].attrs))}
    return roles >= {"x", "y"}


def _is_rotated(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    rotated = ("rlon", "rlat", "grid_longitude", "grid_latitude")
    return name in rotated or attrs.get("standard_name") in rotated


def _holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.ndim < 2 and variable.size:
        return isinstance(variable.values.flat[0], cftime.datetime)
    return variable.dtype.kind == "M"


def _role_by_attributes(attrs: dict[str, str]) -> Role | None:
    if attrs.get("standard_name") in _STANDARD_NAMES:
        return _STANDARD_NAMES[attrs["standard_name"]]
    for key, role in _CF_KEYS.items():
        # The table rather than the accessor, which is slow over thousands of files.
        if any(attrs.get(attr) in values for attr, values in coordinate_criteria[key].items()):
            return role
    return None


@lru_cache(maxsize=1024)
def _role_by_name(name: str) -> Role | None:
    matches = (role for role, usual in _USUAL_NAMES.items() if re.fullmatch(usual, name.lower()))
    return next(matches, None)


def _refuse_irregular_grid(ds: xr.Dataset | xr.DataArray) -> None:
    variables = _variables(ds)
    for name, variable in variables.items():
        if _is_rotated(name, variable.attrs):
            raise InputError(
                f"The data are on a rotated-pole grid ({name!r}), but do not say where its pole "
                "is. Keep the variable that `grid_mapping` names, or add 2-D latitudes and "
                "longitudes."
            )
    lons, lats = (
        [name for name, v in variables.items() if v.ndim and _locates(ds, name, role)]
        for role in ("lon", "lat")
    )
    if not lons or not lats or (set(lons) & set(ds.dims) and set(lats) & set(ds.dims)):
        return
    lon, lat = variables[lons[0]], variables[lats[0]]
    if is_projected(ds, [*lon.dims, *lat.dims]):
        return
    where = f"{lats[0]!r} and {lons[0]!r} vary over {lon.dims}"
    if lon.ndim > 1:
        raise InputError(
            f"The grid needs positions over the same two dimensions: {where}. {_REGRID}"
        )
    if lon.dims == lat.dims:
        fields = ds.data_vars.values() if isinstance(ds, xr.Dataset) else [ds]
        reduced = any(field.attrs.get("GRIB_gridType") == "reduced_gg" for field in fields)
        if reduced:
            raise InputError(
                f"The data are on a reduced Gaussian grid: {where}. Regrid first, for example "
                "with `cdo -f nc remapcon,r360x180 in.grib out.nc`, or ask for a regular `grid` "
                "when you download."
            )
        raise InputError(f"The data are on an unstructured grid: {where}. {_REGRID}")
    if lon.dims[0] not in variables or lat.dims[0] not in variables:
        raise InputError(
            f"{lats[0]!r} and {lons[0]!r} are not dimensions. Make them so with "
            f"`swap_dims({{{lat.dims[0]!r}: {lats[0]!r}, {lon.dims[0]!r}: {lons[0]!r}}})`."
        )


def _locates(ds: xr.Dataset | xr.DataArray, name: Hashable, role: Role) -> bool:
    """Whether `name` gives positions, unlike a displacement that is merely in degrees."""
    return role_of(ds, name) == role and (name in ds.coords or _role_by_name(str(name)) == role)
