"""Open each file lazily with the library for its format, and turn failures into messages."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr
import zarr
from netCDF4 import default_fillvals

from learn_lu.errors import InputError
from learn_lu.io.axes import role_of
from learn_lu.io.decoding import decode
from learn_lu.io.netcdf3 import check_complete
from learn_lu.io.sources import Source, expand, format_of, is_url

_CHUNK_BYTES = 16 * 2**20
# Without the cache, what has been read once does not stay in memory.
_UNDECODED: dict[str, Any] = {"decode_cf": False, "cache": False}


@dataclass(frozen=True)
class Part:
    """The decoded content of one file, and its name for messages."""

    label: str
    data: xr.Dataset


def open_parts(source: Source, storage_options: Mapping[str, Any] | None = None) -> list[Part]:
    """Everything that `source` names. Only coordinates are read."""
    parts = []
    for index, item in enumerate(expand(source)):
        if isinstance(item, str):
            parts += [Part(item, data) for data in _open(item, storage_options)]
        else:
            label = f"dataset {index + 1}"
            parts.append(Part(label, decode(as_dataset(item), label)))
    return parts


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """A DataArray becomes one variable, called `field` if it has no name."""
    if isinstance(data, xr.Dataset):
        return data
    return data.to_dataset(name="field" if data.name is None else data.name)


def _open(location: str, storage_options: Mapping[str, Any] | None) -> list[xr.Dataset]:
    try:
        match format_of(location):
            case "Zarr":
                opened = [_open_zarr(location, storage_options)]
            case "GRIB":
                opened = _open_grib(location)
            case name:
                if name == "netCDF3":
                    check_complete(Path(location))
                opened = [_open_netcdf(location)]
        decoded = []
        for raw in opened:
            # Files reopen on demand, so an archive does not exhaust the file handles.
            with raw:
                decoded.append(_chunked(decode(raw, location), location))
    except InputError:
        raise
    except Exception as error:  # Each library has error types of its own.
        raise _unreadable(location, error) from error
    if not any(data.data_vars for data in decoded):
        remedy = (
            "A store on a web server needs consolidated metadata (`zarr.consolidate_metadata`)."
            if is_url(location)
            else "If they are in a group, open it with xarray and pass the Dataset."
        )
        raise InputError(f"{location} holds no variables. {remedy}")
    return decoded


def _unreadable(location: str, error: Exception) -> InputError:
    if isinstance(error, ImportError) and is_url(location):
        remedy = "Install `learn-lu[remote]` for http, gcsfs for gs:// or s3fs for s3://."
    elif is_url(location):
        remedy = "Check the address. A URL must name a Zarr store; download other formats first."
    elif isinstance(error, PermissionError | FileNotFoundError):
        remedy = "Check that it is still there and that you may read it."
    else:
        remedy = "It may be truncated or damaged: download or copy it again."
    return InputError(f"Cannot read {location} ({type(error).__name__}: {error}). {remedy}")


def _open_netcdf(path: str) -> xr.Dataset:
    raw = xr.open_dataset(path, engine="netcdf4", **_UNDECODED)
    for name, variable in raw.variables.items():
        declared = variable.attrs.keys() & {"_FillValue", "missing_value"}
        if variable.dtype.kind == "f" and name not in raw.dims and not declared:
            # Steps that were never written hold 9.97e36, which xarray takes for data.
            fill = default_fillvals[f"f{variable.dtype.itemsize}"]
            variable.attrs["_FillValue"] = variable.dtype.type(fill)
    return raw


def _open_grib(path: str) -> list[xr.Dataset]:
    try:
        import cfgrib
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{path} is GRIB, which needs cfgrib and ecCodes: `pip install 'learn-lu[grib]'`."
        ) from error
    # An index would be a pickle beside the user's file, and by default cfgrib skips bad messages.
    options = {"indexpath": "", "errors": "raise"}
    try:
        return [xr.open_dataset(path, engine="cfgrib", backend_kwargs=options, **_UNDECODED)]
    except cfgrib.DatasetBuildError:
        # The variables differ in their kind of level or step.
        return cfgrib.open_datasets(path, backend_kwargs=options, cache=False)


def _open_zarr(location: str, storage_options: Mapping[str, Any] | None) -> xr.Dataset:
    options = dict(storage_options) if storage_options and is_url(location) else None
    group = zarr.open_group(location, mode="r", storage_options=options)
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
        try:
            return self._variable[key].values
        except MemoryError:
            raise
        except Exception as error:
            raise _unreadable(self._location, error) from error


def _chunked(data: xr.Dataset, location: str) -> xr.Dataset:
    """Dask arrays of whole horizontal fields, at one level and a few times each."""
    roles = {dim: role_of(data, dim) for dim in data.dims}
    lazy = {}
    for name in data.data_vars:
        variable = data.variables[name]
        if variable.dtype.kind not in "fiub" or variable.ndim == 0 or variable.size == 0:
            lazy[name] = variable.load()
            continue
        stored = variable.encoding.get("preferred_chunks", {})
        chunks = {
            dim: size if roles[dim] in ("lon", "lat", "x", "y") else stored.get(dim, 1)
            for dim, size in variable.sizes.items()
        }
        # Unknown and time dimensions grow, innermost first, by whole stored chunks.
        for dim in reversed(variable.dims):
            if roles[dim] in ("time", None):
                block = variable.dtype.itemsize * int(np.prod(list(chunks.values())))
                grown = chunks[dim] * max(1, _CHUNK_BYTES // block)
                chunks[dim] = min(grown, variable.sizes[dim])
        array = dask.array.from_array(
            _GuardedArray(variable, location),
            chunks=tuple(chunks.values()),
            name=False,
            fancy=False,
            meta=np.empty((0,) * variable.ndim, variable.dtype),
        )
        lazy[name] = xr.Variable(variable.dims, array, variable.attrs)
    return data.assign(lazy).drop_encoding()
