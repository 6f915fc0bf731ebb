"""The caller's coordinates ↔ the grid and tensors that the numerics use."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.geometry.curvilinear import Curvilinear
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.levels import Levels, grids_with
from learn_lu.geometry.sphere import Sphere
from learn_lu.geometry.tensors import NAMED_TYPES, Field, Schema
from learn_lu.reading import turning
from learn_lu.reading.axes import CELL_AREA, find_axes
from learn_lu.reading.axis_grids import grid_along_axes, orderings_of
from learn_lu.reading.cells import CELL_SIZES, area_coordinate, located, same_points
from learn_lu.reading.edges import COMPONENTS, Edges
from learn_lu.reading.filling import fill_gaps
from learn_lu.reading.model_grids import curvilinear_grid
from learn_lu.reading.spacing import Ordering
from learn_lu.reading.vertical import Vertical
from learn_lu.units import equivalent, stated


@dataclass(frozen=True)
class Layout:
    """Inside, every axis ascends and a circle of longitude starts at Greenwich.

    So the same data give the same numbers, in whichever order they were stored. On a curvilinear
    grid, the rows and columns that it repeats are left out, and vectors follow its axes.

    With levels, the caller's arrays are (..., field, level, *space), in which a surface field lies
    on the level nearest the surface. Tensors have the channels that `Layers` describes.
    """

    #: The caller's dimensions, in the order of arrays: (z, y, x).
    dims: tuple[str, ...]
    coords: Mapping[Any, xr.Variable]
    orderings: tuple[Ordering, ...]
    grid: Grid
    #: On a curvilinear grid, the caller's vectors that point east and north, and its others.
    east_north: tuple[Field, ...] = ()
    along_grid: tuple[Field, ...] = ()
    vertical: Vertical | None = None

    @staticmethod
    def of(data: xr.Dataset, edges: Edges | None = None, ndim: int | None = None) -> "Layout":
        """The layout with no land. Without `ndim`, a plane is 3-D if it has a dimension `z`."""
        data = located(data)
        found = find_axes(data)
        geographic = found.spherical or found.positions is not None
        dims = [dim for dim in (found.x, found.y, found.z) if dim is not None]
        if ndim is None:
            ndim = len(dims) - (found.z is not None and (found.spherical or found.z != "z"))
        if ndim > len(dims) or (geographic and ndim != 2):
            raise InputError(
                f"Expected {ndim} dimensions of space, but found {dims}. A sphere has two; on a "
                "plane, name them x, y and z."
            )
        dims = dims[:ndim]
        stored = data.attrs.get("boundaries")
        if stored and geographic:
            # The coordinates tell this, even after a box has been cut from a globe.
            stored = stored.replace("periodic", "-")
        kinds = (edges or Edges()).kinds(dims, stored)
        grid: Grid
        if found.positions:
            grid, orderings = curvilinear_grid(data, dims, kinds)
        else:
            orderings = orderings_of(data, dims, found.spherical)
            grid = grid_along_axes(data, dims, orderings, kinds, found.spherical)
        coords = {dim: data[dim].variable for dim in data.coords if dim in dims}
        if geographic and isinstance(grid, Curvilinear):
            for name in (*(found.positions or ()), *CELL_SIZES):
                if name in data.coords:
                    variable = data[name].variable
                    attrs = {key: text for key, text in variable.attrs.items() if key != "bounds"}
                    coords[name] = xr.Variable(variable.dims, variable.values, attrs)
            areas = grid.metric.areas.take(orderings[1].outward, 0, mode="clip")
            coords.setdefault(
                CELL_AREA, area_coordinate(dims[::-1], areas[:, orderings[0].outward])
            )
        return Layout(tuple(dims[::-1]), coords, tuple(orderings[::-1]), grid)

    def with_levels(self, data: xr.Dataset, names: Sequence[str]) -> "Layout":
        """For a state of these variables, if some have levels that are no axis of space."""
        vertical = Vertical.of(data, names)
        if vertical is None or vertical.dim in self.dims:
            return self
        layered = {name: vertical.dim in data[name].dims for name in names}
        coords = {**self.coords, **vertical.coords}
        return replace(self, coords=coords)._stacked(vertical, layered)

    def with_fields(self, layered: Mapping[str, bool]) -> "Layout":
        """The same levels for another state, whose fields are on them or at the surface."""
        return self if self.vertical is None else self._stacked(self.vertical, layered)

    def with_order_of(self, other: Vertical | None) -> "Layout":
        """Its levels in the `other`'s order, and with that one's surface. It has no land yet."""
        if self.vertical is None or self.grid.levels is None or other is None:
            return self
        return self._stacked(self.vertical.ordered_like(other), self.grid.levels.fields)

    def on_grid_of(self, other: "Layout", mine: str, theirs: str) -> "Layout":
        """To read from these coordinates for the `other`, with its land, levels and fields."""
        self.require_same(other, mine, theirs)
        if self.vertical is None and other.vertical is None:
            return replace(self, grid=other.grid)
        if self.vertical is None or other.vertical is None:
            having, lacking = (mine, theirs) if other.vertical is None else (theirs, mine)
            levels = self.vertical or other.vertical
            raise InputError(
                f"There are levels in {having} ({levels and levels.describe()}), but not in "
                f"{lacking}. Give both the same levels, or choose one with `level` (data.level)."
            )
        vertical = self.vertical.following(other.vertical, mine, theirs)
        return replace(self, grid=other.grid, vertical=vertical)

    def horizontal(self, grid: Grid | None = None) -> "Layout":
        """Without the levels, on one level's `grid` or else with the sea that any level has."""
        if self.vertical is None:
            return self
        coords = {name: c for name, c in self.coords.items() if name not in self.vertical.coords}
        grid = grid or self.grid.with_levels(None)
        return replace(self, coords=coords, grid=grid, vertical=None)

    def with_vectors(self, schema: Schema, fields: Mapping[str, Mapping[str, Any]]) -> "Layout":
        """For `fields` with these attributes, which tell the way that their components point."""
        for field in schema.fields:
            if len({self.dims_of(name) for name in field.names}) > 1:
                raise InputError(
                    f"Only some of {list(field.names)} have levels, so they are not one "
                    f"{field.kind.name}. Check `tensors` (data.tensors)."
                )
        if not isinstance(self.grid, Curvilinear) or self.grid.metric.is_aligned:
            return self
        frames = turning.frames_on(self.grid, schema, fields)
        east_north = tuple(field for field in frames if frames[field] == "east_north")
        along_grid = tuple(field for field in frames if frames[field] == "grid")
        return replace(self, east_north=east_north, along_grid=along_grid)

    def with_land(self, land: xr.DataArray) -> "Layout":
        return self.with_more_land(land.transpose(*self.sizes).values)

    def with_mask(self, mask: np.ndarray) -> "Layout":
        """`mask` is True on the sea, in the grid's order. Levels may each have their own."""
        if self.vertical is None or self.grid.levels is None:
            return replace(self, grid=self.grid.with_mask(mask))
        masks = np.broadcast_to(mask, self.sea().shape)
        wet = masks.any(self.grid.dims)
        vertical = replace(self.vertical, inward=self.vertical.inward[wet])
        grids = grids_with(self.grid, masks[wet])
        widest = self.grid.with_mask(np.any([grid.mask for grid in grids], 0))
        return replace(self, grid=widest)._stacked(vertical, self.grid.levels.fields, grids)

    def with_land_of(self, *datasets: xr.Dataset) -> "Layout":
        """More land: wherever any variable is NaN throughout."""
        lands = []
        for name, array in (item for data in datasets for item in data.data_vars.items()):
            if missing := [dim for dim in self.dims if dim not in array.dims]:
                raise InputError(f"{name!r} does not vary over {missing}, so it cannot be moved.")
            gaps = array.variable.isnull().all([d for d in array.dims if d not in self.sizes])
            if gaps.all():
                raise InputError(f"{name!r} is NaN everywhere. Give a field with values.")
            lands.append(gaps.transpose(..., *self.dims).values)
        return self.with_more_land(*lands)

    def with_more_land(self, *lands: np.ndarray) -> "Layout":
        """Each is in the caller's order. One without the levels is a surface field's."""
        layout = self
        # The levels go first, since the one nearest the surface may turn out to be all land.
        for ndim in sorted({land.ndim for land in lands}, reverse=True):
            alike = [land for land in lands if land.ndim == ndim]
            layout = layout._with_sea(layout._without(np.any(alike, 0)))
        return layout

    def _without(self, land: np.ndarray) -> np.ndarray:
        sea, land = self.sea(), self.arrange(land)
        if self.vertical is None:
            return sea & ~land
        if land.ndim == sea.ndim:
            return sea & ~land[self.vertical.inward]
        sea = sea.copy()
        sea[self.vertical.surface] &= ~land
        return sea

    def _with_sea(self, mask: np.ndarray) -> "Layout":
        if not mask.any():
            raise InputError(
                "In every cell, one of the fields is NaN throughout. Choose fields that share "
                "some cells (data.variables), or another region or level."
            )
        return self.with_mask(mask)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the caller's arrays, which may repeat a column of the grid."""
        return tuple(len(ordering.outward) for ordering in self.orderings)

    @property
    def sizes(self) -> dict[str, int]:
        """Of the caller's levels, if there are any, and then of `dims`."""
        levels = {} if self.vertical is None else {self.vertical.dim: self.vertical.size}
        return levels | dict(zip(self.dims, self.shape, strict=True))

    def dims_of(self, name: str) -> tuple[str, ...]:
        """A surface field has no levels."""
        layered = self.grid.levels is None or self.grid.levels.fields.get(name, True)
        return tuple(self.sizes) if layered else self.dims

    def sea(self, names: Sequence[str] = ()) -> np.ndarray:
        """In the grid's order. With levels: on each, or in each channel of these `names`."""
        if self.grid.levels is None:
            return self.grid.mask
        return self.layers(names).wet.cpu().numpy() > 0 if names else self.grid.levels.masks

    @property
    def land(self) -> xr.Variable:
        """In the caller's order."""
        land = np.isnan(self._in_order(self.grid.table(self.sea()), self.sea()))
        land = land if self.vertical is None else self.vertical.outward(land, 0, True)
        return xr.Variable(tuple(self.sizes), land)

    def layers(self, names: Sequence[str]) -> Layers:
        return Layers.of(self.grid, names)

    def channels(self, names: Sequence[str], *, dry: bool = False) -> list[tuple[str, int | None]]:
        """The field of each channel, and the caller's index of its level if it has one.

        With `dry`, all the caller's levels are listed, in the caller's order.
        """
        inward: Any = []
        if self.vertical is not None:
            inward = range(self.vertical.size) if dry else self.vertical.inward.tolist()
        each = ((name, inward if self.dims_of(name) != self.dims else [None]) for name in names)
        return [(name, level) for name, levels in each for level in levels]

    def labels(self, names: Sequence[str]) -> list[str]:
        """What tables and figures call each channel."""
        if self.vertical is None:
            return list(names)
        return [self.vertical.label(*channel) for channel in self.channels(names)]

    @property
    def spherical(self) -> bool:
        """Whether the grid lies on the Earth, so that lengths are metres east and north."""
        grid = self.grid
        return (
            bool(grid.metric.radius) if isinstance(grid, Curvilinear) else isinstance(grid, Sphere)
        )

    @property
    def areas(self) -> xr.Variable:
        """Of the caller's cells, land included. They are 0 in the cells that repeat others."""
        areas = np.zeros(self.shape)
        areas[np.ix_(*(ordering.inward for ordering in self.orderings))] = self.grid.cell_areas()
        return xr.Variable(self.dims, areas)

    @property
    def components(self) -> list[str]:
        return list(COMPONENTS[: len(self.dims)])

    @property
    def displacement_names(self) -> list[str]:
        return [f"d{letter}" for letter in self.components]

    @property
    def length_units(self) -> str:
        x = self.coords.get(self.dims[-1])
        return "m" if self.spherical else (x is not None and stated(x.attrs)) or "1"

    @property
    def attrs(self) -> dict[str, str]:
        """What lets a later call recover the boundaries, x first."""
        ends = ([end for end in axis.ends if end != "pole"] for axis in self.grid.axes)
        return {"boundaries": " ".join(kinds[0] if kinds else "pole" for kinds in ends)}

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """(..., *space) in the caller's order → in the grid's."""
        for dim, ordering in enumerate(self.orderings, -len(self.dims)):
            values = values if ordering.plain else values.take(ordering.inward, dim)
        return values

    def as_channels(self, values: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """The caller's array of these fields → (..., channel, *space) in the grid's order."""
        return self.arrange(values if self.vertical is None else values[self._places(names)])

    def along_axes(self, values: Tensor, names: Sequence[str]) -> Tensor:
        """(..., channel, *space) with the vectors among `names` turned to follow the grid."""
        return self._on_each_level(values, names, self._turned, Curvilinear.along_axes)

    def for_caller(self, values: Tensor, names: Sequence[str] = ()) -> Tensor:
        """The reverse of `along_axes`, and with any row that the caller has past a northern fold.

        Without `names` the values need no channels, and none is taken for a vector's.
        """
        return self._on_each_level(values, names, self._for_caller)

    def _for_caller(self, values: Tensor, names: Sequence[str]) -> Tensor:
        values = self._turned(values, names, Curvilinear.east_north)
        rows = self.shape[0] - self.grid.shape[0]
        return turning.past_fold(values, names, self.along_grid, self.grid, rows)

    def next_row(self, values: np.ndarray) -> np.ndarray:
        """The row that would follow the caller's last one, past a northern fold."""
        assert self.grid.north_fold is not None
        rows = 1 + self.shape[0] - self.grid.shape[0]
        beyond = self.grid.north_fold.beyond(self.arrange(values), rows)
        return beyond[..., -1:, self.orderings[1].outward]

    def restore(
        self, values: Tensor, names: Sequence[str] = (), *, turn: bool = True
    ) -> np.ndarray:
        """(..., *space) in the grid's order → in the caller's, with NaN on land.

        With `names` for the channels, those are laid out by level, and if they may `turn`, vectors
        point the caller's way again.
        """
        sea = self.sea(names) if names else self.grid.mask
        array = self._in_order(values, sea, names if turn else ())
        if self.vertical is None or not names:
            return array
        leading = array.shape[: -1 - len(self.dims)]
        whole = np.full((*leading, len(names), *self.sizes.values()), np.nan, array.dtype)
        whole[self._places(names)] = array
        return whole

    def by_field(self, array: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Each field of what `restore` gave, over its own `dims_of`."""
        fields = dict(zip(names, np.moveaxis(array, -1 - len(self.sizes), 0), strict=True))
        if (vertical := self.vertical) is not None:
            surface = vertical.inward[vertical.surface]
            for name in (name for name in names if self.dims_of(name) == self.dims):
                fields[name] = fields[name].take(surface, -len(self.sizes))
        return fields

    def _in_order(self, values: Tensor, sea: np.ndarray, names: Sequence[str] = ()) -> np.ndarray:
        array = self.for_caller(values.detach().cpu(), names).numpy()
        if not sea.all():
            array = np.where(self.for_caller(torch.from_numpy(sea)).numpy(), array, np.nan)
        for dim, ordering in enumerate(self.orderings, -len(self.dims)):
            array = array if ordering.plain else array.take(ordering.outward, dim)
        return array

    def tensor(self, values: np.ndarray, names: Sequence[str], *, gaps: bool = False) -> Tensor:
        """The caller's array as a tensor. Land gets each channel's mean, which harms no model.

        With `gaps`, what is missing off the land stays NaN, to be `filled`. Else it is refused.
        """
        values, labels = self.as_channels(values, names), self.labels(names)
        space, mask = self.grid.dims, self.sea(names)
        known, cells = np.isfinite(values) & mask, mask.sum(space)
        lost = cells - known.sum(space).reshape(-1, len(labels))
        refused = np.where(lost == cells, lost, 0).sum(0) if gaps else lost.sum(0)
        if refused.any():
            remedy = "Drop the steps that are empty."
            if not gaps:
                remedy = "Drop the steps that have gaps, fill those, or mask the cells throughout."
            raise InputError(
                f"{labels[refused.argmax()]!r} has {refused.max():,} NaN or infinite values off "
                f"the land, which is where it is NaN at every time and in every member. {remedy}"
            )
        if not mask.all() or lost.any():
            others = np.where(mask, np.nan, values.mean(space, keepdims=True, where=known))
            values = np.where(known, values, others.astype(values.dtype))
        return self.along_axes(torch.from_numpy(np.array(values, order="C")), names)

    def filled(self, values: Tensor) -> Tensor:
        """States (..., channel, *space) with their gaps filled smoothly."""
        if not values.isnan().any():
            return values
        states = values.cpu().reshape(-1, *values.shape[-1 - len(self.dims) :])
        whole = Layers.of(self.grid).map(
            lambda grid, part: torch.from_numpy(fill_gaps(part.numpy(), grid)), states
        )
        return whole.view(values.shape).to(values.device)

    def read(
        self,
        data: xr.Dataset,
        names: Sequence[str],
        batch: Mapping[Hashable, int],
        dtype: Any,
        *,
        gaps: bool = False,
    ) -> Tensor:
        """The variables as (batch, channel, *space), with the `batch` dimensions flattened."""
        sizes = dict(batch) | {dim: data.sizes.get(dim, size) for dim, size in self.sizes.items()}
        arrays = [data[name].variable.set_dims(sizes).transpose(*sizes).values for name in names]
        stacked = np.stack(arrays, len(batch), dtype=dtype)
        return self.tensor(stacked.reshape(-1, *stacked.shape[len(batch) :]), names, gaps=gaps)

    def dataset(
        self, values: Tensor, names: Sequence[str], batch: Mapping[Hashable, int]
    ) -> xr.Dataset:
        """The reverse of `read`."""
        fields = {
            name: ((*batch, *self.dims_of(name)), field.reshape(*batch.values(), *field.shape[1:]))
            for name, field in self.by_field(self.restore(values, names), names).items()
        }
        return xr.Dataset(fields, self.coords, self.attrs)

    def require_same(self, other: "Layout", mine: str, theirs: str) -> None:
        """Refuse another grid. The order of its coordinates may differ."""
        units = self.length_units, other.length_units
        if self.spherical == other.spherical and "1" not in units and not equivalent(*units):
            raise InputError(
                f"The axes of {mine} are in {units[0]!r}, but those of {theirs} in {units[1]!r}. "
                "Convert the coordinates of one to the other's units."
            )
        alike = self.spherical == other.spherical and len(self.dims) == len(other.dims)
        if not (alike and self._has_points_of(other)):
            raise InputError(
                f"The grid of {mine} ({self.describe()}) does not match that of {theirs} "
                f"({other.describe()}). Interpolate one to the other's coordinates."
            )

    def describe(self) -> str:
        if isinstance(self.grid, Curvilinear):
            lon, lat = np.nanmedian(self.grid.metric.points, (1, 2))
            middle = f", around {math.degrees(lat):.6g}°N {math.degrees(lon):.6g}°E"
            return "{} × {} cells that vary".format(*self.grid.shape) + middle * self.spherical
        return "; ".join(
            f"{dim}: {o.size} points from {o.start:.6g} by {o.step:.6g}"
            for dim, o in zip(self.dims, self.orderings, strict=True)
        )

    def _stacked(
        self, vertical: Vertical, layered: Mapping[str, bool], grids: tuple[Grid, ...] = ()
    ) -> "Layout":
        """Without `grids`, each level keeps the land that it has."""
        values, own = vertical.axis.values[vertical.inward], self.grid.levels
        grids = grids or ((self.grid,) * len(values) if own is None else own.grids)
        levels = Levels(values, grids, vertical.weights, vertical.surface, dict(layered))
        return replace(self, grid=self.grid.with_levels(levels), vertical=vertical)

    def _places(self, names: Sequence[str]) -> tuple[Any, ...]:
        """Where each channel lies in the caller's array."""
        assert self.vertical is not None
        surface = self.vertical.inward[self.vertical.surface]
        levels = [surface if level is None else level for _, level in self.channels(names)]
        fields = self.layers(names).per_channel(range(len(names)))
        return (..., fields, levels, *[slice(None)] * len(self.dims))

    def _on_each_level(
        self, values: Tensor, names: Sequence[str], function: Callable[..., Tensor], *more: Any
    ) -> Tensor:
        """function(values, names, *more), where it needs one channel a field."""
        if not names or self.vertical is None or not isinstance(self.grid, Curvilinear):
            return function(values, names, *more)
        layers, rows = self.layers(names), values.reshape(-1, *values.shape[-3:])
        result = layers.from_levels(function(layers.by_level(rows), names, *more))
        return result.reshape(*values.shape[:-2], *result.shape[-2:])

    def _has_points_of(self, other: "Layout") -> bool:
        if type(self.grid) is not type(other.grid):
            return False
        if isinstance(self.grid, Curvilinear) and isinstance(other.grid, Curvilinear):
            return same_points(self.grid.metric.points, other.grid.metric.points, self.spherical)
        return all(a.matches(b) for a, b in zip(self.orderings, other.orderings, strict=True))

    def _turned(self, values: Tensor, names: Sequence[str], turn: Callable[..., Tensor]) -> Tensor:
        if not names or not isinstance(self.grid, Curvilinear) or self.grid.metric.is_aligned:
            return values
        displacement = Field(tuple(self.displacement_names), NAMED_TYPES["vector"])
        vectors = [displacement] if tuple(names) == displacement.names else self.east_north
        return turning.turned(values, names, vectors, partial(turn, self.grid))
