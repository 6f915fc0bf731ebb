"""Which level each channel lies on, so that horizontal operators can work level by level."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, wraps
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.tensors import Schema

T = TypeVar("T")
P = ParamSpec("P")


class Layers:
    """The channels of tensors (batch, channel, ...) on a grid.

    This class is the case with no levels, where a channel is a field and nothing is rearranged.
    """

    #: How many levels there are.
    depth = 1

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    @staticmethod
    def of(grid: Grid, names: Sequence[str] | None = None, *, apart: bool = False) -> "Layers":
        """Those of a state, or of the fields with these `names`.

        Levels with the same land are `split` off together, unless they are to be kept `apart`.
        """
        if grid.levels is None:
            return Layers(grid)
        known = grid.levels.fields
        layered = known.values() if names is None else (known.get(name, True) for name in names)
        return _Stack.on(grid, tuple(layered), apart)

    @staticmethod
    def of_vectors(grid: Grid, *, apart: bool = False) -> "Layers":
        """Those of a displacement."""
        return Layers(grid) if grid.levels is None else _Stack.on(grid, (True,) * grid.ndim, apart)

    @staticmethod
    def of_noise(grid: Grid, vector: bool) -> "Layers":
        """Those of a displacement, or else of a change of state."""
        return Layers.of_vectors(grid) if vector else Layers.of(grid)

    @property
    def grids(self) -> list[Grid]:
        """The horizontal grid of each part that `split` gives."""
        return [self.grid]

    @property
    def wet(self) -> Tensor:
        """1 on water and 0 on land. This and the next two broadcast as (channel, *space)."""
        return self.grid.wet

    @property
    def weights(self) -> Tensor:
        """Each cell's share of its level's water."""
        return self.grid.weights

    @property
    def volumes(self) -> Tensor:
        """Each cell's share of the water on all levels."""
        return self.grid.weights

    def like(self, tensor: Tensor) -> "Layers":
        return Layers(self.grid.like(tensor))

    def mean(self, values: Tensor) -> Tensor:
        """(..., channel, *space) → (..., channel): by area, over each level's own water."""
        return (values * self.like(values).weights).sum(self.grid.dims)

    def by_volume(self, values: Tensor) -> Tensor:
        """(channel, *space) → each channel's share of its field's mean over all levels."""
        return (values * self.like(values).volumes).sum(self.grid.dims)

    def split(self, values: Tensor) -> list[Tensor]:
        """For each of `grids`, (batch × level, field, ...). Every level sees the surface fields."""
        return [values]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """Undo `split`. A surface field is taken from the level nearest the surface."""
        return parts[0]

    def map(
        self, function: Callable[..., Tensor], *values: Tensor, vectors: Sequence[Tensor] = ()
    ) -> Tensor:
        """function(grid, *values, *vectors) on each level. It returns channels like `values`."""
        return function(self.grid, *values, *vectors)

    def by_level(self, values: Tensor) -> Tensor:
        """(batch, channel, ...) → (batch, level, field, ...), as `split` does."""
        return values.unsqueeze(1)

    def from_levels(self, values: Tensor) -> Tensor:
        """The reverse of `by_level`."""
        return values.squeeze(1)

    def per_channel(self, values: Sequence[T]) -> list[T]:
        """From one value a field."""
        return list(values)

    def channels(self, fields: Sequence[int]) -> list[int]:
        """Those of some fields, in their order."""
        return list(fields)

    def select(self, fields: Sequence[int] | None) -> "Layers":
        """Those of some fields alone. None keeps them all."""
        return self

    def extended(self, values: Tensor) -> Tensor:
        """With the nearest water's values on land that other levels do not share.

        A network reads all levels on one grid, and must not see what such land happens to hold.
        """
        return values

    def levels(self, schema: Schema) -> Iterator[tuple[Grid, Schema, list[int]]]:
        """Each level's grid, the fields that it has, and their channels."""
        yield self.grid, schema, list(range(len(schema.names)))


