"""Which times make pairs, and which period each pair belongs to."""

import logging

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.fit.series import unbroken_starts
from learn_lu.formats.pairs_file import PERIODS
from learn_lu.reading.steps import follows
from learn_lu.reading.times import format_span, format_time, parse_time
from learn_lu.steps.settings import Split

log = logging.getLogger(__name__)
_FEWEST_PAIRS = (3, 2, 1)


def plan_pairs(
    time: xr.DataArray, interval: float, split: Split, usable: np.ndarray, can_start: np.ndarray
) -> tuple[xr.Dataset, np.ndarray]:
    """The pairs' `time`, `start` and `period`, and the index in `time` of each one's start.

    A pair needs two `usable` steps one interval apart, in the same period.
    """
    period = _periods(time, split)
    whole = follows(time, interval)[1:] & usable[1:] & (usable & can_start)[:-1]
    first = np.flatnonzero(whole & (period[1:] == period[:-1]))
    if dropped := int((~whole).sum()):
        log.warning(
            "Dropped %d of %d pairs, which touch a gap, an uneven step or a missing field.",
            dropped,
            len(whole),
        )
    counts = np.bincount(period[first], minlength=len(PERIODS))
    if (counts < _FEWEST_PAIRS).any():
        found = ", ".join(f"{count} {name}" for count, name in zip(counts, PERIODS, strict=True))
        fewest = "{}, {} and {}".format(*_FEWEST_PAIRS)
        raise InputError(
            f"Too few steps: {time.size} times from {format_span(time)} give {found} pairs, and "
            f"at least {fewest} are needed. Give a longer record, or move "
            "split.validation_start and split.test_start."
        )
    flags = {"flag_values": [0, 1, 2], "flag_meanings": " ".join(PERIODS)}
    coords = {
        "time": ("time", time.values[first + 1], time.attrs),
        "start": ("time", time.values[first], time.attrs),
        "period": ("time", period[first].astype(np.int8), flags),
    }
    return xr.Dataset(coords=coords, attrs={"interval": interval, "dropped_pairs": dropped}), first


def starts_for_lead(times: xr.Dataset, lead: int) -> np.ndarray:
    """The pairs of the test period from whose start the truth is known up to `lead`."""
    test, linked = _test_pairs(times)
    if not len(starts := unbroken_starts(linked, lead)):
        longest = longest_lead(times)
        raise InputError(
            f"The test period has at most {longest} pairs in a row, too few for lead {lead}. "
            f"Set ensemble.leads={longest} or less, or start it earlier (split.test_start)."
        )
    return test[starts]


def longest_lead(times: xr.Dataset) -> int:
    """The most pairs in a row that the test period has."""
    return int(np.bincount(np.cumsum(~_test_pairs(times)[1])).max())


def require_pairs_for_modes(times: xr.Dataset, modes: int | str) -> None:
    training = int((times["period"].values == PERIODS.index("training")).sum())
    if isinstance(modes, int) and modes >= training:
        raise InputError(
            f"{modes} modes were asked for, but {training} training pairs give at most "
            f"{training - 1}. Lower noise.modes, set it to auto, or give more times."
        )


def _test_pairs(times: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Their rows, and whether each follows the one before."""
    test = np.flatnonzero(times["period"].values == PERIODS.index("test"))
    return test, follows(times["time"][test], times.attrs["interval"])


def _periods(time: xr.DataArray, split: Split) -> np.ndarray:
    """For each time, its index in PERIODS."""

    def border(key: str, given: object, default: int) -> int:
        if given is None:
            return default
        index = int((time.values < parse_time(given, time)).sum())
        if not 0 < index < time.size:
            raise InputError(f"split.{key} is {given}, outside the data's {format_span(time)}.")
        return index

    test = border("test_start", split.test_start, round(time.size * (1 - split.test)))
    before = round(test * (1 - split.validation / (1 - split.test)))
    validation = border("validation_start", split.validation_start, before)
    if split.validation_start is not None and validation >= test:
        raise InputError(
            f"split.validation_start must come before the test period, which starts at "
            f"{format_time(time.values[min(test, time.size - 1)])}."
        )
    return np.digitize(np.arange(time.size), [validation, test])
