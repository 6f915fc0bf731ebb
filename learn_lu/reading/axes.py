"""Which dimension is which: by CF attributes first, then by the usual names."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import cftime
import xarray as xr
from cf_xarray.criteria import coordinate_criteria

from learn_lu.errors import InputError
from learn_lu.reading.dates import claims_dates
from learn_lu.units import is_length, stated

Role = Literal["lon", "lat", "x", "y", "z", "time", "member", "lead"]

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
    "lon": r"(g\d_|nav_|x)?lon(g|gitude)?s?(_?\d+|_rho|_[uvt])?|x[tu]_ocean",
    "lat": r"(g\d_|nav_|x)?lat(itude)?s?(_?\d+|_rho|_[uvt])?|y[tu]_ocean",
    "x": r"n?x|x[cghqtu]|x_\w+|xi_\w+|n?i|west_east|easting",
    "y": r"n?y|y[cghqtv]|y_\w+|eta_\w+|n?j|south_north|northing",
    "z": r"n?z|z[cflt]|z_\w+|[pmn]?lev(el)?s?|\w+_level|lv_\w+|depth\w*|height\w*|altitude"
    r"|isobaric\w*|pressure|layer|sigma|s_rho|s_w|bottom_top|st_ocean",
    "time": r"n?t|times?|time_?(\d+|step|counter)|(valid|ocean|init|forecast_reference)_time"
    r"|initial_time(\d\w*)?|date(time)?",
    "member": r"number|realizations?|members|ens(emble)?(_?member)?|member_id",
    "lead": r"step|lead_?time|prediction_timedelta|forecast_?(period|hour|time\d)|fh(ou)?r",
}
_REGRID = (
    "learn-lu needs a latitude-longitude or Cartesian grid with one coordinate for each "
    "dimension. Regrid first, for example with `cdo remapbil,r360x180 in.nc out.nc` or xESMF."
)


@dataclass(frozen=True)
class Axes:
    """The names of a Dataset's own dimensions; None where it has no such axis.

    `spherical` says that `x` holds longitudes and `y` latitudes.
    """

    x: str
    y: str | None
    z: str | None
    time: str | None
    spherical: bool


def find_axes(ds: xr.Dataset | xr.DataArray) -> Axes:
    """Identify the space and time dimensions, and leave any others alone.

    Dimensions named `lat` and `lon` that carry no values count as a plane.
    """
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
    variables = ds.variables if isinstance(ds, xr.Dataset) else ds.coords.variables
    return role_by_description(name, variables.get(name))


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
    if role in ("x", "y") and units.startswith("deg"):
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
    variables = ds.variables if isinstance(ds, xr.Dataset) else ds.coords.variables
    for name, variable in variables.items():
        if name == "rlon" or variable.attrs.get("standard_name") == "grid_longitude":
            raise InputError(f"The data are on a rotated-pole grid ({name!r}). {_REGRID}")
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
        roms = any(str(dim).startswith("xi_") for dim in lon.dims)
        kind = "curvilinear, staggered ROMS" if roms else "curvilinear"
        raise InputError(
            f"The data are on a {kind} grid: {where}. {_REGRID} If the grid is even in its own "
            "projection, give x and y their values and units of length to make it a plane."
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
