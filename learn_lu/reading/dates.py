"""Read dates in the ways that files spell them: CF's, CDO's, WRF's, and as plain digits."""

import re
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.times import MONTH, add_months
from learn_lu.units import seconds_in, stated

_COUNTED = re.compile(r"(\w+)\s+(?:since|after|from)\s+(.+)", re.IGNORECASE)
_DIGITS = re.compile(r"\w+ as %Y.*|yyyy-?mm.*", re.IGNORECASE)
_TEXT = re.compile(
    r"(\d{4})[-/]?(\d\d)(?:[-/]?(\d\d)(?:[T_ ]?(\d\d)(?:[:_]?(\d\d)(?:[:_]?(\d\d)(?:\.0*)?)?)?)?)?"
    r" ?(?:Z|UTC|\+00:?00)?"
)
# xarray reads these itself, so the usual files do not wait for the library of units.
_SECONDS = {"days": 86400.0, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}
_GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")
# Unwritten entries of 32-bit and 64-bit integers.
_UNWRITTEN = (-2147483647, -9223372036854775806)


def claims_dates(attrs: dict[Any, Any]) -> bool:
    """Whether the units say that these numbers stand for dates."""
    units = stated(attrs) or ""
    return bool(_COUNTED.fullmatch(units) or _DIGITS.fullmatch(units))


def as_dates(time: xr.Variable, name: Hashable, label: str) -> xr.Variable:
    """`time` as dates if it stands for any, and otherwise as it is."""
    if not time.size or time.dtype.kind in "Mmb":
        return time
    units, calendar = stated(time.attrs) or "", _calendar(time.attrs)
    numeric = time.dtype.kind in "fiu"
    if numeric and claims_dates(time.attrs):
        known = (np.abs(time.values) < 1e30) & ~np.isin(time.values, _UNWRITTEN)
        if not known.all():
            raise InputError(
                f"The time axis {name!r} of {label} has missing values, as when a run stops "
                "while writing. Cut those steps from the file."
            )
    try:
        with warnings.catch_warnings():
            # They tell of a turn to cftime, or of a year with fewer than four digits.
            warnings.simplefilter("ignore")
            if not numeric:
                dates = _from_text(time.values.ravel(), calendar)
            elif match := _COUNTED.fullmatch(units):
                dates = _from_counts(time.values.ravel(), match[1], match[2], calendar)
            else:
                dates = _from_digits(time.values.ravel(), units, calendar)
    except (ValueError, OverflowError, TypeError) as error:
        if numeric and not claims_dates(time.attrs):
            return time
        raise InputError(
            f"Cannot read {name!r} in {label} as dates, with units {units!r} and calendar "
            f"{calendar!r}. Give it CF units such as 'hours since 2026-01-01'."
        ) from error
    if dates is None:
        return time
    attrs = {key: value for key, value in time.attrs.items() if key not in ("units", "calendar")}
    return xr.Variable(time.dims, dates.reshape(time.shape), attrs)


def as_durations(lead: xr.Variable) -> xr.Variable:
    """Numbers with a fixed unit of time as timedeltas. Months and years have no fixed length."""
    unit = unit_seconds(stated(lead.attrs)) if lead.dtype.kind in "fiu" else None
    if unit is None or unit >= MONTH:
        return lead
    spans = pd.to_timedelta(lead.values.ravel().astype(float) * unit, "s").round("us")
    attrs = {key: value for key, value in lead.attrs.items() if key not in ("units", "dtype")}
    return xr.Variable(lead.dims, spans.values.astype("m8[ns]").reshape(lead.shape), attrs)


def unit_seconds(unit: str | None) -> float | None:
    """The length of a unit of time, or None if it is none."""
    return _SECONDS.get(unit or "") or seconds_in(unit)


def _calendar(attrs: dict[Any, Any]) -> str:
    name = str(attrs.get("calendar", attrs.get("calendar_type", "standard"))).strip().lower()
    return f"{name}_day" if name.isdigit() else name.replace("no_leap", "noleap")


