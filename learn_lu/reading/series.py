"""Give each variable one axis, `time`, that says when its values are valid."""

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.axes import find_dim
from learn_lu.reading.dates import as_dates
from learn_lu.reading.times import elapsed
from learn_lu.reading.valid_time import timing_names, timing_of


def on_valid_time(array: xr.DataArray, label: str) -> xr.DataArray | None:
    """`array` with a leading dimension `time`, or None if it does not depend on time."""
    valid = _valid_time(array, label)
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
        if name in timing_names(array) or set(coord.dims) & set(valid.dims)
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


def _valid_time(array: xr.DataArray, label: str) -> xr.DataArray | None:
    """Failing that, the leads of one forecast, or the count along a bare dimension."""
    dim, valid = find_dim(array, "time"), timing_of(array, label=label).valid
    if valid is not None and (dim is None or dim in valid.dims):
        return xr.DataArray(as_dates(valid.variable, valid.name, label), name=valid.name)
    dim = dim or find_dim(array, "lead")
    return None if dim is None else array[dim]
