"""Whether a vector's components point east and north, or along the axes of its grid."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, Literal

import xarray as xr

from learn_lu.errors import InputError
from learn_lu.geometry.tensors import Schema

#: The attribute by which a user says it, where no standard name does.
FRAME = "vector_frame"
Frame = Literal["grid", "east_north"]
_STANDARD_NAMES: dict[Frame, str] = {
    "grid": r"(^|_)(grid_(east|north)ward|[xy])(_|$)",
    "east_north": r"(east|north)ward",
}


def stated_frame(name: Hashable, attrs: Mapping[Any, Any]) -> Frame | None:
    if FRAME in attrs:
        if attrs[FRAME] not in _STANDARD_NAMES:
            raise InputError(
                f"The {FRAME} of {name!r} must be 'grid' or 'east_north', not {attrs[FRAME]!r}."
            )
        return attrs[FRAME]
    # cfgrib calls every wind eastward or northward, whatever this flag says.
    if attrs.get("GRIB_uvRelativeToGrid") == 1:
        return "grid"
    standard = str(attrs.get("standard_name", ""))
    return next((f for f, words in _STANDARD_NAMES.items() if re.search(words, standard)), None)


def with_stated_frames(data: xr.Dataset, schema: Schema) -> xr.Dataset:
    """The Dataset's own attribute, copied to the components of vectors that state nothing."""
    if FRAME not in data.attrs:
        return data
    names = [name for field in schema.fields if field.kind.rank for name in field.names]
    silent = [n for n in names if n in data and stated_frame(n, data[n].attrs) is None]
    return data.assign({n: data[n].assign_attrs({FRAME: data.attrs[FRAME]}) for n in silent})


def frame_of(components: Mapping[str, Mapping[Any, Any]]) -> Frame:
    """That of one vector, from its components' attributes. It is never guessed."""
    frames = {stated_frame(name, attrs) for name, attrs in components.items()} - {None}
    if len(frames) == 1 and (frame := frames.pop()):
        return frame
    first = next(iter(components))
    raise InputError(
        f"The grid's axes do not run east and north, and the attributes of {list(components)} do "
        f"not agree on which these follow, or do not say. Set `vectors` (data.vectors) when you "
        f"open the data, or the attribute {FRAME} of each, to 'grid' or 'east_north', as in "
        f"data[{first!r}].attrs[{FRAME!r}] = 'grid'."
    )
