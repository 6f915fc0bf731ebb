"""Units as CF spells them. Text that is spelt alike is equal, and needs no library."""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from learn_lu.errors import InputError

_UNSTATED = ("", "-", "~", "?", "n/a", "none", "unknown")
# pint evaluates arithmetic, so it is shown only short text whose powers are single digits.
_POWER = re.compile(r"(?<=[a-zA-Z0-9])(\*\*|\^)[+-]?\d(?![\d_]|\.\d|[eE]| *(\*\*|\^))")
_PRODUCT = re.compile(r"(?!.*\*\s*\*)(?!.*[a-df-zA-DF-Z]-?\d\d)[a-zA-Z0-9_°%µ /.*()+-]{1,48}")


@dataclass(frozen=True)
class Conversion:
    """new = scale × old + offset."""

    scale: float = 1.0
    offset: float = 0.0

    @property
    def changes(self) -> bool:
        return self != Conversion()


@dataclass(frozen=True)
class StateUnits:
    """The units of the numbers that a model receives. None where the data state none."""

    fields: Mapping[str, str | None]
    length: str | None
    time: str | None

    def to_speed(self, name: str) -> Conversion:
        """From a velocity's units to the axes' length per time, or to m/s where those have none."""
        wanted = f"{self.length or 'm'}/{self.time or 's'}"
        return conversion(self.fields.get(name), wanted, repr(name), "the axes and times")


def stated(attrs: Mapping[Any, Any]) -> str | None:
    """The `units` among a variable's attributes, if they say anything."""
    text = str(attrs.get("units", "")).strip()
    return None if text.lower() in _UNSTATED else text


def find_conversion(given: str | None, wanted: str | None) -> Conversion | None:
    """None if the two measure different things, or cannot be read. No units suit any."""
    if given is None or wanted is None or given == wanted:
        return Conversion()
    if "psu" in (names := {given.lower(), wanted.lower()}):
        # The same salinity of 35 is labelled in all these ways.
        return Conversion() if names <= {"psu", "1", "1e-3", "0.001", "g/kg", "g kg-1"} else None
    if names in ({"1", "1e-3"}, {"1", "0.001"}):
        return None
    for old in _readings(given):
        for new in _readings(wanted):
            if old.dimensionality == new.dimensionality:
                return _between(old, new)
    same = re.sub(r"[\s*^]", "", given.lower()) == re.sub(r"[\s*^]", "", wanted.lower())
    return Conversion() if same else None


def conversion(given: str | None, wanted: str | None, mine: str, theirs: str) -> Conversion:
    """From the units of `mine` to those of `theirs`, which name the two for the refusal."""
    found = find_conversion(given, wanted)
    if found is None:
        raise InputError(
            f"The units of {mine} are {given!r}, which cannot be converted to {wanted!r}, those of "
            f"{theirs}. Convert the values, or correct the attribute `units`."
        )
    return found


def equivalent(first: str | None, second: str | None) -> bool:
    """Whether numbers mean the same in both, as in 'm/s' and 'm s**-1'."""
    return find_conversion(first, second) == Conversion()


def seconds_in(units: str | None) -> float | None:
    """The length of a unit of time, or None if it is none. A year has 365.25 days."""
    if units == "seconds":
        return 1.0
    found = None if units is None else find_conversion(units, "s")
    return None if found is None else found.scale


def is_length(units: str | None) -> bool:
    return units is not None and find_conversion(units, "m") is not None


def _between(old: Any, new: Any) -> Conversion:
    def convert(value: float) -> float:
        quantity = _registry().Quantity(value * old.magnitude, old.units)
        return float(quantity.to(new.units).magnitude / new.magnitude)

    offset = convert(0.0)
    # Rounded, so that two spellings of one unit change no bit.
    digits = 12 if offset else 15
    return Conversion(float(f"{convert(1.0) - offset:.{digits}g}"), float(f"{offset:.12g}"))


@cache
def _readings(text: str) -> tuple[Any, ...]:
    """What `text` may mean: as written, and then whatever its case, as for WRF's 'M/S'."""
    if not _PRODUCT.fullmatch(_POWER.sub(" ", text)):
        return ()
    # UDUNITS takes any of these for a temperature, and meteorology has no use for millibarns.
    text = re.sub(
        r"(?i)^deg(?:ree)?s?[ _]?([CKF])(?:elsius|elvin)?$", lambda m: f"deg{m[1].upper()}", text
    )
    text = re.sub(r"(?i)\bmb\b", "mbar", text)
    found = []
    for spelling in dict.fromkeys([text, re.sub(r"pa\b", "Pa", text.lower())]):
        try:
            parsed = _registry().parse_expression(spelling)
            quantity = _registry().Quantity(parsed)
            if 0 < float(quantity.magnitude) < math.inf:
                found.append(quantity)
        except Exception:  # The parser fails in many ways on text that is no unit.
            continue
    return tuple(found)


@cache
def _registry() -> Any:
    """Imported when first needed, since it takes a second."""
    import pint

    callers = pint.get_application_registry().get()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from cf_xarray.units import units
    # The import makes its own registry everyone's.
    pint.set_application_registry(callers)
    return units
