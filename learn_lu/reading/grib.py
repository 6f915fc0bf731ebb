"""GRIB files, in which one name may stand for fields on several kinds of level or step."""

import warnings
from collections import defaultdict
from collections.abc import Hashable, Sequence

import xarray as xr

from learn_lu.errors import InputError

_KINDS = ("GRIB_typeOfLevel", "GRIB_stepType")


def open_grib(path: str) -> list[xr.Dataset]:
    """One Dataset, or one for each kind of level and step."""
    try:
        import cfgrib
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{path} is GRIB, which needs cfgrib and ecCodes: `pip install 'learn-lu[grib]'`."
        ) from error
    # An index would be a pickle beside the user's file, and by default cfgrib skips bad messages.
    options = {"indexpath": "", "errors": "raise"}
    try:
        whole = xr.open_dataset(
            path, engine="cfgrib", backend_kwargs=options, decode_cf=False, cache=False
        )
    except cfgrib.DatasetBuildError:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            found = cfgrib.open_datasets(path, backend_kwargs=options, cache=False)
        both = any("isobaricInhPa" in data.coords for data in found)
        return [_in_hectopascals(data) if both else data for data in found]
    return [whole]


def told_apart(files: Sequence[tuple[str, xr.Dataset]]) -> list[tuple[str, xr.Dataset]]:
    """Where a file has `t` of two kinds, all files' become `t_surface`, `t_hybrid` and so on."""
    kinds: dict[tuple[str, Hashable, str], set[str]] = defaultdict(set)
    for path, data in files:
        for name, array in data.data_vars.items():
            for key in _KINDS:
                kinds[path, name, key].add(str(array.attrs.get(key)))
    mixed = {(name, key) for (_, name, key), values in kinds.items() if len(values) > 1}

    def full_name(array: xr.DataArray) -> str:
        suffixes = [str(array.attrs.get(key)) for key in _KINDS if (array.name, key) in mixed]
        return "_".join([str(array.name), *suffixes])

    renamed = []
    for path, data in files:
        names = {name: full_name(array) for name, array in data.data_vars.items()}
        result = data.rename_vars({old: new for old, new in names.items() if old != new})
        result.set_close(data.close)
        renamed.append((path, result))
    return renamed


def _in_hectopascals(data: xr.Dataset) -> xr.Dataset:
    """ecCodes gives the pressure levels above 1 hPa an axis of their own."""
    if "isobaricInPa" not in data.coords:
        return data
    data = data.rename(isobaricInPa="isobaricInhPa")
    level = data["isobaricInhPa"]
    for array in data.data_vars.values():
        array.attrs["GRIB_typeOfLevel"] = "isobaricInhPa"
    attrs = level.attrs | {"units": "hPa"}
    return data.assign_coords(isobaricInhPa=(level.dims, level.values / 100, attrs))
