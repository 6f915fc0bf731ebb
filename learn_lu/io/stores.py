"""Our own files: marked with a format version, and written whole or not at all."""

import contextlib
import errno
import math
import os
import shutil
import uuid
import warnings
from collections.abc import Hashable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr
import zarr

from learn_lu.errors import InputError

FORMAT_VERSION = 1
PACKAGE_VERSION = version("learn-lu")


def stamp() -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "learn_lu_version": PACKAGE_VERSION}


@contextlib.contextmanager
def scratch(path: Path) -> Iterator[Path]:
    """Yield an unused path beside `path`, and remove whatever is left there afterwards."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise _disk_full(path) from error
    finally:
        remove(draft)


def write_whole(path: Path, content: bytes | memoryview) -> None:
    with scratch(path) as draft:
        draft.write_bytes(content)
        draft.replace(path)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()


def write_netcdf(data: xr.Dataset, path: Path) -> None:
    """Text is stored as plain characters, which every netCDF library reads."""
    text = {name: {"dtype": "S1"} for name, v in data.variables.items() if v.dtype.kind == "U"}
    # Built in memory, since HDF5 reports a full disk as an unnamed error.
    content = data.drop_encoding().assign_attrs(stamp()).to_netcdf(engine="netcdf4", encoding=text)
    write_whole(path, content)


def open_ours(path: Path) -> xr.Dataset:
    """Open a store lazily, or load a netCDF file, and refuse a format from the future."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    try:
        if path.is_dir():
            data = xr.open_zarr(path, chunks=None, decode_timedelta=False, consolidated=False)
        else:
            data = xr.load_dataset(path, engine="netcdf4", decode_timedelta=False)
    except (OSError, ValueError, RuntimeError, KeyError) as error:
        raise InputError(
            f"{path} cannot be read, and may be truncated ({error}). Copy or write it again."
        ) from error
    check_format(data.attrs, str(path))
    return data


def check_format(attrs: Mapping[Any, Any], label: str) -> None:
    found = attrs.get("format_version", FORMAT_VERSION)
    if str(found) != str(FORMAT_VERSION):
        raise InputError(
            f"{label} has format_version {found}, but learn_lu {PACKAGE_VERSION} reads up to "
            f"{FORMAT_VERSION}. Upgrade learn_lu."
        )


class ZarrWriter:
    """A store whose large variables are filled in a few rows at a time."""

    def __init__(
        self,
        path: Path,
        frame: xr.Dataset,
        variables: Mapping[str, tuple[Mapping[Hashable, int], Any, Mapping[str, Any]]],
        chunks: Mapping[Hashable, int],
    ) -> None:
        """`frame` holds what is known now. Each of `variables` is (sizes, dtype, attributes)."""
        empty = {}
        for name, (sizes, dtype, attrs) in variables.items():
            if (
                "/" in name
                or name.startswith("__")
                or name in (".", "..", *frame.variables, *sizes)
            ):
                raise InputError(f"A Zarr store cannot hold a variable named {name!r}. Rename it.")
            pieces = [chunks.get(dim, size) for dim, size in sizes.items()]
            values = dask.array.zeros(tuple(sizes.values()), dtype=dtype, chunks=pieces)
            empty[name] = xr.Variable(tuple(sizes), values, dict(attrs), {"compressors": None})
        needed = sum(variable.nbytes for variable in empty.values())
        if needed > shutil.disk_usage(path.parent).free:
            raise _disk_full(path.parent, needed)
        data = frame.drop_encoding().assign(empty).assign_attrs(stamp())
        for variable in data.variables.values():
            if variable.dtype.kind == "U":
                variable.encoding["dtype"] = object
        with _quietly():
            data.to_zarr(path, mode="w-", compute=False, consolidated=False)
        self.path, self._group = path, zarr.open_group(path, mode="r+")

    def write(self, first: int, values: Mapping[str, np.ndarray]) -> None:
        for name, rows in values.items():
            self._group[name][first : first + len(rows)] = rows  # type: ignore[index]

    def finish(self, attrs: Mapping[str, Any] | None = None) -> None:
        self._group.attrs.update(attrs or {})
        with _quietly():
            zarr.consolidate_metadata(self.path)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that cannot fit, before the system kills the process for it."""
    available = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        available = min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if needed > available:
        raise InputError(
            f"{what} would need about {_size(needed)} of memory, but this machine has "
            f"{_size(available)}. {remedy}"
        )


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(Consolidated metadata|Zarr V3 specification)")
        yield


def _disk_full(path: Path, needed: int | None = None) -> InputError:
    amount = "" if needed is None else f" ({_size(needed)} are needed)"
    return InputError(
        f"There is no space left on the disk for {path}{amount}. Finished files are kept: free "
        "some space or choose another `output`, and run again."
    )


def _size(count: float) -> str:
    power = min(int(math.log(max(count, 1), 1000)), 5)
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
