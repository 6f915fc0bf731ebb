"""Open each file lazily with the library for its format, and turn failures into messages."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array
import netCDF4
import numpy as np
import xarray as xr
import zarr
from zarr.errors import ContainsArrayError, GroupNotFoundError

from learn_lu.errors import InputError
from learn_lu.reading.axes import role_by_description
from learn_lu.reading.decoding import decode
from learn_lu.reading.grib import open_grib, told_apart
from learn_lu.reading.netcdf3 import check_complete
from learn_lu.reading.sources import Source, expand, format_of, is_url
from learn_lu.reading.stacking import Concatenated, RawFile, runs
from learn_lu.reading.times import of_one_kind
from learn_lu.reading.zips import unzip

_CHUNK_BYTES = 16 * 2**20
# Opening a file costs more than reading a small field, and a short slice should open few.
_FILES_A_CHUNK = 4
# Without the cache, what has been read once does not stay in memory.
_UNDECODED: dict[str, Any] = {"decode_cf": False, "cache": False}


@dataclass(frozen=True)
class Part:
    """The decoded content of one file or one run of files, and its name for messages."""

    label: str
    data: xr.Dataset


def open_parts(source: Source, storage_options: Mapping[str, Any] | None = None) -> list[Part]:
    """Everything that `source` names. Only coordinates are read."""
    parts, netcdf, gribs = [], [], []
    for index, item in enumerate(_unzipped(expand(source))):
        if not isinstance(item, str):
            label = f"dataset {index + 1}"
            parts.append(Part(label, decode(as_dataset(item), label)))
            continue
        with _reporting(item):
            match format_of(item):
                case "Zarr":
                    parts.append(_part(_open_zarr(item, storage_options), item))
                case "GRIB":
                    gribs += [(item, raw) for raw in open_grib(item)]
                case "zip":
                    raise InputError(f"{item} is a zip within a zip. Unpack the outer one.")
                case name:
                    if name == "netCDF3":
                        check_complete(Path(item))
                    netcdf.append(_open_netcdf(item))
    for path, raw in told_apart(gribs):
        with _reporting(path):
            parts.append(_part(raw, path))
    for run in runs(netcdf, _reporting):
        label = run[0].location + (f" to {Path(run[-1].location).name}" if run[1:] else "")
        with _reporting(label):
            parts.append(_part(_stacked(run), label))
    return _with_one_kind_of_date(parts)


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """A DataArray becomes one variable, called `field` if it has no name."""
    if isinstance(data, xr.Dataset):
        return data
    return data.to_dataset(name="field" if data.name is None else data.name)


def _unzipped(items: Sequence[Any]) -> Iterator[Any]:
    for item in items:
        if isinstance(item, str):
            with _reporting(item):
                files = unzip(Path(item)) if format_of(item) == "zip" else [item]
            yield from files
        else:
            yield item


def _with_one_kind_of_date(parts: Sequence[Part]) -> list[Part]:
    places = [
        (index, name, coord)
        for index, part in enumerate(parts)
        for name, coord in part.data.coords.variables.items()
        if coord.dtype.kind in "MO"
    ]
    axes = [coord.values for *_, coord in places]
    result = list(parts)
    for (index, name, coord), old, new in zip(places, axes, of_one_kind(axes), strict=True):
        if new is not old:
            data = result[index].data.assign_coords({name: (coord.dims, new, coord.attrs)})
            result[index] = Part(result[index].label, data)
    return result


def _part(raw: xr.Dataset, label: str) -> Part:
    # Files reopen on demand, so an archive does not exhaust the file handles.
    with raw:
        data = _chunked(decode(raw, label), label)
    if not data.data_vars:
        remedy = (
            "A store on a web server needs consolidated metadata (`zarr.consolidate_metadata`)."
            if is_url(label)
            else "If they are in a group, open it with xarray and pass the Dataset."
        )
        raise InputError(f"{label} holds no variables. Check `source` (data.path). {remedy}")
    return Part(label, data)


@contextmanager
def _reporting(location: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has error types of its own.
        raise _unreadable(location, error) from error


def _unreadable(location: str, error: Exception) -> InputError:
    if isinstance(error, ImportError) and is_url(location):
        remedy = "Install `learn-lu[remote]` for http, gcsfs for gs:// or s3fs for s3://."
    elif is_url(location):
        remedy = "Check the address. A URL must name a Zarr store; download other formats first."
    elif isinstance(error, GroupNotFoundError | ContainsArrayError):
        remedy = "Give the whole Zarr store, not the folder of one of its variables."
    elif isinstance(error, PermissionError | FileNotFoundError):
        remedy = "Check that it is still there and that you may read it."
    else:
        remedy = "It may be truncated or damaged: download or copy it again."
    return InputError(
        f"Cannot read {location} in `source` (data.path): {type(error).__name__}: "
        f"{str(error).rstrip('.')}. {remedy}"
    )


def _open_netcdf(path: str) -> RawFile:
    # The store rather than `open_dataset`, which spends most of its time on indexes.
    with xr.backends.NetCDF4DataStore.open(path) as store:
        variables, attrs = dict(store.get_variables()), dict(store.get_attrs())
        if texts := [name for name in variables if store.ds[name].dtype is str]:
            for name, values in _read_text(path, texts).items():
                variables[name] = xr.Variable(variables[name].dims, values, variables[name].attrs)
        for name, variable in variables.items():
            if name not in variable.dims:
                _declare_default_fill(variable)
            if variable.ndim < 2:
                variable.load()
    return RawFile(path, variables, attrs)


def _declare_default_fill(variable: xr.Variable) -> None:
    """Steps that were never written hold netCDF's own fill value, which xarray takes for data."""
    kind, size = variable.dtype.kind, variable.dtype.itemsize
    # Bytes use their whole range, and a mask of integers should stay one.
    packed = "scale_factor" in variable.attrs or variable.ndim > 2
    field = kind == "f" or (kind in "iu" and size > 1 and packed)
    if field and not variable.attrs.keys() & {"_FillValue", "_Unsigned"}:
        variable.attrs["_FillValue"] = variable.dtype.type(
            netCDF4.default_fillvals[f"{kind}{size}"]
        )


