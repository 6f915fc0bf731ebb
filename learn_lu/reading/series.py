"""Give each variable one axis, `time`, that says when its values are valid."""

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.axes import find_dim, role_of
from learn_lu.reading.times import elapsed


def on_valid_time(array: xr.DataArray, label: str) -> xr.DataArray | None:
    """`array` with a leading dimension `time`, or None if it does not depend on time."""
    valid = _valid_time(array)
    if valid is None:
        return None
    if valid.size == 0:
        raise InputError(f"{label} has no time steps. Leave it out of `source` (data.path).")
    values = valid.values.ravel()
    if valid.isnull().any():
        raise InputError(f"The time axis of {label} has missing values. Cut those steps from it.")
    if valid.ndim > 1 and np.unique(values).size < values.size:
        raise InputError(
            f"{label} holds forecasts over {valid.dims} whose valid times overlap. Select one "
            "lead, with xarray's `sel` for example, to get a single series."
        )
    spent = [
        name
        for name, coord in array.coords.items()
        if role_of(array, name) in ("time", "lead") or set(coord.dims) & set(valid.dims)
    ]
    array = array.drop_vars(spent)
    if valid.ndim == 0:
        array = array.expand_dims("time")
    elif valid.ndim == 1:
        array = array.rename({valid.dims[0]: "time"}) if valid.dims != ("time",) else array
    else:
        array = array.stack(_valid=valid.dims, create_index=False).rename(_valid="time")
    attrs = {key: valid.attrs[key] for key in ("units",) if key in valid.attrs}
    if values.dtype.kind == "m":
        values, attrs = values / np.timedelta64(1, "s"), {"units": "s"}
    array = array.assign_coords(time=("time", values, attrs))
    elapsed(array["time"][:1])  # Refuses text before anything tries to sort it.
    return array.transpose("time", ...)


def _valid_time(array: xr.DataArray) -> xr.DataArray | None:
    dim = find_dim(array, "time")
    times = [name for name in array.coords if role_of(array, name) == "time"]
    leads = [name for name in array.coords if role_of(array, name) == "lead"]
    if "valid_time" in times and (dim is None or dim in array["valid_time"].dims):
        return array["valid_time"]
    if dim is not None and dim not in array.coords:
        # NEMO and WRF keep the dates beside a bare counter.
        return array[next((name for name in times if array[name].dims == (dim,)), dim)]
    if dim is None and not times:
        lead = find_dim(array, "lead")
        return None if lead is None else array[lead]
    time = array[dim or ("time" if "time" in times else times[0])]
    for name in leads:
        lead_time = array[name]
        is_start = time.attrs.get("standard_name") != "time" or not set(lead_time.dims) <= set(
            time.dims
        )
        if lead_time.dtype.kind == "m" and time.dtype.kind in "MO" and is_start:
            return _add(time, lead_time)
    return time


def _add(time: xr.DataArray, lead: xr.DataArray) -> xr.DataArray:
    time, lead = xr.broadcast(time, lead)
    # cftime dates add only Python's own timedelta.
    steps = lead.values.astype("m8[us]").astype(object) if time.dtype.kind == "O" else lead.values
    return xr.DataArray(time.values + steps, dims=time.dims)
