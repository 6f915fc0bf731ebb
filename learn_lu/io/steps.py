"""What a time axis says about its steps."""

import numpy as np
import xarray as xr

from learn_lu.io.times import calendar_of, elapsed

# As a share of the interval: wide enough for rounding in stored times.
_SLACK = 0.01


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


def time_units(time: xr.DataArray) -> str:
    """The units of `elapsed`."""
    if calendar_of(time) or time.dtype.kind == "m":
        return "s"
    return str(time.attrs.get("units", "1")).partition(" since ")[0]


def _slack(time: xr.DataArray, interval: float) -> float:
    rounding = 2 * float(np.spacing(np.abs(time.values).max())) if time.dtype.kind == "f" else 0.0
    return float(np.clip(rounding, _SLACK * interval, 0.4 * interval))