def _read_text(path: str, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Through a mapping of its own: netCDF can crash after reading text from a file open twice."""
    image = np.memmap(path, np.uint8, "r")
    with netCDF4.Dataset("text", memory=image.data) as file:
        return {name: np.array(file[name][...], str) for name in names}


def _stacked(run: Sequence[RawFile]) -> xr.Dataset:
    """A run of files as one undecoded Dataset."""
    first = run[0]
    variables = dict(first.variables)
    for name, variable in first.variables.items():
        if len(run) == 1 or first.time not in variable.dims:
            continue
        each = [_GuardedArray(file.variables[name], file.location) for file in run]
        axis = variable.dims.index(first.time)
        joined = Concatenated(each, axis)
        if variable.ndim == 1 or variable.dtype.kind not in "fiub":
            values: Any = joined[()]
        else:
            chunks = _chunks(variable, joined.shape, first.variables.get)
            chunks[axis] = min(chunks[axis], _FILES_A_CHUNK * variable.shape[axis])
            values = _lazy(joined, chunks)
        variables[name] = xr.Variable(variable.dims, values, variable.attrs)
    attrs = {
        key: value
        for key, value in first.attrs.items()
        if all(np.array_equal(file.attrs.get(key, ()), value) for file in run[1:])
    }
    return xr.Dataset(variables, attrs=attrs)


def _open_zarr(location: str, storage_options: Mapping[str, Any] | None) -> xr.Dataset:
    options = dict(storage_options) if storage_options and is_url(location) else None
    # As text, a local path with "::" in it would be taken for a chain of URLs.
    store = location if is_url(location) else Path(location)
    group = zarr.open_group(store, mode="r", storage_options=options)
    for name, array in group.arrays():
        metadata = array.metadata.to_dict()
        codecs = [metadata.get(key) for key in ("codecs", "filters", "compressor")]
        if "pickle" in str(codecs).lower():
            raise InputError(
                f"{name!r} in {location} is stored with pickle, which can run code when read. "
                "Ask for a copy written with an ordinary codec."
            )
    return xr.open_dataset(
        group.store,  # type: ignore[arg-type]
        engine="zarr",
        consolidated=group.metadata.consolidated_metadata is not None,
        zarr_format=group.metadata.zarr_format,
        **_UNDECODED,
    )


class _GuardedArray:
    """A variable on disk. Damage inside a file shows only when that block is read."""

    def __init__(self, variable: xr.Variable, location: str) -> None:
        self._variable, self._location = variable, location
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, key: Any) -> np.ndarray:
        with _reporting(self._location):
            return self._variable[key].values


def _chunked(data: xr.Dataset, location: str) -> xr.Dataset:
    lazy = {}
    for name in data.data_vars:
        variable = data.variables[name]
        if variable.dtype.kind not in "fiub" or variable.ndim == 0 or variable.size == 0:
            lazy[name] = variable.load()
        elif variable.chunks is None:
            chunks = _chunks(variable, variable.shape, data.variables.get)
            array = _lazy(_GuardedArray(variable, location), chunks)
            lazy[name] = xr.Variable(variable.dims, array, variable.attrs)
    return data.assign(lazy).drop_encoding()


def _chunks(
    variable: xr.Variable, shape: Sequence[int], find: Callable[[Hashable], xr.Variable | None]
) -> list[int]:
    """Whole horizontal fields, at one level and a few times each. `find` gives coordinates."""
    roles = [role_by_description(dim, find(dim)) for dim in variable.dims]
    stored = variable.encoding.get("preferred_chunks", {})
    chunks = [
        size if role in ("lon", "lat", "x", "y") else min(size, stored.get(dim, 1))
        for dim, size, role in zip(variable.dims, shape, roles, strict=True)
    ]
    # Unknown and time dimensions grow, innermost first, by whole stored chunks.
    for axis in reversed(range(variable.ndim)):
        if roles[axis] in ("time", None):
            block = max(1, variable.dtype.itemsize * int(np.prod(chunks)))
            chunks[axis] = min(chunks[axis] * max(1, _CHUNK_BYTES // block), shape[axis])
    return chunks


def _lazy(array: _GuardedArray | Concatenated, chunks: Sequence[int]) -> dask.array.Array:
    meta = np.empty((0,) * array.ndim, array.dtype)
    return dask.array.from_array(array, chunks=tuple(chunks), name=False, fancy=False, meta=meta)