def _from_counts(counts: np.ndarray, unit: str, origin: str, calendar: str) -> np.ndarray:
    length = unit_seconds(unit)
    if length is None:
        raise ValueError(f"{unit} is no unit of time")
    if calendar in _GREGORIAN and re.match(r"0+-", origin):
        # The mixed Julian and Gregorian calendar has no year zero. ISO 8601's has.
        calendar = "proleptic_gregorian"
    if length >= MONTH:
        months = counts.astype(float) * round(length / MONTH)
        if np.allclose(months - months[0], np.round(months - months[0]), rtol=0, atol=0.02):
            return _from_months(months, _decode(np.zeros(1), "days", origin, calendar))
        length *= 30 * 86400 / MONTH if calendar == "360_day" else 1
    if length >= 1 and (seconds := _whole_seconds(counts, length)) is not None:
        return _decode(seconds, "seconds", origin, calendar)
    if length < 1 and counts.dtype.kind != "f":
        return _decode(counts, unit, origin, calendar)
    # Fractions of a day miss the hour by a microsecond, differently in each file.
    milliseconds = np.round(counts.astype(float) * length * 1e3).astype(np.int64)
    return _decode(milliseconds, "milliseconds", origin, calendar)


def _from_months(months: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Calendar months. A fraction is that share of its own month, to the hour."""
    whole = np.floor(months + 0.01).astype(int)
    if origin.dtype.kind == "M":
        origin = origin.astype("M8[us]")
    first, following = (add_months(origin.repeat(whole.size), whole + more) for more in (0, 1))
    hours = (following - first).astype("m8[us]") / np.timedelta64(1, "h")
    extra = np.round(hours * np.round(months - whole, 2).clip(min=0)).astype("m8[h]")
    return first + (extra.astype(object) if first.dtype.kind == "O" else extra)


def _whole_seconds(counts: np.ndarray, unit: float) -> np.ndarray | None:
    """On the hour, minute or second, if the stored floats cannot be told from those.

    After 25 years, float32 days miss the hour by half a minute, which would look like uneven steps.
    """
    seconds = counts.astype(np.float64) * unit
    if not (np.abs(seconds) < 2**53).all():
        raise OverflowError("too far from the origin")
    rounding = np.spacing(np.abs(counts)) * unit if counts.dtype.kind == "f" else 0
    for step in (3600, 60, 1):
        whole = step * np.round(seconds / step).astype(np.int64)
        distinct = np.unique(whole).size == np.unique(counts).size
        if distinct and (np.abs(whole - seconds) <= np.maximum(rounding, 1e-3)).all():
            return whole
    return None


def _decode(counts: np.ndarray, unit: str, origin: str, calendar: str) -> np.ndarray:
    attrs = {"units": f"{unit} since {origin}", "calendar": calendar}
    return xr.coders.CFDatetimeCoder().decode(xr.Variable("t", counts, attrs)).values


def _from_digits(numbers: np.ndarray, units: str, calendar: str) -> np.ndarray | None:
    """20260118.25, as CDO writes absolute times. With no units, only if all look like dates."""
    whole = np.floor(numbers).astype(np.int64)
    if units:
        if not _DIGITS.fullmatch(units):
            return None
        pattern = units.lower().partition(".")[0]
        width = 2 + 2 * pattern.count("%") if "%" in pattern else len(re.sub("[^a-z]", "", pattern))
    else:
        width = len(str(whole[0]))
        years = whole // 10 ** max(width - 4, 0)
        if width not in (6, 8, 10, 12, 14) or not ((years >= 1800) & (years <= 2300)).all():
            return None
    texts = [f"{number:0{width}}" + "01" * (width == 4) for number in whole]
    dates = _from_text(texts, calendar)
    if dates is None:
        raise ValueError("these digits are no dates")
    unit = {4: 12 * MONTH, 6: MONTH, 8: 86400, 10: 3600, 12: 60}.get(width, 1)
    extra = np.round((numbers - whole) * unit).astype("m8[s]")
    return dates + (extra.astype(object) if dates.dtype.kind == "O" else extra)


def _from_text(texts: Iterable[Any], calendar: str) -> np.ndarray | None:
    """Year first, as in ISO 8601 and WRF's 2026-01-18_06:00:00. Other orders are ambiguous."""
    rows = []
    for text in texts:
        text = text.decode(errors="replace") if isinstance(text, bytes) else text
        match = _TEXT.fullmatch(text.strip()) if isinstance(text, str) else None
        if match is None:
            return None
        rows.append(
            [int(part or default) for part, default in zip(match.groups(), "011000", strict=True)]
        )
    return _from_fields(rows, calendar)


def _from_fields(rows: Sequence[Sequence[Any]], calendar: str) -> np.ndarray:
    calendar = "proleptic_gregorian" if calendar in _GREGORIAN else calendar
    options: dict[str, Any] = {"calendar": calendar}
    dates = [cftime.datetime(*row, **options) for row in rows]
    seconds = cftime.date2num(dates, "seconds since 2000-01-01", calendar)
    return _decode(np.asarray(seconds, np.int64), "seconds", "2000-01-01", calendar)
