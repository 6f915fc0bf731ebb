"""When the caller's fields are valid, which the daily cycle and the scores need to know."""

from collections.abc import Hashable

import xarray as xr
from torch import Tensor

from learn_lu.api.fields import Batch
from learn_lu.reading import steps
from learn_lu.reading.axes import role_of
from learn_lu.reading.times import time_of_day


def time_name(data: xr.Dataset) -> Hashable | None:
    """The coordinate that holds the fields' times, or their starts if they are forecasts."""
    names = [name for name in data.coords if name == "start" or role_of(data, name) == "time"]
    usual = (name for name in ("valid_time", "start", "time") if name in names)
    return next(usual, names[0] if names else None)


def lead_span(lead: xr.DataArray, interval: float) -> xr.Variable:
    """A `lead`, which counts intervals or is a timedelta, as a length of time."""
    if lead.dtype.kind == "m":
        return lead.variable / steps.SECOND
    return lead.variable * interval


def valid_time(data: xr.Dataset, interval: float) -> xr.Variable | None:
    """The fields' times. A forecast's `lead` counts its own `interval`, or else the one given."""
    name = time_name(data)
    if name is None:
        return None
    if name == "valid_time" or "lead" not in data.coords:
        return data[name].variable
    span = lead_span(data["lead"], data.attrs.get("interval", interval))
    return steps.later(data[name].variable, span)


def clock_of(time: xr.Variable | None, batch: Batch, like: Tensor) -> Tensor | None:
    """The time of day of each row of the flat batch, where it is known."""
    if time is None or not set(time.dims) <= set(batch):
        return None
    seconds = time_of_day(xr.DataArray(time))
    if seconds is None:
        return None
    return like.new_tensor(xr.Variable(time.dims, seconds).set_dims(batch).values.flatten())
