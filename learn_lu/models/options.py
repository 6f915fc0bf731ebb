"""Checks on the numbers that a model's constructor receives, often straight from a config."""

import math
from numbers import Real
from typing import Any

from learn_lu.errors import InputError


def non_negative(name: str, value: Any) -> float:
    if not _is_number(value) or value < 0:
        raise InputError(f"`{name}` (model.{name}) must be a number, 0 or more; got {value!r}.")
    return float(value)


def positive_or_none(name: str, value: Any) -> float | None:
    if value is not None and (not _is_number(value) or value <= 0):
        raise InputError(
            f"`{name}` (model.{name}) must be a positive number or None (null); got {value!r}."
        )
    return None if value is None else float(value)


def whole_number(name: str, value: Any, least: int) -> int:
    if not _is_number(value) or value < least or value != int(value):
        raise InputError(
            f"`{name}` (model.{name}) must be a whole number, {least} or more; got {value!r}."
        )
    return int(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
