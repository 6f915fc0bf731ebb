"""When fields are valid, and for forecasts when they started and how far ahead they look.

| Layout | Start | Lead |
|---|---|---|
| WeatherBench 2 | `time` | `prediction_timedelta` |
| cfgrib | `time` | `step`, with `valid_time` beside them |
| earth2studio | `time` | `lead_time` |
| CF | `forecast_reference_time` | `forecast_period`, and `time` is the valid time |
| Ours | `start` | `lead`, which counts the attribute `interval` |
"""

import contextlib
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.axes import role_of
from learn_lu.reading.dates import as_dates, claims_dates, unit_seconds
from learn_lu.reading.steps import SECOND, between, later, time_units
from learn_lu.reading.times import calendar_of
from learn_lu.units import conversion, stated

Data = xr.Dataset | xr.DataArray


@dataclass(frozen=True)
class Timing:
    """Each is None where the data do not tell it."""

    valid: xr.DataArray | None = None
    start: xr.DataArray | None = None
    #: In seconds for dates, and otherwise in the times' own unit.
    lead: xr.DataArray | None = None


def timing_of(data: Data, interval: float | None = None, label: str = "the data") -> Timing:
    """A `lead` without units counts the data's own `interval`, or else the one given."""
    times = _times(data, label)
    declared = [time for time in times if _is_start(time)]
    others = [time for time in times if not _is_start(time)]
    lead = _lead_coordinate(data, times)
    start, valid = next(iter(declared), None), next(iter(others), None)
    if valid is not None and lead is not None and _counts_from(valid, lead, start):
        start, valid = valid, None
    elif valid is not None and valid.name == "valid_time" and start is None and others[1:]:
        start = others[1]
    if start is not None and valid is not None and _is_initial_state(data):
        return Timing(start)

    span = None
    if lead is not None and (known := start if start is not None else valid) is not None:
        span = _span(lead, known, data.attrs.get("interval", interval))
        if span is None and valid is None and _is_needed(lead):
            raise InputError(
                f"The lead {lead.name!r} of {label} has no unit of time. Give it values and "
                "`units`, such as 'hours'."
            )
    if valid is None and start is not None:
        valid = start if span is None else _named(later(start.variable, span.variable), start.name)
    elif span is None and start is not None and valid is not None:
        with contextlib.suppress(InputError):
            span = xr.DataArray(between(start, valid))
    return Timing(valid, start, span)


def time_units_in(data: Data) -> str:
    """What the data's times count, as `time_units` tells it."""
    times = _times(data, "the data")
    return time_units(times[0]) if times else "1"


def timing_names(data: Data) -> list[Hashable]:
    """The coordinates that `timing_of` reads, which go stale when the fields move on in time."""
    return [n for n in data.coords if n == "start" or role_of(data, n) in ("time", "lead")]


def _times(data: Data, label: str) -> list[xr.DataArray]:
    """The coordinates that hold times, the most telling first. Dates put numbers aside."""
    found = []
    for name in timing_names(data):
        if role_of(data, name) != "lead":
            time = data.coords[name].variable.to_base_variable()
            # Whoever needs dates that cannot be read asks again, and gets the refusal.
            with contextlib.suppress(InputError):
                time = as_dates(time, name, label)
            found.append(_named(time, name))
    dated = [time for time in found if calendar_of(time)]
    numbered = [time for time in found if not calendar_of(time)]
    # An axis of numbers still counts, if no dates vary along it and it is no lead.
    covered = {dim for time in dated for dim in time.dims}
    axes = [t for t in numbered if t.name in data.dims and t.name not in covered]
    leads = all(map(_is_start, dated)) and not any(
        claims_dates(axis.attrs) or time_units(axis) == "1" for axis in axes
    )
    if axes and not leads:
        dated = []
    usual = ("valid_time", "Times", "time")

    def rank(time: xr.DataArray) -> tuple[bool, int]:
        place = usual.index(str(time.name)) if time.name in usual else len(usual)
        return place > 1 and time.name not in data.dims, place

    return sorted(dated or numbered, key=rank)


def _named(time: xr.Variable, name: Hashable) -> xr.DataArray:
    return xr.DataArray(time, name=name)


def _is_start(time: xr.DataArray) -> bool:
    names = (str(time.name), time.attrs.get("standard_name"))
    if time.name == "valid_time":
        return False
    return "forecast_reference_time" in names or names[0].startswith(("start", "init", "reftime"))


def _is_initial_state(data: Data) -> bool:
    """The role `initial` of our pairs is valid at their `start`."""
    role = data.coords.get("role")
    return role is not None and role.size == 1 and role.values.item() == "initial"


def _lead_coordinate(data: Data, times: list[xr.DataArray]) -> xr.DataArray | None:
    """A dimension of leads comes first. Beside a dated start, `time` itself may be the lead."""
    names = [name for name in (*data.dims, *data.coords) if role_of(data, name) == "lead"]
    if times and all(calendar_of(time) and _is_start(time) for time in times):
        taken = {dim for time in times for dim in time.dims}
        names += [d for d in data.dims if role_of(data, d) == "time" and d not in taken]
    labelled = [name for name in names if name in data.coords]
    if labelled:
        return _named(data.coords[labelled[0]].variable.to_base_variable(), labelled[0])
    if not names:
        return None
    return xr.DataArray(np.full(data.sizes[names[0]], np.nan), dims=names[:1], name=names[0])


def _counts_from(time: xr.DataArray, lead: xr.DataArray, start: xr.DataArray | None) -> bool:
    """Whether `time`, which is not called a start, is one all the same."""
    if time.name == "valid_time":
        return False
    if not set(lead.dims) <= set(time.dims):
        return start is None
    as_in_cf = time.attrs.get("standard_name") == "time" and "forecast_period" in (
        lead.name,
        lead.attrs.get("standard_name"),
    )
    return start is None and not as_in_cf


def _is_needed(lead: xr.DataArray) -> bool:
    """Unlike a counter of a model's steps, which is often called `step` too."""
    counter = lead.name == "step" and lead.dims != ("step",)
    return not counter and bool((lead.values != 0).any())


def _span(lead: xr.DataArray, time: xr.DataArray, interval: float | None) -> xr.DataArray | None:
    if lead.dtype.kind == "m":
        values, units = lead.values / SECOND, "s"
    elif lead.dtype.kind in "fiu" and not np.isnan(lead.values).all():
        values, units = lead.values.astype(float), stated(lead.attrs) or "1"
    else:
        return None
    wanted = time_units(time)
    if units == "1" and lead.name == "lead" and interval is not None:
        values = values * float(interval)
    elif units == "1":
        if calendar_of(time) or not _is_needed(lead):
            return None
    elif wanted == "s" and (seconds := unit_seconds(units)):
        values = values * seconds
    elif wanted == "1":
        raise InputError(
            f"The lead {lead.name!r} is in {units!r}, but the times {time.name!r} have no units. "
            "Give them some, such as 'hours since 2026-01-01'."
        )
    else:
        values = values * conversion(units, wanted, f"the lead {lead.name!r}", "the times").scale
    return xr.DataArray(values, dims=lead.dims, name=lead.name)
