"""An output folder: which stages in it are finished, and which files in it are ours."""

import contextlib
import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from learn_lu.errors import InputError
from learn_lu.formats.stores import check_format, remove, scratch, stamp, write_whole
from learn_lu.pipeline.stages import Stage

_LEDGER = ".learn-lu"


class Folder:
    """A stage is drafted aside, and its record is written before its files are moved into place.

    So after a kill at any moment, every file of ours is on record, and a stage counts as finished
    only if all of its files are there.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.ledger = path, path / _LEDGER

    @contextlib.contextmanager
    def locked(self, *, wait: bool) -> Iterator[None]:
        """The system releases the lock if its holder dies."""
        try:
            self.ledger.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(self.ledger / "lock").acquire(blocking=wait)
        except filelock.Timeout as error:
            raise InputError(
                f"Another run is writing to {self.path}. Wait, or choose another output."
            ) from error
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror}. Choose another output."
            ) from error
        with lock:
            for leftover in self.ledger.glob("*.partial"):
                remove(leftover)
            yield

    def record(self, name: str) -> dict[str, Any]:
        try:
            record = json.loads((self.ledger / f"{name}.json").read_text())
        except (OSError, ValueError):
            return {}
        check_format(record, str(self.path))
        return record

    def save(self, name: str, record: dict[str, Any]) -> None:
        write_whole(self.ledger / f"{name}.json", json.dumps(record | stamp(), indent=1).encode())

    def holds(self, stage: Stage, fingerprint: str) -> bool:
        record = self.record(stage.name)
        return record.get("fingerprint") == fingerprint and all(
            _outline(self.path / name) == record["files"].get(name) for name in stage.files
        )

    def require_ours(self, stage: Stage) -> None:
        record = self.record(stage.name)
        for path in (self.path / name for name in stage.files):
            if os.path.lexists(path) and not _is_on_record(path, record):
                raise InputError(
                    f"{path} was not written by an earlier run there, or has been changed since, "
                    "so it will not be overwritten. Move it away, or choose another output."
                )

    @contextlib.contextmanager
    def writing(self, stage: Stage, record: dict[str, Any]) -> Iterator[Path]:
        """Yield an empty folder. What is put there replaces the stage's files, if all goes well."""
        self.require_ours(stage)
        with scratch(self.ledger / stage.name, label=self.path) as draft:
            draft.mkdir()
            yield draft
            self.discard(stage)
            self.save(stage.name, record | _inventory([draft / name for name in stage.files]))
            for name in stage.files:
                if (draft / name).exists():
                    (draft / name).rename(self.path / name)

    def discard(self, stage: Stage) -> None:
        self.require_ours(stage)
        for name in stage.files:
            with contextlib.suppress(FileNotFoundError):
                remove((self.path / name).rename(self.ledger / f"{name}.partial"))

    def adopt(self, stage: Stage, other: "Folder") -> None:
        """Take a finished stage from another folder, by hard links where the disk allows."""
        with self.writing(stage, other.record(stage.name)) as draft:
            for name in stage.files:
                if (other.path / name).is_dir():
                    shutil.copytree(other.path / name, draft / name, copy_function=_link)
                elif (other.path / name).exists():
                    _link(other.path / name, draft / name)


def _outline(path: Path) -> dict[str, int]:
    """The size of every file at or under `path`. Unlike times, sizes survive a copy."""
    files = path.rglob("*") if path.is_dir() else [path]
    return {
        str(file.relative_to(path)): file.stat().st_size
        for file in sorted(files)
        if file.is_file() and not file.name.startswith(".")
    }


def _digest(file: Path) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()


def _inventory(paths: list[Path]) -> dict[str, Any]:
    """Single files get a digest too, since an edit in place keeps their size. Stores are large."""
    return {
        "files": {path.name: _outline(path) for path in paths},
        "digests": {path.name: _digest(path) for path in paths if path.is_file()},
    }


def _is_on_record(path: Path, record: dict[str, Any]) -> bool:
    found, written = _outline(path), record.get("files", {}).get(path.name)
    if not written:
        return False
    if path.is_dir():
        # A store that has lost or truncated some of its files is still ours, and is redone.
        return found.keys() <= written.keys()
    digest = record.get("digests", {}).get(path.name)
    return found == written and digest in (None, _digest(path))


def _link(source: str | Path, target: str | Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)
