"""Open users' files as xarray Datasets."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.axes import find_axes, find_positions, role_of
from learn_lu.reading.backends import Part, as_dataset, open_parts
from learn_lu.reading.cells import located
from learn_lu.reading.coarsening import coarsen_grid
from learn_lu.reading.decoding import decode, is_encoded, merge_expver
from learn_lu.reading.faces import Staggering, on_centres
from learn_lu.reading.grid_files import on_one_grid
from learn_lu.reading.merging import Piece, join_pieces, join_variables, sort_unique
from learn_lu.reading.regions import on_named_grid, select_region
from learn_lu.reading.selection import (
    Level,
    check_names,
    choose,
    choose_levels,
    listing,
    options,
    select_period,
)
from learn_lu.reading.sentinels import fields_without_sentinels
from learn_lu.reading.series import on_valid_time
from learn_lu.reading.sources import Source
from learn_lu.reading.times import format_span
from learn_lu.reading.vectors import FRAME, stated_frame
from learn_lu.reading.vertical import with_thickness

# The rest describe the stored form, and would be wrong after unpacking or cutting.
_KEPT_ATTRIBUTES = ("units", "long_name", "standard_name", FRAME)


def open_data(
    source: Source,
    variables: str | Iterable[str] | None = None,
    *,
    level: Level = None,
    member: int | str | None = None,
    region: Mapping[str, Sequence[float]] | None = None,
    period: Sequence[Any] | None = None,
    coarsen: int = 1,
    storage_options: Mapping[str, Any] | None = None,
    infer_missing: bool = True,
    vectors: str | None = None,
) -> xr.Dataset:
    """Open gridded fields as floats over (time, lat, lon) or (time, y, x). Files stay lazy.

    Times are sorted and unique. Latitudes keep their order and longitudes their convention,
    ascending with no seam inside a box. Land and missing values are NaN. A curvilinear grid is
    over (time, y, x), with `lat`, `lon` and `cell_area` as coordinates. Velocities on the faces of
    a C grid are averaged to the centres.

    Args:
        source: A netCDF, GRIB or Zarr path, a glob, a folder, a Zarr URL, an xarray object, or a
            list of those.
        variables: The names to read. By default, every field that varies in time.
        level: A value of the vertical coordinate, or a list of them. By default all are read.
            Several levels keep their dimension, after `time`, and any `level_thickness`.
        member: A value of the ensemble coordinate, needed where there are several.
        region: Inclusive bounds, as in `{"lat": [20, 60], "lon": [170, -120]}`. Longitude runs
            east from the first bound, in either convention.
        period: The first and last time, inclusive. None leaves an end open.
        coarsen: Widen the cells by this factor, conserving area integrals.
        storage_options: Passed to fsspec for URLs, as in `{"token": "anon"}`.
        infer_missing: Take a value such as −9999 or 0 for missing, with a warning, where it lies
            far from all the field's other values.
        vectors: "grid" or "east_north": which way vectors point on a curvilinear grid, where
            their attributes do not say.
    """
    variables = list(variables) if isinstance(variables, Iterator) else variables
    parts = open_centred(source, variables, storage_options)
    arrays = [gather(parts, name) for name in chosen_names(parts, variables)]
    choices = {"level": level, "member": member, "region": region, "period": period}
    data = assemble(arrays, **choices, coarsen=coarsen, infer_missing=infer_missing)
    data = with_thickness(data, (part.data for part in parts))
    said = (
        {}
        if vectors is None
        else {FRAME: stated_frame("`vectors` (data.vectors)", {FRAME: vectors})}
    )
    return data.assign_attrs(_shared_attributes(parts) | said)


def open_centred(
    source: Source,
    variables: str | Iterable[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> list[Part]:
    """The parts of `source`, with their fields at the centres of one grid's cells."""
    parts = on_one_grid(open_parts(source, storage_options))
    names = None if variables is None else check_names(variables, _all_names(parts))
    return [Part(part.label, _centred(part.data, names)) for part in parts]