class _Stack(Layers):
    def __init__(self, grid: Grid, layered: tuple[bool, ...], apart: bool) -> None:
        assert grid.levels is not None
        self.grid, self.depth = grid, len(grid.levels)
        self._levels, self._layered, self._apart = grid.levels, layered, apart
        sizes = np.where(layered, self.depth, 1)
        # The channel of each (level, field), and the field and the level of each channel.
        self._table = np.cumsum(sizes) - sizes + np.outer(np.arange(self.depth), layered)
        self._field = np.repeat(np.arange(len(layered)), sizes)
        own = np.arange(len(self._field)) - self._table[0, self._field]
        self._level = np.where(np.array(layered)[self._field], own, grid.levels.surface)

        groups: dict[int, list[int]] = {}
        for level, own_grid in enumerate(grid.levels.grids):
            groups.setdefault(level if apart else id(own_grid), []).append(level)
        self._groups = list(groups.values())
        order = np.concatenate(self._groups)
        self._to_parts, self._from_parts, self._to_levels, self._from_levels = (
            torch.tensor(index.ravel(), device=grid.device)
            for index in (
                self._table[order],
                np.argsort(order)[self._level] * len(layered) + self._field,
                self._table,
                self._level * len(layered) + self._field,
            )
        )

    @staticmethod
    def on(grid: Grid, layered: tuple[bool, ...], apart: bool) -> "_Stack":
        return grid.cached((_Stack, layered, apart), lambda: _Stack(grid, layered, apart))

    @cached_property
    def grids(self) -> list[Grid]:
        return [self._levels.grids[group[0]].like(self.grid.wet) for group in self._groups]

    @cached_property
    def wet(self) -> Tensor:
        return self.grid.table(self._levels.masks[self._level])

    @cached_property
    def weights(self) -> Tensor:
        areas = self._areas()
        return self.grid.table((areas / areas.sum(self.grid.dims, keepdims=True))[self._level])

    @cached_property
    def volumes(self) -> Tensor:
        volumes = (self._areas().T * self._levels.thickness).T
        shares = (volumes / volumes.sum())[self._level]
        # The level nearest the surface is often very thin, so a surface field gets an average one.
        for channel in self._table[0, np.logical_not(self._layered)]:
            shares[channel] /= self.depth * shares[channel].sum()
        return self.grid.table(shares)

    def like(self, tensor: Tensor) -> "_Stack":
        return _Stack.on(self.grid.like(tensor), self._layered, self._apart)

    def split(self, values: Tensor) -> list[Tensor]:
        ordered = self._gathered(values, self.like(values)._to_parts)
        return [part.flatten(0, 1) for part in ordered.split(list(map(len, self._groups)), 1)]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        rows = len(parts[0]) // len(self._groups[0])
        blocks = [
            part.unflatten(0, (rows, len(group))).flatten(1, 2)
            for part, group in zip(parts, self._groups, strict=True)
        ]
        whole = blocks[0] if len(blocks) == 1 else torch.cat(blocks, 1)
        return whole.index_select(1, self.like(whole)._from_parts)

    def map(
        self, function: Callable[..., Tensor], *values: Tensor, vectors: Sequence[Tensor] = ()
    ) -> Tensor:
        of_vectors = Layers.of_vectors(self.grid, apart=self._apart)
        parts = [*map(self.split, values), *map(of_vectors.split, vectors)]
        each = zip(self.like(values[0]).grids, *parts, strict=True)
        return self.join([function(*arguments) for arguments in each])

    def by_level(self, values: Tensor) -> Tensor:
        return self._gathered(values, self.like(values)._to_levels)

    def from_levels(self, values: Tensor) -> Tensor:
        return values.flatten(1, 2).index_select(1, self.like(values)._from_levels)

    def per_channel(self, values: Sequence[T]) -> list[T]:
        return [values[field] for field in self._field.tolist()]

    def channels(self, fields: Sequence[int]) -> list[int]:
        return [int(c) for field in fields for c in np.flatnonzero(self._field == field)]

    def select(self, fields: Sequence[int] | None) -> Layers:
        if fields is None:
            return self
        return _Stack.on(self.grid, tuple(self._layered[field] for field in fields), self._apart)

    def extended(self, values: Tensor) -> Tensor:
        if (nearest := self.like(values)._nearest_water) is None:
            return values
        return values.flatten(-1 - self.grid.ndim).index_select(-1, nearest).view(values.shape)

    def levels(self, schema: Schema) -> Iterator[tuple[Grid, Schema, list[int]]]:
        layered = dict(zip(schema.names, self._layered, strict=True))
        below = Schema(tuple(field for field in schema.fields if layered[field.names[0]]))
        for level, grid in enumerate(self._levels.grids):
            own = schema if level == self._levels.surface else below
            yield grid.like(self.grid.wet), own, np.flatnonzero(self._level == level).tolist()

    @cached_property
    def _nearest_water(self) -> Tensor | None:
        masks, shape = self._levels.masks, self.grid.shape
        if (masks == self.grid.mask).all():
            return None
        found = (ndimage.distance_transform_edt(~mask, None, False, True) for mask in masks)
        cells = np.stack([np.ravel_multi_index(tuple(index), shape).ravel() for index in found])
        offsets = np.arange(len(self._level))[:, None] * self.grid.mask.size
        return torch.tensor((cells[self._level] + offsets).ravel(), device=self.grid.device)

    def _areas(self) -> np.ndarray:
        return self.grid.cell_areas() * self._levels.masks

    def _gathered(self, values: Tensor, index: Tensor) -> Tensor:
        if values.shape[1] != len(self._field):
            raise InputError(
                f"Expected {len(self._field)} channels, one for each field and each of its "
                f"{self.depth} levels; got {values.shape[1]}."
            )
        return values.index_select(1, index).unflatten(1, self._table.shape)


def level_by_level(
    function: Callable[Concatenate[Tensor, Grid, P], Tensor],
) -> Callable[Concatenate[Tensor, Grid, P], Tensor]:
    """Let a function from vectors (batch, axis, *space) to vectors take a grid with levels."""

    @wraps(function)
    def on_levels(vectors: Tensor, grid: Grid, /, *args: P.args, **kwargs: P.kwargs) -> Tensor:
        layers = Layers.of_vectors(grid)
        return layers.map(lambda own, part: function(part, own, *args, **kwargs), vectors)

    return on_levels
