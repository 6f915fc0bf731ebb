"""Time axes of dates in any CF calendar, or of plain numbers."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import cftime
import numpy as np
import xarray as xr

from learn_lu.errors import InputError

_DATE = re.compile(
    r"(\d{4})(?:[-/](\d\d?)(?:[-/](\d\d?)"
    r"(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.(\d+))?)?)?(?:Z|\+00:00)?)?)?)?"
)
_COMPACT_DATE = re.compile(r"(\d{4})(\d\d)(\d\d)(?:T?(\d\d)(\d\d)?)?")
_GREGORIAN: dict[str, Any] = {
    "standard": cftime.DatetimeGregorian,
    "proleptic_gregorian": cftime.DatetimeProlepticGregorian,
}
# Wide enough for rounding in stored times, and narrow enough to tell 30 days from 31.
_JITTER = 0.01
#: The interval of monthly data, in seconds: a twelfth of 365.25 days.
MONTH = 365.25 * 86400 / 12
#: How far a run of calendar months can be from as many mean ones, wherever each is stamped.
MONTH_SLACK = 4 * 86400.0


def calendar_of(time: xr.DataArray) -> str | None:
    """The CF calendar, or None for an axis that holds no dates."""
    if time.dtype.kind == "M":
        return "proleptic_gregorian"
    first = time.values.flat[0] if time.size else None
    return first.calendar if isinstance(first, cftime.datetime) else None


def elapsed(time: xr.DataArray) -> np.ndarray:
    """Time since the first value, in float64: seconds for dates, numbers as they are."""
    values = np.atleast_1d(time.values)
    if values.dtype == "M8[ns]" and values.size and np.ptp(values.astype("M8[Y]").view("i8")) > 250:
        # A difference in nanoseconds overflows after 292 years.
        values = values.astype("M8[us]")
    if values.dtype.kind in "Mm":
        return (values - values[:1]) / np.timedelta64(1, "s")
    if calendar_of(time):
        return np.array([(value - values[0]).total_seconds() for value in values])
    if values.dtype.kind in "iu":
        # Subtract first: large counts are not exact in float64.
        return (values.astype(np.int64) - values[:1].astype(np.int64)).astype(np.float64)
    if values.dtype.kind == "f":
        return values.astype(np.float64) - values[:1]
    raise InputError(
        f"The time axis {time.name!r} holds {values.dtype} values such as {values[:1].tolist()}. "
        "Convert it to dates or numbers."
    )


def usual_interval(time: xr.DataArray) -> float:
    """The commonest step, in the units of `elapsed`; the shortest of those equally common.

    Calendar months and years differ in length, and give a multiple of MONTH.
    """
    steps = np.sort(np.diff(np.unique(elapsed(time))))
    if not steps.size:
        raise InputError(
            f"An interval needs two different times, but the data have {min(time.size, 1)}. "
            "Give more files, or widen `period` (data.period)."
        )
    floating = time.dtype.kind == "f"
    rounding = 2 * float(np.spacing(np.abs(time.values).max())) if floating else 0.0
    width = np.clip(rounding, _JITTER * steps, 0.4 * steps)
    ends = np.searchsorted(steps, steps + width, side="right")
    first = int(np.argmax(ends - np.arange(steps.size)))
    alike = steps[first : ends[first]]
    if calendar_of(time) and (months := round(alike[0] / MONTH)):
        monthly = steps[np.abs(steps - months * MONTH) <= MONTH_SLACK]
        if monthly.size >= alike.size and np.ptp(monthly) > MONTH_SLACK / 10:
            return months * MONTH
    # Rounding errors of consecutive steps cancel in the mean.
    return float(alike.mean() if floating else np.median(alike))


def add_months(dates: np.ndarray, months: np.ndarray) -> np.ndarray:
    """The same day and hour so many calendar months later, or that month's last day."""
    if dates.dtype.kind == "M":
        month, day = dates.astype("M8[M]"), dates.astype("M8[D]")
        first = month + months.astype("m8[M]")
        last = (first + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
        return np.minimum(first.astype("M8[D]") + (day - month), last) + (dates - day)

    def shifted(date: cftime.datetime, count: int) -> cftime.datetime:
        years, month = divmod(date.month - 1 + int(count), 12)
        first = date.replace(year=date.year + years, month=month + 1, day=1)
        return first.replace(day=min(date.day, first.daysinmonth))

    return np.asarray(np.frompyfunc(shifted, 2, 1)(dates, months), object)


def of_one_kind(axes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Gregorian dates in one type, so that they compare. Other axes stay as they are.

    NumPy's dates in nanoseconds span 1678 to 2262, and files beyond that are read as cftime's.
    """
    kinds = [_gregorian_kind(axis) for axis in axes]
    found = set(kinds) - {None}
    if len(found) < 2:
        return list(axes)
    calendar = next((name for name in _GREGORIAN if name in found), None)

    def recast(date: Any) -> cftime.datetime:
        if isinstance(date, cftime.datetime) and date.year < 1583:
            date = date.change_calendar(str(calendar))
        return _GREGORIAN[str(calendar)](*date.timetuple()[:6], date.microsecond)

    def converted(axis: np.ndarray) -> np.ndarray:
        axis = axis.astype("M8[us]") if axis.dtype.kind == "M" else axis
        if calendar is None:
            return axis
        return np.asarray(np.frompyfunc(recast, 1, 1)(axis.astype(object)), object)

    return [
        axis if kind is None or kind == calendar else converted(axis)
        for axis, kind in zip(axes, kinds, strict=True)
    ]


def time_of_day(time: xr.DataArray) -> np.ndarray | None:
    """Seconds since midnight, or None for an axis that holds no dates."""
    if calendar_of(time) is None:
        return None
    clock = time.dt
    whole = 3600.0 * clock.hour.values + 60.0 * clock.minute.values + clock.second.values
    return np.asarray(whole + 1e-6 * clock.microsecond.values)


def parse_time(value: Any, like: xr.DataArray) -> Any:
    """A user's date or number as a value that compares with the axis `like`.

    Dates are ISO 8601 in UTC. A partial date such as 2026-01 stands for its first instant.
    """
    calendar = calendar_of(like)
    if calendar is None:
        return _parse_number(value, like)
    given = _date_fields(value)
    fields: list[Any] = [*given, *(1, 1, 1, 0, 0, 0, 0)[len(given) :]]
    try:
        if like.dtype.kind != "M":
            year_zero = like.values.flat[0].has_year_zero
            options = {"calendar": calendar, "has_year_zero": year_zero}
            return cftime.datetime(*fields, **options)
        date = np.datetime64(datetime.datetime(*fields))
    except ValueError as error:
        raise InputError(f"{value} is not a date in the data's {calendar} calendar.") from error
    if like.dtype != "datetime64[ns]":
        return date
    if not 1678 <= fields[0] <= 2261:
        raise InputError(f"{value} is far outside the data, which cover {format_span(like)}.")
    return date.astype(like.dtype)


def up_to(time: xr.DataArray, end: Any) -> np.ndarray:
    """Which times are no later than `end`. A partial date includes its whole day, month or year."""
    limit = parse_time(end, time)
    if calendar_of(time) is None:
        return np.asarray(time.values <= limit)
    same = np.ones(time.shape, dtype=bool)
    units = ("year", "month", "day", "hour", "minute", "second", "microsecond")
    for unit, field in zip(units, _date_fields(end), strict=False):
        same &= getattr(time.dt, unit).values == field
    return same | (time.values <= limit)


def format_time(value: Any) -> str:
    """One time as text that `parse_time` reads back."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="s"))
    return value.isoformat() if isinstance(value, cftime.datetime) else str(value)


def format_span(time: xr.DataArray) -> str:
    """The first and last times, for messages."""
    return f"{format_time(time.values.min())} to {format_time(time.values.max())}"


def _gregorian_kind(axis: np.ndarray) -> str | None:
    if axis.dtype.kind == "M":
        return None if np.isnat(axis).any() else str(axis.dtype)
    calendar = getattr(axis.flat[0], "calendar", None) if axis.size else None
    return calendar if calendar in _GREGORIAN else None


def _date_fields(value: Any) -> list[int]:
    """Year, month and so on down to microseconds, as far as the user gave them."""
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC)
    text = str(value).strip()
    match = _DATE.fullmatch(text) or _COMPACT_DATE.fullmatch(text)
    if match is None:
        raise InputError(
            f"The data's times are dates, but {value!r} is not one. "
            "Write it as 2026-01-18 or 2026-01-18T06:00, in UTC."
        )
    parts = [part for part in match.groups() if part is not None]
    if len(parts) == 7:
        parts[6] = parts[6].ljust(6, "0")[:6]
    return [int(part) for part in parts]


def _parse_number(value: Any, like: xr.DataArray) -> Any:
    if like.dtype.kind == "m" and isinstance(value, np.timedelta64 | datetime.timedelta):
        return np.timedelta64(value)
    try:
        number = np.nan if isinstance(value, bool | np.datetime64) else float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        raise InputError(
            f"The data's times are plain numbers, from {format_span(like)}, but {value!r} is not "
            "one. Give a number, or give the time axis units such as 'hours since 2026-01-01'."
        )
    if like.dtype.kind == "m":
        return np.timedelta64(round(number * 1e9), "ns")
    if like.dtype.kind == "f" and like.size:
        # 0.3 must find the step stored as 0.30000000000000004.
        nearest = like.values.flat[np.abs(like.values - number).argmin()]
        if abs(float(nearest) - number) <= max(np.spacing(abs(nearest)), 1e-12 * abs(number)):
            return float(nearest)
    return number
