"""Our own files: marked with a format version, and written whole or not at all."""

import contextlib
import errno
import shutil
import uuid
import warnings
from collections.abc import Collection, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import dask.array
import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore

from learn_lu.errors import InputError
from learn_lu.limits import format_bytes

FORMAT_VERSION = 3
PACKAGE_VERSION = version("learn-lu")
# More than netCDF needs to describe one variable.
_HEADER_BYTES = 4096


def stamp() -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "learn_lu_version": PACKAGE_VERSION}


@contextlib.contextmanager
def scratch(path: Path, *, label: Path | None = None) -> Iterator[Path]:
    """Yield an unused path beside `path`, and remove whatever is left there afterwards.

    If the disk fills up meanwhile, the message names `label`, or else `path`.
    """
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise _disk_full(label or path) from error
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
    # Zarr lists coordinates in a chance order, which would show in the file's bytes.
    coords = {name: data.variables[name] for name in sorted(data.coords, key=str)}
    arrays = {name: data.variables[name] for name in data.data_vars}
    ordered = xr.Dataset(arrays, coords, data.attrs | stamp())
    with scratch(path) as draft:
        # HDF5 reports a full disk as an unnamed error, so the room is tried out first. A file built
        # in memory would avoid that, but its padding differs from run to run.
        draft.write_bytes(bytes(data.nbytes + _HEADER_BYTES * (len(data.variables) + 8)))
        try:
            ordered.drop_encoding().to_netcdf(draft, engine="netcdf4", encoding=text)
        except RuntimeError as error:
            raise InputError(f"Cannot write {path} ({error}). Is the disk full?") from error
        draft.replace(path)


def open_ours(path: Path, *, owner: object = None) -> xr.Dataset:
    """Open a store lazily, or load a netCDF file, and refuse a format from the future.

    An `owner` is kept alive for as long as anything can still read from the store.
    """
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    try:
        if path.is_dir():
            store: Any = LocalStore(path, read_only=True)
            store.owner = owner
            data = xr.open_zarr(store, chunks=None, decode_timedelta=False, consolidated=False)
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
    if str(found) not in map(str, range(1, FORMAT_VERSION + 1)):
        raise InputError(
            f"{label} has format_version {found}, but learn_lu {PACKAGE_VERSION} reads up to "
            f"{FORMAT_VERSION}. Upgrade learn_lu."
        )


class Blank(NamedTuple):
    """A variable whose values are still to come."""

    sizes: Mapping[Any, int]
    dtype: np.dtype
    attrs: Mapping[Any, Any]

    def lazy(self, chunks: Mapping[str, int]) -> xr.Variable:
        pieces = [chunks.get(dim, size) for dim, size in self.sizes.items()]
        values = dask.array.zeros(tuple(self.sizes.values()), dtype=self.dtype, chunks=pieces)
        return xr.Variable(tuple(self.sizes), values, dict(self.attrs), {"compressors": None})


class ZarrWriter:
    """A store whose large variables are filled in a few rows at a time."""

    def __init__(
        self, path: Path, frame: xr.Dataset, blanks: Mapping[str, Blank], chunks: Mapping[str, int]
    ) -> None:
        """`frame` holds what is known now. A dimension that `chunks` leaves out is not split."""
        require_storable(blanks, [*frame.variables, *frame.dims])
        empty = {name: blank.lazy(chunks) for name, blank in blanks.items()}
        needed = sum(variable.nbytes for variable in empty.values())
        if needed > shutil.disk_usage(path.parent).free:
            raise _disk_full(Path(path.name), needed)
        data = frame.drop_encoding().assign(empty).assign_attrs(stamp())
        for variable in data.variables.values():
            if variable.dtype.kind == "U":
                variable.encoding["dtype"] = object
        # As text, a path with "::" in it would be taken for a chain of URLs.
        store: Any = LocalStore(path)
        with _quietly():
            data.to_zarr(store, mode="w-", compute=False, consolidated=False)
        self.path, self._group = path, zarr.open_group(store, mode="r+")

    def write(self, first: int, values: Mapping[str, np.ndarray]) -> None:
        """Rows may stop short along any other dimension, as forecasts that blew up do."""
        for name, rows in values.items():
            where = slice(first, first + len(rows)), *map(slice, rows.shape[1:])
            self._group[name][where] = rows  # type: ignore[index]

    def truncate(self, dim: str, size: int) -> None:
        """Keep the first `size` entries along `dim`."""
        for _, array in self._group.arrays():
            dims = getattr(array.metadata, "dimension_names", None) or ()
            if dim in dims:
                array.resize(
                    [size if d == dim else n for d, n in zip(dims, array.shape, strict=True)]
                )

    def finish(self, attrs: Mapping[str, Any] | None = None) -> None:
        self._group.attrs.update(attrs or {})
        with _quietly():
            zarr.consolidate_metadata(self._group.store)


def require_storable(names: Collection[str], taken: Collection[Any]) -> None:
    """Refuse names that Zarr reads as paths, or that one of our own coordinates has `taken`."""
    for name in names:
        if {"/", "\\"} & set(name) or name.startswith("__") or name in (".", "..", *taken):
            raise InputError(f"Our Zarr stores cannot hold a variable named {name!r}. Rename it.")


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(Consolidated metadata|Zarr V3 specification)")
        yield


def _disk_full(path: Path, needed: int | None = None) -> InputError:
    amount = "" if needed is None else f" ({format_bytes(needed)} are needed)"
    return InputError(
        f"There is no space left on the disk for {path}{amount}. Finished files are kept: free "
        "some space or choose another `output` (in Python, another TMPDIR), and run again."
    )
