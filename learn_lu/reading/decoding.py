"""CF decoding, and repairs for the ways in which common archives depart from CF."""

import contextlib
import re
import warnings

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.axes import is_projected, role_of
from learn_lu.reading.dates import as_dates, as_durations, claims_dates
from learn_lu.reading.spacing import is_even
from learn_lu.reading.times import calendar_of

_DEGREES = {"lat": "degrees_north", "lon": "degrees_east"}


def decode(raw: xr.Dataset, label: str) -> xr.Dataset:
    """Unpack values, mask fill values and read dates. Nothing is renamed or reordered."""
    data = raw.copy()
    for variable in data.variables.values():
        # xarray refuses to decode what is both an attribute and an encoding.
        variable.encoding = {k: v for k, v in variable.encoding.items() if k not in variable.attrs}
        for key in ("Unit", "Units", "unit", "UNITS"):
            if key in variable.attrs and "units" not in variable.attrs:
                variable.attrs["units"] = variable.attrs.pop(key)
        _repair_packing(variable)
    data = _apply_text_reference_time(data)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multiple fill values")
        data = xr.decode_cf(data, decode_times=False, decode_timedelta=False)
    return _index_by_position(_decode_times(data, label))


def is_encoded(data: xr.Dataset) -> bool:
    """Whether values are still packed, or dates lie in a variable of text, as WRF's do."""
    return any(
        variable.attrs.keys() & {"scale_factor", "add_offset", "_FillValue", "missing_value"}
        or (variable.ndim < 2 and variable.dtype.kind in "SUO" and role_of(data, name) == "time")
        for name, variable in data.data_vars.variables.items()
    )


def merge_expver(data: xr.Dataset) -> xr.Dataset:
    """Join final ERA5 (expver 1) and its preliminary release (5), preferring the final one."""
    if "expver" not in data.dims:
        return data.drop_vars("expver", errors="ignore")
    data = data.sortby("expver")
    merged = data.isel(expver=0, drop=True)
    for index in range(1, data.sizes["expver"]):
        merged = merged.fillna(data.isel(expver=index, drop=True))
    return merged


def _repair_packing(variable: xr.Variable) -> None:
    """Numbers that are stored as text, or in double precision beside single-precision values."""
    if variable.dtype.kind not in "fiu":
        return
    for key in variable.attrs.keys() & {"missing_value", "scale_factor", "add_offset"}:
        value = variable.attrs[key]
        try:
            value = float(value.rstrip("fF")) if isinstance(value, str) else value
        except ValueError:
            if key == "missing_value":
                del variable.attrs[key]
            continue
        if key == "missing_value" and variable.dtype.kind == "f":
            with np.errstate(over="ignore"):
                value = np.asarray(value).astype(variable.dtype)[()]
        variable.attrs[key] = value


def _apply_text_reference_time(data: xr.Dataset) -> xr.Dataset:
    """Older NCAR files count hours from a `reftime` that is written as text."""
    if "reftime" not in data or data["reftime"].attrs.get("units") != "text_time":
        return data
    text = data["reftime"].values.tobytes().decode("ascii", errors="replace")
    match = re.match(r"\s*(\d{4})\D(\d\d)\D(\d\d)\D(\d\d:\d\d)", text)
    if match is None:
        return data
    for name in data.coords:
        if role_of(data, name) == "time":
            units = "hours since {}-{}-{} {}".format(*match.groups())
            data.variables[name].attrs.setdefault("units", units)
    return data.drop_vars("reftime")


def _decode_times(data: xr.Dataset, label: str) -> xr.Dataset:
    """Decode coordinates alone, so that a field in seconds, such as wave period, stays a number.

    What cannot be read is left as it is, and is refused only if it turns out to be needed.
    """
    decoded = {}
    for name, variable in data.variables.items():
        role, plain = role_of(data, name), variable.to_base_variable()
        if name in data.coords and role == "lead":
            decoded[name] = as_durations(plain)
        elif (role == "time" and variable.ndim < 2) or (
            name in data.coords and claims_dates(variable.attrs)
        ):
            with contextlib.suppress(InputError):
                plain = as_dates(plain, name, label)
            # A bare dimension has nothing else to tell its times, so even unread they count.
            sole = plain.ndim == 1 and plain.dims[0] not in data.coords and _is_dated(plain)
            if name in data.coords or sole or calendar_of(xr.DataArray(plain)):
                decoded[name] = plain
    return data.assign_coords(decoded)


def _is_dated(time: xr.Variable) -> bool:
    return claims_dates(time.attrs) or time.dtype.kind in "SUO"


def _index_by_position(data: xr.Dataset) -> xr.Dataset:
    """Give a regular grid its 1-D coordinates where they are stored as `lat(y)` or `lat(y, x)`."""
    if any(role_of(data, dim) in _DEGREES and dim in data.coords for dim in data.dims):
        return data
    lines = {}
    for name, variable in data.variables.items():
        role = role_of(data, name)
        if role not in _DEGREES or variable.ndim not in (1, 2) or variable.size < 2:
            continue
        for dim in variable.dims:
            line = variable.isel({other: 0 for other in variable.dims if other != dim})
            if np.unique(line).size == line.size > 1 and abs(variable - line).max() < 1e-5:
                attrs = {"units": _DEGREES[role], **line.attrs}
                lines[name] = (role, xr.Variable((dim,), line.values, attrs))
    roles = sorted(role for role, _ in lines.values())
    coords = {line.dims[0]: line for _, line in lines.values()}
    if roles != ["lat", "lon"] or len(coords) != 2:
        return data
    if is_projected(data, list(coords)) and not all(is_even(v.values) for v in coords.values()):
        return data
    for role, line in lines.values():
        line.attrs["standard_name"] = "latitude" if role == "lat" else "longitude"
    return data.drop_vars(list(lines)).assign_coords(coords)
