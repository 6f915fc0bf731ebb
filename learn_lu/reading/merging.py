"""Join files that are split by time, level, member or variable."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.axes import role_of
from learn_lu.reading.cells import require_same_places
from learn_lu.reading.converting import in_units
from learn_lu.reading.spacing import rounding_of
from learn_lu.reading.times import calendar_of, format_span, format_time
from learn_lu.units import equivalent, stated

_HORIZONTAL = ("lon", "lat", "x", "y")


@dataclass(frozen=True)
class Piece:
    """One variable as one file holds it."""

    label: str
    array: xr.DataArray


def join_pieces(pieces: Sequence[Piece]) -> xr.DataArray:
    """One variable from all its files. Overlaps are kept once, and must agree."""
    first = pieces[0]
    if len(pieces) == 1:
        return first.array
    units = next(filter(None, (stated(piece.array.attrs) for piece in pieces)), None)
    pieces = [
        replace(p, array=in_units(p.array, units, f"{p.array.name!r} in {p.label}", first.label))
        for p in pieces
    ]
    first = pieces[0]
    pieces = _promote_scalars([first, *(_conform(piece, first) for piece in pieces[1:])])
    first = pieces[0]
    for piece in pieces[1:]:
        if set(piece.array.dims) != set(first.array.dims):
            raise _mismatch(first, piece, f"dimensions {first.array.dims} and {piece.array.dims}")
    shared = set.intersection(*(set(piece.array.coords) for piece in pieces))
    pieces = [
        replace(piece, array=piece.array.drop_vars(set(piece.array.coords) - shared))
        for piece in pieces
    ]
    array = pieces[0].array
    dims = [dim for dim in array.indexes if role_of(array, dim) not in _HORIZONTAL]
    return _join(pieces, sorted(dims, key=lambda dim: role_of(array, dim) == "time")).array


def join_variables(arrays: Sequence[xr.DataArray]) -> xr.Dataset:
    """Variables on one grid. A time that only some of them have is NaN in the others."""
    pieces = [Piece(f"variable {array.name!r}", array) for array in arrays]
    reference = max(pieces, key=lambda piece: piece.array.ndim)
    conformed = [_conform(piece, reference).array for piece in pieces]
    try:
        return xr.merge([array.to_dataset() for array in conformed], join="outer", compat="minimal")
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The variables {[array.name for array in arrays]} do not share their axes ({error}). "
            "Open them apart, or choose among them with `variables` (data.variables)."
        ) from error


def sort_unique(piece: Piece, dim: Hashable, labels: Sequence[str] = ()) -> xr.DataArray:
    """Sort along `dim` and drop repeats, which must agree. `labels` names each entry's file."""
    array = piece.array
    values = array[dim].values
    _, firsts, inverse = np.unique(values, return_index=True, return_inverse=True)
    repeats = np.setdiff1d(np.arange(values.size), firsts)
    # A clash nearly always shows at once, so try one step before reading the whole overlap.
    for batch in (repeats[:1], repeats[1:]):
        if not batch.size:
            continue
        originals = firsts[inverse[batch]]
        differs = _differs(array.isel({dim: batch}), array.isel({dim: originals}), dim)
        if differs.any():
            at = int(differs.argmax())
            files = [labels[i] for i in (originals[at], batch[at])] if labels else [piece.label]
            raise _clash(array.name, files, f" at {dim} {format_time(values[batch[at]])}")
    return array if np.array_equal(firsts, np.arange(values.size)) else array.isel({dim: firsts})


def _join(pieces: Sequence[Piece], dims: Sequence[Hashable]) -> Piece:
    """Concatenate along `dims`, innermost last."""
    first = pieces[0]
    if len(pieces) == 1:
        return first
    if not dims:
        for piece in pieces[1:]:
            if piece.array.sizes != first.array.sizes or _differs(first.array, piece.array, None):
                raise _clash(first.array.name, [first.label, piece.label], "")
        return first
    dim = dims[0]
    if len(dims) > 1:
        groups: dict[tuple[Hashable, ...], list[Piece]] = {}
        for piece in pieces:
            groups.setdefault(tuple(piece.array.indexes[dim]), []).append(piece)
        pieces = [_join(group, dims[1:]) for group in groups.values()]
        if len(pieces) == 1:
            return pieces[0]
    try:
        array = xr.concat(
            [piece.array for piece in pieces],
            dim,
            join="outer",
            coords="minimal",
            compat="override",
        )
    except (ValueError, TypeError) as error:
        raise _mismatch(first, pieces[-1], f"shapes ({error})") from error
    labels = [piece.label for piece in pieces for _ in range(piece.array.sizes[dim])]
    return Piece(first.label, sort_unique(Piece(first.label, array), dim, labels))


