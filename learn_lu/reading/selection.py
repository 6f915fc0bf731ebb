"""The user's choice of variables, level, member and period."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.axes import find_dim, role_of
from learn_lu.reading.times import format_span, parse_time, up_to
from learn_lu.units import find_conversion, stated

Choice = Literal["level", "member"]
#: One level, some, or all.
Level = float | str | Iterable[float | str] | None


@dataclass(frozen=True)
class WhereOffered:
    """One choice for forecasts and analyses, of which only one may have members or levels."""

    value: Any


def check_names(variables: str | Iterable[str], available: Sequence[str]) -> list[str]:
    """The requested names, each once, all of which exist."""
    many = isinstance(variables, Iterable) and not isinstance(variables, str)
    names = list(dict.fromkeys(map(str, variables))) if many else [str(variables)]
    missing = [name for name in names if name not in available]
    if missing or not names:
        problem = f"The data have no variable {missing[0]!r}" if names else "No variable is chosen"
        raise InputError(
            f"{problem}. Set `variables` (data.variables) to some of: {listing(available)}."
        )
    return names


def options(array: xr.DataArray | xr.Dataset, key: Choice) -> xr.DataArray | None:
    """The levels or members that `array` has, be it only one, or None."""
    role: Literal["z", "member"] = "z" if key == "level" else "member"
    scalars = (n for n, c in array.coords.items() if c.ndim == 0 and role_of(array, n) == role)
    name = find_dim(array, role) or next(scalars, None)
    return None if name is None else array[name]


def choose_levels(arrays: Sequence[xr.DataArray], value: Any) -> list[xr.DataArray]:
    """Each array at one level, at a list of them, or at all. Surface fields pass through."""
    shared = isinstance(value, WhereOffered)
    wanted = value.value if shared else value
    listed = isinstance(wanted, Iterable) and not isinstance(wanted, str | bytes)
    if wanted is not None and not (listed and getattr(wanted, "shape", None) != ()):
        return choose(arrays, "level", value)
    asked = [] if wanted is None else [x.item() if hasattr(x, "item") else x for x in wanted]
    if wanted is not None and not asked:
        raise InputError("`level` (data.level) is an empty list. Leave it unset for all levels.")
    offered = [options(array, "level") for array in arrays]
    first = next((axis for axis in offered if axis is not None and axis.size > 1), None)
    if first is None or len(asked) == 1:
        each = [choose(arrays, "level", WhereOffered(x) if shared else x) for x in asked or [None]]
        return each[0]

    asked = [_as_offered(x, [first], "level") for x in asked] if shared else asked
    if len(set(map(str, asked))) < len(asked):
        raise InputError(f"`level` (data.level) repeats a value in {asked}. Give each once.")
    chosen: list[xr.DataArray] = []
    for array, axis in zip(arrays, offered, strict=True):
        if axis is None or (axis.size == 1 and axis.name != first.name):
            chosen += choose([array], "level", None)
            continue
        if asked:
            array = array.isel({axis.name: _indices(array, axis, asked)})
        elif not np.array_equal(axis.values, first.values):
            raise InputError(
                f"{array.name!r} is at {axis.name} {listing(np.atleast_1d(axis.values))}, but "
                f"other variables are at {first.name} {listing(first.values)}. Set `level` "
                "(data.level) to those that all have, or choose `variables` (data.variables)."
            )
        array = array.drop_vars([n for n, c in array.coords.items() if axis.name in c.dims])
        array = array if axis.name == first.name else array.rename({axis.name: first.name})
        if asked or any(first.name in other.coords for other in arrays):
            labels = first[_indices(array, first, asked)] if asked else first
            array = array.assign_coords({first.name: labels.variable})
        chosen.append(array)
    return chosen


def _indices(array: xr.DataArray, axis: xr.DataArray, levels: list[Any]) -> list[Any]:
    for level in (level for level in levels if _index(axis, level) is None):
        raise _not_offered([array], array, axis, "level", level)
    return [_index(axis, level) for level in levels]


def choose(arrays: Sequence[xr.DataArray], key: Choice, value: Any) -> list[xr.DataArray]:
    """Each array at one level or member. Surface fields beside layered ones pass through."""
    offered = [options(array, key) for array in arrays]
    if isinstance(value, WhereOffered):
        value = _as_offered(value.value, [axis for axis in offered if axis is not None], key)
    if value is not None and all(axis is None for axis in offered):
        raise InputError(
            f"`{key}` (data.{key}) is {value!r}, but {listing([a.name for a in arrays])} "
            f"name no {key}s. Leave it unset."
        )
    deciding = {
        axis.name
        for axis in offered
        if axis is not None and (axis.ndim or _index(axis, value) is not None)
    }
    chosen = []
    for array, axis in zip(arrays, offered, strict=True):
        # Winds at 10 m may accompany a pressure level, but 500 hPa may not pass for 850.
        if axis is None or (deciding and axis.name not in deciding):
            chosen.append(array)
            continue
        index = 0 if value is None and axis.size == 1 else _index(axis, value)
        if index is None:
            raise _not_offered(arrays, array, axis, key, value)
        chosen.append(array.isel({axis.name: index}) if axis.ndim else array)
    return chosen


def _not_offered(
    arrays: Sequence[xr.DataArray], array: xr.DataArray, axis: xr.DataArray, key: Choice, value: Any
) -> InputError:
    units = axis.attrs.get("units", "1")
    problem = f"{axis.size} {key}s" if value is None else f"no {key} {value!r}"
    return InputError(
        f"{array.name!r} has {problem} along {axis.name!r}. Set `{key}` (data.{key}) to "
        f"one of: {listing(np.atleast_1d(axis.values))}"
        f"{'' if units == '1' else f' ({units})'}.{_other_choices(arrays, array, key)}"
    )


def select_period(data: xr.Dataset, period: Any) -> xr.Dataset:
    """The times from the first to the second of `period`, inclusive; None leaves an end open."""
    if isinstance(period, slice):
        period = (period.start, period.stop)
    if isinstance(period, str) or not isinstance(period, Sequence | np.ndarray) or len(period) != 2:
        raise InputError(
            f"`period` (data.period) must be a pair like [2026-01-01,2026-01-31], not {period!r}."
        )
    time, (start, end) = data["time"], period
    keep = np.ones(time.size, dtype=bool)
    try:
        if start is not None:
            keep &= time.values >= parse_time(start, time)
        if end is not None:
            keep &= up_to(time, end)
    except InputError as error:
        raise InputError(f"In `period` (data.period): {error}") from error
    if not keep.any():
        raise InputError(
            f"No time lies from {start} to {end}. Set `period` (data.period) within "
            f"{format_span(time)}, earlier end first."
        )
    inside = np.flatnonzero(keep)
    return data.isel(time=slice(inside[0], inside[-1] + 1))


def listing(values: Iterable[Any], limit: int = 60) -> str:
    """Options for a message, written so that they can be typed back."""
    words = [as_typed(value) for value in values]
    if len(words) > limit:
        words = [*words[: limit - 2], "...", words[-1]]
    return ", ".join(words)


def as_typed(value: Any) -> str:
    """A level or member as a user would type it: whole numbers in full, others to six digits."""
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if float(value).is_integer() else f"{value:.6g}"
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _as_offered(value: Any, axes: Sequence[xr.DataArray], key: Choice) -> Any:
    """None where there is nothing to choose. A pressure may be in the other side's hPa or Pa."""
    if all(key == "member" and axis.size == 1 for axis in axes):
        return None
    if isinstance(value, int | float) and all(_index(axis, value) is None for axis in axes):
        for axis in filter(lambda axis: stated(axis.attrs), axes):
            for units in ("hPa", "Pa"):
                change = find_conversion(units, stated(axis.attrs))
                if change and _index(axis, value * change.scale) is not None:
                    return value * change.scale
    return value


def _index(axis: xr.DataArray, value: Any) -> int | None:
    values = np.atleast_1d(axis.values)
    if value is None or isinstance(value, bool):
        return None
    if values.dtype.kind not in "fiu":
        matches = np.flatnonzero(values.astype(str) == str(value))
        return int(matches[0]) if matches.size else None
    try:
        distance = np.abs(values - float(value))
    except (TypeError, ValueError):
        return None
    nearest = int(np.nan_to_num(distance, nan=np.inf).argmin())
    # Nobody should have to type a depth of 0.494025 m in full.
    tolerance = 0.0 if (values == np.round(values)).all() else 0.01 * abs(values[nearest])
    return nearest if distance[nearest] <= tolerance else None


def _other_choices(arrays: Sequence[xr.DataArray], array: xr.DataArray, key: Choice) -> str:
    """What else the user will have to decide, so that one message is enough."""
    text = ""
    members = options(array, "member")
    if key == "level" and members is not None and members.size > 1:
        text += f" Also set `member` (data.member) to one of: {listing(members.values)}."
    flat = [other.name for other in arrays if options(other, key) is None]
    if flat:
        text += f" Or set `variables` (data.variables) to some of: {listing(flat)}."
    return text
