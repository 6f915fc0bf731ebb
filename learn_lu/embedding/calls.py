"""The Python side of sources/learn_lu.c: addresses become arrays, and exceptions become codes."""

import ctypes
import enum
import itertools
import json
import math
import os
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from learn_lu.embedding import restarts
from learn_lu.embedding.member import Member
from learn_lu.errors import BlowUp, InputError

#: Must equal INTERFACE in learn_lu.c, since a library may outlive the package that built it.
INTERFACE = 1
# Fortran's limit.
_MOST_AXES = 15

_members: dict[int, Member] = {}
_handles = itertools.count(1)


class Code(enum.IntEnum):
    """As in learn_lu.h."""

    OK, BAD_INPUT, BAD_HANDLE, BLOW_UP, NO_PYTHON, FAILURE = range(6)


class _BadHandle(InputError):
    pass


def serve(interface: int, name: str, *arguments: Any) -> tuple[int, bytes]:
    """The code and the text of one call. Nothing is raised, not even a model's `sys.exit`."""
    if interface != INTERFACE:
        return Code.NO_PYTHON, (
            b"The library was built by another version of learn_lu. Run `learn-lu build-library` "
            b"again, and compile the model with the new header or module."
        )
    try:
        _CALLS[name](*arguments)
    except InputError as error:
        kinds = {_BadHandle: Code.BAD_HANDLE, BlowUp: Code.BLOW_UP}
        code, text = kinds.get(type(error), Code.BAD_INPUT), str(error)
    except OSError as error:
        code, text = Code.BAD_INPUT, f"{error}. Check the path, its permissions and the free space."
    except BaseException as error:
        places = "".join(traceback.format_tb(error.__traceback__, limit=-3))
        code, text = Code.FAILURE, f"{type(error).__name__}: {error}\n{places}"
    else:
        code, text = Code.OK, ""
    return code, text.encode(errors="backslashreplace")


def create(
    out: int, path: bytes | None, seed: int, member: int, members: int, options: bytes | None
) -> None:
    try:
        chosen = json.loads(options or "{}")
    except ValueError:
        chosen = None
    if not isinstance(chosen, dict):
        raise InputError(
            'Expected the options as JSON, such as {"tensors": {"h": "density"}}; got '
            f"{(options or b'').decode(errors='replace')}."
        )
    handle = next(_handles)
    _members[handle] = Member(_path(path), seed, member, members, chosen)
    _at(out, "noise", np.int64)[0] = handle


def interval(handle: int, out: int) -> None:
    _at(out, "interval", np.float64)[0] = _member(handle).perturbation.noise.interval


def channels(handle: int, field: bytes | None, first: int, count: int) -> None:
    found = _member(handle).channels((field or b"").decode(errors="replace"))
    outs = _at(first, "first", np.intc), _at(count, "count", np.intc)
    outs[0][0], outs[1][0] = found.start, len(found)


def perturb(
    handle: int,
    precision: str,
    state: int,
    rank: int,
    shape: int,
    dt: float,
    before: int,
    last_error: int,
    time_of_day: int,
) -> None:
    member = _member(handle)
    if not 0 <= rank <= _MOST_AXES:
        raise InputError(f"`rank` counts the sizes in `shape`, and cannot be {rank}.")
    member.require_shape(tuple(_at(shape, "shape", np.int64, (rank,)).tolist()) if rank else ())
    values = _at(state, "state", precision, member.shape)
    others = [_at(x, "", precision, member.shape) if x else None for x in (before, last_error)]
    clock = float(_at(time_of_day, "", np.float64)[0]) if time_of_day else None
    member.perturb(values, dt, others[0], others[1], clock)


def save(handle: int, path: bytes | None) -> None:
    restarts.save(_member(handle), _path(path))


def restore(handle: int, path: bytes | None) -> None:
    restarts.restore(_member(handle), _path(path))


def destroy(handle: int) -> None:
    _member(handle)
    del _members[handle]


def _member(handle: int) -> Member:
    if handle not in _members:
        raise _BadHandle(
            "The noise was never created, or has been destroyed. Call learn_lu_create first."
        )
    return _members[handle]


def _path(text: bytes | None) -> Path:
    if not text:
        raise InputError("`path` is empty. Give the name of a file.")
    return Path(os.fsdecode(text))


def _at(address: int, name: str, dtype: Any, shape: tuple[int, ...] = (1,)) -> np.ndarray:
    """The caller's own memory."""
    if not address:
        raise InputError(f"`{name}` is NULL. Give the address of its values.")
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype).reshape(shape)


_ALL: list[Callable[..., None]] = [create, interval, channels, perturb, save, restore, destroy]
_CALLS = {function.__name__: function for function in _ALL}
