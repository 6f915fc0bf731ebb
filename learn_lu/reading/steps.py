"""What a time axis says about its steps."""

import numpy as np
import xarray as xr

from learn_lu.reading.times import calendar_of, elapsed

# As a share of the interval: wide enough for rounding in stored times.
_SLACK = 0.01
SECOND = np.timedelta64(1, "s")


def follows(time: xr.DataArray, interval: float) -> np.ndarray:
    """Whether each time comes one interval after the one before it."""
    return np.abs(np.diff(elapsed(time), prepend=-np.inf) - interval) <= _slack(time, interval)


def find_later(
    time: xr.DataArray, starts: xr.DataArray, span: float, interval: float
) -> np.ndarray:
    """The index in `time` that lies `span` after each of `starts`, or −1 where there is none."""
    both = elapsed(xr.DataArray(np.concatenate([time.values, np.atleast_1d(starts.values)])))
    known, wanted = both[: time.size], both[time.size :] + span
    order, slack = np.argsort(known), _slack(time, interval)
    nearest = order[np.searchsorted(known[order], wanted - slack).clip(max=time.size - 1)]
    return np.where(np.abs(known[nearest] - wanted) <= slack, nearest, -1)


def later(time: xr.Variable, span: xr.Variable) -> xr.Variable:
    """`time` plus `span`, which counts in seconds for dates."""
    sizes = {**time.sizes, **span.sizes}
    start, delay = time.set_dims(sizes).values, span.set_dims(sizes).values
    if time.dtype.kind in "MmO":
        delay = np.asarray(np.round(delay * 1e6)).astype("timedelta64[us]")
    # cftime dates are objects, and add Python's own timedeltas alone.
    delay = delay.astype(object) if time.dtype.kind == "O" else delay
    return xr.Variable(tuple(sizes), start + delay, time.attrs)


def time_units(time: xr.DataArray) -> str:
    """The units of `elapsed`."""
    if calendar_of(time) or time.dtype.kind == "m":
        return "s"
    return str(time.attrs.get("units", "1")).partition(" since ")[0]


def _slack(time: xr.DataArray, interval: float) -> float:
    rounding = 2 * float(np.spacing(np.abs(time.values).max())) if time.dtype.kind == "f" else 0.0
    return float(np.clip(rounding, _SLACK * interval, 0.4 * interval))
