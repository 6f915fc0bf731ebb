"""Numbers, names and times as the pages and the terminal word them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from learn_lu.fit.methods import METHODS

T = TypeVar("T")

# The methods that have a noise, and then those that have none of their own.
_LABELS = {name: method.label for name, method in METHODS.items()} | {
    "deterministic": "the deterministic forecast",
    "none": "the filter without inflation",
    "multiplicative": "multiplicative inflation",
    "rtps": "relaxation to prior spread",
    "transport_no_drift": "transport without its drift",
    "transport_no_stretch": "transport without its stretch",
}


def printable(text: object) -> str:
    """Control characters are spelt out, since a terminal would obey them."""
    whole = str(text)
    if whole.isprintable():
        return whole
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in whole)


def shortened(text: object, length: int = 24) -> str:
    """Both ends are kept, since long names often differ at only one of them."""
    whole, tail = printable(text), length // 3
    return whole if len(whole) <= length else f"{whole[: length - tail - 1]}…{whole[-tail:]}"


def number(value: float) -> str:
    """Three significant figures, with trailing zeros so that a column reads evenly."""
    if math.isnan(value):
        return "n/a"
    if value == 0:
        return "0"
    if 99.95 <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:#.3g}" if 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"


def ratio(value: float) -> str:
    return f"{value:z.2f}" if abs(value) < 100 else number(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def in_prose(method: str) -> str:
    return _LABELS.get(method, method)


def rate_units(units: str) -> str:
    """Those of `a` or `e`, with their powers raised."""
    return shortened(units.replace("-1/2", "⁻¹ᐟ²").replace("-1", "⁻¹"), 16)


def with_units(label: str, units: str) -> str:
    """CF writes "1" for a pure number, which would read as a footnote. "" is unknown."""
    return f"{label} ({'nondim.' if units == '1' else units})" if units else label


def few(items: Sequence[T], count: int) -> list[T]:
    """At most `count` items, evenly spread, and always the last."""
    places = np.linspace(len(items) - 1, 0, min(count, len(items))).round().astype(int)
    return [items[place] for place in places[::-1]]


@dataclass(frozen=True)
class Clock:
    """Turns leads and stored durations into the units that a reader thinks in."""

    interval: float
    units: str
    #: One of `units`, in the stored units.
    size: float = 1.0

    @staticmethod
    def of(interval: float, stored_units: str, last_lead: int) -> "Clock":
        if stored_units != "s" or interval * last_lead < 3600:
            return Clock(interval, stored_units)
        daily = interval >= 86400 or interval * last_lead > 10 * 86400
        return Clock(interval, "days", 86400) if daily else Clock(interval, "h", 3600)

    @property
    def axis(self) -> str:
        return f"lead ({'intervals' if self.units == '1' else self.units})"

    def position(self, lead: int) -> float:
        return lead if self.units == "1" else lead * self.interval / self.size

    def lead(self, lead: int) -> str:
        return f"lead {lead}" if self.units == "1" else self.duration(lead * self.interval)

    def duration(self, stored: float, digits: int = 4) -> str:
        amount = f"{float(f'{stored / self.size:.{digits}g}'):g}"
        if self.units == "1":
            return f"{amount} time units"
        return f"{amount} {'day' if (amount, self.units) == ('1', 'days') else self.units}"
