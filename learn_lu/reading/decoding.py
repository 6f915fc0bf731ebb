"""CF decoding, and repairs for the ways in which common archives depart from CF."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.axes import role_of

_DEGREES = {"lat": "degrees_north", "lon": "degrees_east"}
_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}


def decode(raw: xr.Dataset, label: str) -> xr.Dataset:
    """Unpack values, mask fill values and read dates. Nothing is renamed or reordered."""
    data = raw.copy()
    for variable in data.variables.values():
        for key in ("Unit", "Units", "unit", "UNITS"):
            if key in variable.attrs and "units" not in variable.attrs:
                variable.attrs["units"] = variable.attrs.pop(key)
    data = _apply_text_reference_time(data)
    data = xr.decode_cf(data, decode_times=False, decode_timedelta=False)
    return _index_by_position(_decode_times(data, label))


def merge_expver(data: xr.Dataset) -> xr.Dataset:
    """Join final ERA5 (expver 1) and its preliminary release (5), preferring the final one."""
    if "expver" not in data.dims:
        return data.drop_vars("expver", errors="ignore")
    data = data.sortby("expver")
    merged = data.isel(expver=0, drop=True)
    for index in range(1, data.sizes["expver"]):
        merged = merged.fillna(data.isel(expver=index, drop=True))
    return merged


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
    """Decode coordinates alone, so that a field in seconds, such as wave period, stays a number."""
    decoded = {}
    for name, variable in data.variables.items():
        units = str(variable.attrs.get("units", ""))
        dated, role = " since " in units, role_of(data, name)
        timed = dated or role == "lead"
        if not timed or variable.dtype.kind not in "fiu":
            continue
        if name not in data.coords and (role != "time" or variable.ndim > 1):
            continue
        calendar = variable.attrs.get("calendar", "standard")
        if units.startswith("year") or (units.startswith("month") and calendar != "360_day"):
            continue  # These have no fixed length, so they stay plain numbers.
        if dated and name in data.dims and not (np.abs(variable.values) < 1e30).all():
            raise InputError(
                f"The time axis {name!r} of {label} has missing values, as when a run stops "
                "while writing. Cut those steps from the file."
            )
        try:
            time = xr.decode_cf(
                xr.Dataset({"t": _without_jitter(variable.to_base_variable())}),
                decode_timedelta=True,
            )
            values: Any = time["t"].values
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"Cannot read {name!r} in {label} as dates, with units {units!r} and calendar "
                f"{calendar!r}. Give it CF units such as 'hours since 2026-01-01'."
            ) from error
        if variable.dtype.kind == "f" and values.dtype.kind == "M":
            # Fractions of a day miss the hour by a microsecond, differently in each file.
            values = pd.DatetimeIndex(values.ravel()).round("ms").values.reshape(values.shape)
        decoded[name] = xr.Variable(variable.dims, values, time["t"].attrs)
    return data.assign_coords(decoded)


def _without_jitter(time: xr.Variable) -> xr.Variable:
    """Dates on the hour, minute or second, if the stored floats cannot be told from those.

    After 25 years, float32 days miss the hour by half a minute, which would look like uneven steps.
    """
    match = re.fullmatch(r"(day|hour|minute|second)s? (since .*)", str(time.attrs.get("units")))
    if time.dtype.kind != "f" or match is None:
        return time
    stored, unit = time.values, _SECONDS[match[1]]
    seconds = stored.astype(np.float64) * unit
    if not (np.abs(seconds) < 2**53).all():
        return time
    rounding = np.maximum(np.spacing(np.abs(stored)) * unit, 1e-3)
    for step in (3600, 60, 1):
        whole = step * np.round(seconds / step).astype(np.int64)
        distinct = np.unique(whole).size == np.unique(stored).size
        if distinct and (np.abs(whole - seconds) <= rounding).all():
            return xr.Variable(time.dims, whole, {**time.attrs, "units": f"seconds {match[2]}"})
    return time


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
    for role, line in lines.values():
        line.attrs["standard_name"] = "latitude" if role == "lat" else "longitude"
    return data.drop_vars(list(lines)).assign_coords(coords)