def _differs(a: xr.DataArray, b: xr.DataArray, dim: Hashable | None) -> np.ndarray:
    """For each entry along `dim`, whether the fields differ by more than packing explains."""
    left, right = a.variable, b.variable
    others = [other for other in left.dims if other != dim]
    unequal = (left != right) & (left.notnull() | right.notnull())
    if left.dtype.kind == "f" and others:
        # Each file packs its own range into 16 bits.
        finite = left.fillna(0)
        spread = left.fillna(-np.inf).max(others) - left.fillna(np.inf).min(others)
        tolerance = 1e-3 * spread.clip(min=0) + 2e-7 * abs(finite)
        unequal = unequal & ~(abs(left - right) <= tolerance)
    return np.asarray(unequal.any(others).values)


def _promote_scalars(pieces: Sequence[Piece]) -> list[Piece]:
    """Make a dimension of each level, member, lead or time that changes from file to file."""
    arrays = [piece.array for piece in pieces]
    timed = any(role_of(arrays[0], dim) == "time" for dim in arrays[0].dims)
    for name in list(arrays[0].coords):
        role = role_of(arrays[0], name)
        if role not in ("z", "member", "lead", "time"):
            continue
        if role == "time" and timed and name not in arrays[0].dims:
            continue
        if not all(name in a.dims or (name in a.coords and a[name].ndim == 0) for a in arrays):
            continue
        if any(name in a.dims or a[name].values != arrays[0][name].values for a in arrays):
            arrays = [a if name in a.dims else a.expand_dims([name]) for a in arrays]
            timed = timed or role == "time"
    return [replace(piece, array=array) for piece, array in zip(pieces, arrays, strict=True)]


def _conform(piece: Piece, reference: Piece) -> Piece:
    """Give `piece` the names and the horizontal points of `reference`, or say why it differs."""
    array, model = piece.array, reference.array
    if piece is reference:
        return piece
    names = {role_of(model, dim): dim for dim in model.dims}
    for dim in array.dims:
        role = role_of(array, dim)
        if role is None or role not in names:
            continue
        name = dim if dim in model.dims else names[role]
        if name != dim:
            if role == "z" and not _same_units(array[dim], model[name]):
                continue
            array = array.drop_vars([name], errors="ignore").rename({dim: name})
        if role in ("x", "y", "z", "time") and name in array.coords:
            wanted, mine = stated(model[name].attrs), f"{name!r} in {piece.label}"
            axis = in_units(array[name], wanted, mine, reference.label)
            array = array.assign_coords({name: axis.variable})
        if role == "time" and calendar_of(array[name]) != calendar_of(model[name]):
            kinds = [calendar_of(one[name]) or "plain numbers" for one in (model, array)]
            raise _mismatch(reference, piece, "calendars, {} and {}".format(*kinds))
        if role in _HORIZONTAL and not array[name].variable.equals(model[name].variable):
            order = _same_points(array[name].values, model[name].values, role == "lon")
            if order is None:
                spans = [
                    f"{one.sizes[name]} from {format_span(one[name])}" for one in (model, array)
                ]
                raise _mismatch(reference, piece, f"grids: {name} has {spans[0]}, and {spans[1]}")
            array = array.isel({name: order}).assign_coords({name: model[name].variable})
    require_same_places(model, array, reference.label, piece.label)
    return replace(piece, array=array)


def _same_points(values: np.ndarray, wanted: np.ndarray, cyclic: bool) -> np.ndarray | None:
    """The order that turns `values` into `wanted` to within float32 rounding, if there is one."""
    if values.size != wanted.size:
        return None
    values, wanted = values.astype(float), wanted.astype(float)
    spacing = np.median(np.abs(np.diff(wanted))) if wanted.size > 1 else 0.0
    tolerance = max(1e-3 * spacing, min(3e-7 * np.abs(wanted).max(), 0.1 * spacing))
    tolerance += rounding_of(values) + rounding_of(wanted)
    if cyclic:
        values, wanted = (values + 2 * tolerance) % 360, (wanted + 2 * tolerance) % 360
    order = np.argsort(values)[np.argsort(np.argsort(wanted))]
    return order if np.abs(values[order] - wanted).max() <= tolerance else None


def _same_units(first: xr.DataArray, second: xr.DataArray) -> bool:
    units = stated(first.attrs), stated(second.attrs)
    return (units[0] is None) == (units[1] is None) and equivalent(*units)


def _mismatch(a: Piece, b: Piece, what: str) -> InputError:
    return InputError(
        f"{a.label} and {b.label} have different {what}. Leave one out with `source` (data.path) "
        "or `variables` (data.variables), or bring them to the same axes."
    )


def _clash(name: Hashable, files: Iterable[str], where: str) -> InputError:
    return InputError(
        f"{name!r} occurs twice with different values{where}, in "
        f"{' and '.join(dict.fromkeys(files))}. List only the files you mean in `source` "
        "(data.path), or leave the variable out of `variables` (data.variables)."
    )
