"""Models that spread one grid over files: a static file, or one file for each kind of point."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.axes import find_dim, find_positions, role_of
from learn_lu.reading.backends import Part
from learn_lu.reading.cells import STATIC, located, points_of, same_points, varying_dims
from learn_lu.reading.faces import SHIFT, offsets_between
from learn_lu.reading.merging import Piece, join_pieces
from learn_lu.reading.times import calendar_of

_POINTS = {(0.5, 0.0): "u", (0.0, 0.5): "v", (0.5, 0.5): "f"}


def on_one_grid(parts: Sequence[Part]) -> list[Part]:
    """Each part with its grid as coordinates. NEMO's T, U and V files become one part."""
    parts = [Part(part.label, located(_dated(part.data))) for part in _sharing_static(parts)]
    if len(parts) == 1 or not all(find_positions(part.data) for part in parts):
        return parts
    groups: list[tuple[np.ndarray, list[Part]]] = []
    for part in parts:
        points = points_of(part.data)
        if (group := next((g for p, g in groups if same_points(p, points)), None)) is None:
            groups.append((points, group := []))
        group.append(part)
    for centres, main in groups if len(groups) > 1 else ():
        others = [(offsets_between(centres, p), group) for p, group in groups if group is not main]
        if all(offsets in _POINTS for offsets, _ in others):
            data = _joined(main)
            faces = [
                _on_faces(_joined(group), offsets, data) for offsets, group in others if offsets
            ]
            merged = xr.merge([data, *faces], join="outer", compat="override")
            return [Part(main[0].label, merged)]
    return parts


def _dated(data: xr.Dataset) -> xr.Dataset:
    """Some of NEMO's files all count their steps from 0, and keep their dates beside that."""
    dates = data.coords.get("time_centered")
    if dates is None or dates.dims != ("time_counter",) or calendar_of(data["time_counter"]):
        return data
    return data.assign_coords(time_counter=dates.variable)


def _sharing_static(parts: Sequence[Part]) -> Sequence[Part]:
    """A file of the grid alone gives what it knows to the others, and is then left out."""
    static: dict[Hashable, xr.Variable] = {}
    for data in (part.data for part in parts if len(parts) > 1):
        for name in STATIC & data.variables.keys() - static.keys():
            variable = data[name].variable
            static[name] = variable.isel(dict.fromkeys(variable.dims[:-2], 0))
    if not static:
        return parts
    shared, dated = [], [any(map(calendar_of, part.data.coords.values())) for part in parts]
    for part, has_dates in zip(parts, dated, strict=True):
        if any(dated) and not has_dates and static.keys() & part.data.variables.keys():
            continue
        sizes = part.data.sizes.items()
        lent = {n: v for n, v in static.items() if n not in part.data and v.sizes.items() <= sizes}
        shared.append(Part(part.label, part.data.assign_coords(lent)) if lent else part)
    return shared


def _joined(parts: Sequence[Part]) -> xr.Dataset:
    """The fields of files that hold the same points."""
    dims, pieces = set(varying_dims(parts[0].data) or ()), {}  # type: ignore[var-annotated]
    for part in parts:
        for name, array in part.data.data_vars.items():
            if dims <= set(array.dims) and any(role_of(array, d) == "time" for d in array.dims):
                pieces.setdefault(name, []).append(Piece(part.label, array))
    if not pieces:
        raise InputError(f"{parts[0].label} holds no field in time. Leave it out of `source`.")
    arrays = [join_pieces(found) for found in pieces.values()]
    return xr.merge(arrays, join="outer", compat="override").assign_attrs(parts[0].data.attrs)


def _on_faces(data: xr.Dataset, offsets: tuple[float, float], centres: xr.Dataset) -> xr.Dataset:
    """With dimensions of its own where it lies off the `centres`, and with their levels."""
    own, theirs = (varying_dims(one) or () for one in (data, centres))
    data = data.drop_vars([name for name, c in data.coords.items() if set(c.dims) & set(own)])
    names, marks = {}, {}
    for dim, centre, shift, letter in zip(own, theirs, offsets[::-1], "YX", strict=True):
        names[dim] = f"{centre}_{_POINTS[offsets]}" if shift else centre
        if shift:
            attrs = {"axis": letter, SHIFT: shift}
            marks[names[dim]] = (names[dim], np.arange(data.sizes[dim]) + shift, attrs)
    if (level := find_dim(data, "z")) is not None:
        alike = (d for d in centres.dims if role_of(centres, d) == "z")
        names[level] = next(
            (str(d) for d in alike if np.array_equal(centres[d], data[level])), level
        )
    return data.rename({old: new for old, new in names.items() if old != new}).assign_coords(marks)
