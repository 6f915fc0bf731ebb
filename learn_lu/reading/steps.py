"""What a time axis says about its steps."""

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.times import (
    MONTH,
    MONTH_SLACK,
    add_months,
    calendar_of,
    elapsed,
    of_one_kind,
    usual_interval,
)
from learn_lu.units import conversion, stated

# As a share of the interval: wide enough for rounding in stored times.
_SLACK = 0.01
SECOND = np.timedelta64(1, "s")


def follows(time: xr.DataArray, interval: float) -> np.ndarray:
    """Whether each time comes one interval after the one before it."""
    return np.abs(np.diff(elapsed(time), prepend=-np.inf) - interval) <= slack(time, interval)


def find_later(
    time: xr.DataArray, starts: xr.DataArray, span: float, interval: float
) -> np.ndarray:
    """The index in `time` that lies `span` after each of `starts`, or −1 where there is none."""
    known, sought = _on_one_scale(time, starts)
    sought = np.atleast_1d(sought) + span
    order = np.argsort(known)
    middles = (known[order][1:] + known[order][:-1]) / 2
    nearest = order[np.searchsorted(middles, sought)]
    allowed = slack(time, interval)
    if np.ptp(known):
        allowed = min(allowed, 0.4 * usual_interval(time))
    return np.where(np.abs(known[nearest] - sought) <= allowed, nearest, -1)


def between(first: xr.DataArray, second: xr.DataArray) -> xr.Variable:
    """`second` less `first`, in the units of `elapsed(first)`."""
    before, after = _on_one_scale(first, second)
    return xr.Variable(second.dims, after) - xr.Variable(first.dims, before)


def later(time: xr.Variable, span: xr.Variable) -> xr.Variable:
    """`time` plus `span`, which counts in seconds for dates. Multiples of MONTH are calendar's."""
    sizes = {**time.sizes, **span.sizes}
    start, delay = time.set_dims(sizes).values, span.set_dims(sizes).values
    if time.dtype.kind in "MO" and delay.any() and (delay % MONTH == 0).all():
        return xr.Variable(tuple(sizes), add_months(start, (delay / MONTH).astype(int)), time.attrs)
    if time.dtype.kind in "MmO":
        delay = np.asarray(np.round(delay * 1e6)).astype("timedelta64[us]")
    # cftime dates are objects, and add Python's own timedeltas alone.
    delay = delay.astype(object) if time.dtype.kind == "O" else delay
    return xr.Variable(tuple(sizes), start + delay, time.attrs)


def time_units(time: xr.DataArray) -> str:
    """The units of `elapsed`."""
    if calendar_of(time) or time.dtype.kind == "m":
        return "s"
    return (stated(time.attrs) or "1").partition(" since ")[0]


def time_scale(given: str, wanted: str, mine: str, theirs: str) -> float:
    """The factor between two results of `time_units`. Times without units are taken as they are."""
    return 1.0 if "1" in (given, wanted) else conversion(given, wanted, mine, theirs).scale


def slack(time: xr.DataArray, interval: float) -> float:
    """By how much a step may miss `interval`."""
    if calendar_of(time) and interval > MONTH - MONTH_SLACK:
        return max(MONTH_SLACK, _SLACK * interval)
    rounding = 2 * float(np.spacing(np.abs(time.values).max())) if time.dtype.kind == "f" else 0.0
    return float(np.clip(rounding, _SLACK * interval, 0.4 * interval))


def _on_one_scale(first: xr.DataArray, second: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Both as time since the first value of `first`, in its units."""
    ours, theirs = of_one_kind([first.values.ravel(), second.values.ravel()])
    calendars = [calendar_of(xr.DataArray(values)) or "plain numbers" for values in (ours, theirs)]
    if calendars[0] != calendars[1]:
        raise InputError(
            "The data count time differently: in {} and in {}. Give them times of one kind, for "
            "example with `convert_calendar`.".format(*calendars)
        )
    if calendar_of(first) is None:
        ours, theirs = (v / SECOND if v.dtype.kind == "m" else v for v in (ours, theirs))
        scale = time_scale(time_units(second), time_units(first), "one time axis", "the other")
        theirs = theirs if scale == 1 else theirs * scale
    both = elapsed(xr.DataArray(np.concatenate([ours, theirs])))
    return both[: first.size].reshape(first.shape), both[first.size :].reshape(second.shape)