def _centred(data: xr.Dataset, names: Sequence[str] | None) -> xr.Dataset:
    """An even grid's faces are an even grid too, so fields that share them can stay there."""
    if find_positions(data) is None:
        chosen = data if names is None else data[[name for name in names if name in data]]
        if Staggering.of(chosen) is None:
            return data
    return on_centres(data, names)


def open_any(source: Source, *, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Open, decode and merge, keeping each dimension's name. A decoded Dataset passes through."""
    if isinstance(source, xr.Dataset | xr.DataArray):
        data = as_dataset(source)
        return located(decode(data, "the data") if is_encoded(data) else data)
    parts = on_one_grid(open_parts(source, storage_options))
    parts = [Part(part.label, merge_expver(part.data)) for part in parts]
    if len(parts) == 1:
        return parts[0].data
    names = dict.fromkeys(name for part in parts for name in part.data.data_vars)
    arrays = [
        join_pieces([Piece(part.label, part.data[name]) for part in parts if name in part.data])
        for name in names
    ]
    return join_variables(arrays).assign_attrs(_shared_attributes(parts))


def sole_level(source: Source, name: str) -> xr.DataArray | None:
    """The level of a variable that has just one, which `open_data` takes without being told."""
    part = next(part for part in open_parts(source) if name in part.data.data_vars)
    level = options(part.data[name], "level")
    return level if level is not None and level.size == 1 and level.name in level.coords else None


def chosen_names(parts: Sequence[Part], variables: str | Iterable[str] | None) -> list[str]:
    """The names asked for, or every field if none are."""
    return field_names(parts) if variables is None else check_names(variables, _all_names(parts))


def field_names(parts: Sequence[Part]) -> list[str]:
    """The variables that are fields in time and space, without masks, bounds and the like."""
    fields: dict[str, bool] = {}
    for part in parts:
        # ROMS's first date, `dstart`, does not make its bathymetry a field in time.
        times = {dim for dim in part.data.dims if role_of(part.data, dim) == "time"}
        for name, array in part.data.data_vars.items():
            if str(name) not in fields:
                varies = not times or bool(times & set(array.dims))
                fields[str(name)] = varies and obstacle_to_reading(array) is None
    if any(fields.values()):
        return [name for name, usable in fields.items() if usable]
    if not fields:
        raise InputError("The data hold no variables. Check `source` (data.path).")
    data = parts[0].data
    find_axes(data)
    largest = max(data.data_vars.values(), key=lambda array: array.size)
    raise InputError(
        f"The data hold no usable field: {largest.name!r} "
        + (obstacle_to_reading(largest) or "does not vary in time. Name it in `variables`.")
    )


def gather(parts: Sequence[Part], name: str) -> xr.DataArray:
    """One variable from all files along sorted valid times, with its levels and members."""
    pieces = []
    for part in parts:
        if name not in part.data.data_vars:
            continue
        array = extract(part, name)
        obstacle = obstacle_to_reading(array)
        series = None if obstacle else on_valid_time(array, part.label)
        if series is None:
            raise InputError(f"{name!r} in {part.label} {obstacle}")
        stray = [
            d for d, n in series.sizes.items() if n == 1 and role_of(series, d) in (None, "lead")
        ]
        series = series.squeeze(stray, drop=True)
        pieces.append(Piece(part.label, sort_unique(Piece(part.label, series), "time")))
    return join_pieces(pieces)


def extract(part: Part, name: str) -> xr.DataArray:
    """One variable of one file with its coordinates, if its grid is of a kind that we read."""
    # Some files do not declare their positions as coordinates.
    positions = [n for n in part.data.data_vars if _is_position(part.data, str(n))]
    array = merge_expver(part.data.set_coords(set(positions) - {name})[[name]])[name]
    find_axes(array)
    return array


def assemble(
    arrays: Sequence[xr.DataArray],
    *,
    level: Any = None,
    member: Any = None,
    region: Any = None,
    period: Any = None,
    coarsen: Any = 1,
    infer_missing: Any = True,
) -> xr.Dataset:
    """Apply the choices of `open_data` to gathered variables."""
    arrays = choose(choose_levels(arrays, level), "member", member)
    fields = [_plain(on_named_grid(array)) for array in arrays]
    if len({field.dims[-2:] for field in fields}) > 1:
        raise InputError(
            f"Of {listing(field.name for field in fields)}, some are on a sphere and some on a "
            "plane. Choose among them with `variables` (data.variables)."
        )
    data = join_variables(fields)
    if not reduce(np.intersect1d, (field["time"].values for field in fields)).size:
        spans = "; ".join(f"{field.name} {format_span(field['time'])}" for field in fields)
        raise InputError(
            f"The variables have no time in common: {spans}. Choose among them with `variables` "
            "(data.variables)."
        )
    if period is not None:
        data = select_period(data, period)
    if region is not None:
        data = select_region(data, region)
    if infer_missing:
        data = fields_without_sentinels(data, fields[0].dims[-2:])
    return coarsen_grid(data, coarsen).drop_encoding()


def _all_names(parts: Sequence[Part]) -> list[str]:
    return list(dict.fromkeys(str(name) for part in parts for name in part.data.data_vars))


def _is_position(data: xr.Dataset, name: str) -> bool:
    return role_of(data, name) in ("lat", "lon") and (
        "lat" in name.lower() or "lon" in name.lower()
    )


def obstacle_to_reading(array: xr.DataArray) -> str | None:
    """Why `array` is not a field in time and two dimensions of space, if it is not."""
    roles = {dim: role_of(array, dim) for dim in array.dims}
    if find_positions(array):
        axes = find_axes(array)
        roles |= {axes.x: "x", axes.y: "y"}
    found = set(roles.values())
    other = "or choose other `variables` (data.variables)."
    if array.dtype.kind not in "fiub":
        return f"holds {array.dtype} values. Convert it to real numbers, {other}"
    if not (found & {"lon", "x"} and found & {"lat", "y"}):
        return (
            f"has the dimensions {array.dims}, without two horizontal ones. Name them lat and lon "
            f"or y and x, {other}"
        )
    carriers = [c for name, c in array.coords.items() if role_of(array, name) == "time"]
    if not carriers and not found & {"time", "lead"}:
        return f"has no time axis among {array.dims}. Name that dimension time, {other}"
    timed = {dim for coord in carriers for dim in coord.dims}
    for dim, role in roles.items():
        counted_lead = role == "lead" and array[dim].dtype.kind != "m" and bool(carriers)
        unknown = (role is None and dim != "expver") or counted_lead
        if unknown and dim not in timed and array.sizes[dim] != 1:
            return f"has the extra dimension {dim!r}. Select one entry of it with xarray, {other}"
    return None


def _plain(array: xr.DataArray) -> xr.DataArray:
    """Native floats, with the attributes that still hold."""
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    plain = array.astype(np.float32 if single else np.float64, copy=False)
    attrs = {key: str(array.attrs[key]) for key in _KEPT_ATTRIBUTES if key in array.attrs}
    if array.attrs.get("GRIB_uvRelativeToGrid") == 1 and find_positions(array):
        attrs.setdefault(FRAME, "grid")
    plain.attrs = {key: value for key, value in attrs.items() if value != "unknown"}
    return plain


def _shared_attributes(parts: Sequence[Part]) -> dict[str, Any]:
    """The global attributes on which all files agree, in types that netCDF and Zarr can hold."""
    shared = {}
    for key, value in parts[0].data.attrs.items():
        plain = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        # netCDF has no booleans, nor lists of lists or of mixed types.
        plain = int(plain) if isinstance(plain, bool) else plain
        if isinstance(plain, list) and set(map(type, plain)) not in ({str}, {int}, {float}):
            continue
        agreed = all(np.array_equal(part.data.attrs.get(key, ()), value) for part in parts[1:])
        if agreed and isinstance(plain, str | int | float | list):
            shared[key] = plain
    return shared
