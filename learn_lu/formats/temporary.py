"""Stores that need no output folder, and that vanish with the last Dataset that reads them."""

import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any, Self

import xarray as xr

from learn_lu.formats.stores import open_ours


class TemporaryFolder:
    """A folder under TMPDIR, which is removed when nothing refers to this object any more."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="learn-lu-"))
        self._remove = weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type | None, *details: Any) -> None:
        """A notebook keeps its last traceback, which would keep a half-written store."""
        if error is not None:
            self._remove()

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process may read the folder, but does not own it."""
        return Path, (str(self.path),)

    def open(self, path: Path) -> xr.Dataset:
        """Without the store's encoding, which would not suit a selection or another format."""
        return open_ours(path, owner=self).drop_encoding()
