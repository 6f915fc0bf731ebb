"""Vectors between the caller's directions and the axes of a curvilinear grid."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.tensors import Field, Schema
from learn_lu.reading.vectors import Frame, frame_of, stated_frame


def frames_on(
    grid: Grid, schema: Schema, attributes: Mapping[str, Mapping[str, Any]]
) -> dict[Field, Frame]:
    """The way that each vector or tensor points, from its components' `attributes`."""
    frames = {}
    for field in schema.fields:
        name = field.names[0]
        if field.kind.rank:
            frames[field] = frame_of({name: attributes[name] for name in field.names})
        elif grid.north_fold and stated_frame(name, attributes[name]) == "grid":
            raise InputError(
                f"{name!r} follows an axis of the grid, so it changes sign at the northern "
                "fold. Give it and its partner one type in `tensors` (data.tensors), as in "
                "{'u,v': 'vector'}."
            )
    return frames


def turned(
    values: Tensor,
    names: Sequence[str],
    vectors: Sequence[Field],
    turn: Callable[[Tensor, int], Tensor],
) -> Tensor:
    """(..., channel, y, x) with turn(components, rank) for those `vectors` that `names` hold."""
    rows = values.reshape(-1, *values.shape[-3:]).clone()
    for field in vectors:
        if set(field.names) <= set(names):
            channels = [list(names).index(name) for name in field.names]
            rows[:, channels] = turn(rows[:, channels], field.kind.rank)
    return rows.view(values.shape)


def past_fold(
    values: Tensor, names: Sequence[str], along_grid: Sequence[Field], grid: Grid, rows: int
) -> Tensor:
    """With so many `rows` past any northern fold, where vectors `along_grid` point backwards."""
    if (fold := grid.north_fold) is None:
        return values
    reversing = {name for field in along_grid if field.kind.rank % 2 for name in field.names}
    signs = values.new_tensor([-1 if name in reversing else 1 for name in names] or 1)
    if names:
        values = fold.merged(values, signs[:, None, None])
    return torch.cat([values, signs[..., None, None] * fold.beyond(values, rows)], -2)
