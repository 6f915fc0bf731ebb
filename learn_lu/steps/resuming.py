"""Make sure that a checkpoint, and every other process, belongs to this fit."""

import hashlib
import json
import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from learn_lu.errors import InputError
from learn_lu.fit.descent.checkpoints import Checkpoints
from learn_lu.fit.descent.processes import Processes
from learn_lu.fit.series import Series
from learn_lu.formats.checkpoint_file import read_checkpoint, write_checkpoint
from learn_lu.formats.stores import PACKAGE_VERSION

log = logging.getLogger(__name__)
#: Between checkpoints.
SECONDS = 60.0


@dataclass(frozen=True)
class CheckpointFile:
    path: Path
    seconds: float = SECONDS
    #: Whether a file there that does not suit may be replaced. A user's own never is.
    ours: bool = False


def digest(series: Iterable[Series | None]) -> str:
    found = hashlib.sha256()
    for one in filter(None, series):
        found.update(one.follows.tobytes() + (b"" if one.clock is None else one.clock.tobytes()))
        for _, chunk in one.chunks():
            found.update(chunk.cpu().contiguous().numpy().data)
    return found.hexdigest()


def digest_of_coordinates(coords: Mapping[Any, xr.Variable]) -> str:
    """Positions, areas and thicknesses decide a fit as the values do."""
    found = hashlib.sha256()
    for name in sorted(coords, key=str):
        values = coords[name].values
        numbers = values.dtype.kind in "fiub"
        found.update(values.tobytes() if numbers else str(values.tolist()).encode())
    return found.hexdigest()


def open_checkpoints(
    described: Mapping[str, Any], file: CheckpointFile | None, processes: Processes | None
) -> Checkpoints:
    """For the fit so `described`. Only the first process reads and writes the `file`."""
    identity = _flat(json.loads(json.dumps({"version": PACKAGE_VERSION, **described}, default=str)))
    if processes is not None:
        first = json.loads(processes.bytes_of_first(json.dumps(identity).encode()))
        if differing := _differences(identity, first):
            raise InputError(
                f"This process and the first differ in: {differing}. Give all the same pairs and "
                "settings. In Python, distributed=False lets each train a noise of its own."
            )
        file = None if processes.rank else file
    content = b"" if file is None else _suitable(file, identity)
    content = content if processes is None else processes.bytes_of_first(content)
    phases = read_checkpoint(content, "The checkpoint")[1] if content else []
    if file is None:
        return Checkpoints(phases, lambda _: None, math.inf)
    checkpoints = Checkpoints(phases, partial(write_checkpoint, file.path, identity), file.seconds)
    if not (content or file.ours):
        try:
            checkpoints.save()
        except OSError as error:
            raise _unusable(file, error) from error
    return checkpoints


def _suitable(file: CheckpointFile, identity: dict[str, Any]) -> bytes:
    """The file's content, or nothing if the fit is to start anew."""
    try:
        content = file.path.read_bytes()
        if differing := _differences(identity, read_checkpoint(content, str(file.path))[0]):
            raise InputError(f"{file.path} is of another fit, which differs in: {differing}.")
    except FileNotFoundError:
        return b""
    except OSError as error:
        raise _unusable(file, error) from error
    except InputError as error:
        if not file.ours:
            raise InputError(f"{error} Delete it, or choose another `checkpoint`.") from error
        log.warning("%s The fit starts anew.", error)
        return b""
    log.info("fit: resuming from %s", file.path)
    return content


def _unusable(file: CheckpointFile, error: OSError) -> InputError:
    return InputError(
        f"Cannot keep a checkpoint in {file.path}: {error.strerror}. Name a file that can be "
        "read and written."
    )


def _differences(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    return ", ".join(key for key in ours | theirs if ours.get(key) != theirs.get(key))


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """By dotted keys. Values become text, in which NaN equals itself."""
    flat: dict[str, str] = {}
    for key, value in settings.items():
        nested = isinstance(value, dict)
        flat |= _flat(value, f"{prefix}{key}.") if nested else {prefix + key: json.dumps(value)}
    return flat
