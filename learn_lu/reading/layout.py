"""The caller's coordinates ↔ the grid and tensors that the numerics use."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.geometry.axis import Axis
from learn_lu.geometry.curvilinear import Curvilinear
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.sphere import Sphere
from learn_lu.geometry.tensors import NAMED_TYPES, Field, Schema
from learn_lu.reading.axes import CELL_AREA, find_axes
from learn_lu.reading.cells import CELL_SIZES, area_coordinate, located, same_points
from learn_lu.reading.filling import fill_gaps
from learn_lu.reading.model_grids import curvilinear_grid, require_circle, uneven_grid
from learn_lu.reading.spacing import Ordering, order_axis, order_longitudes
from learn_lu.reading.vectors import frame_of, stated_frame
from learn_lu.units import conversion, equivalent, stated

COMPONENTS = ("x", "y", "z")
_KINDS = ("periodic", "wall", "open")
Names = str | Iterable[str] | None


@dataclass(frozen=True)
class Edges:
    """The axes that the user has called periodic, walled or open."""

    periodic: Names = None
    walls: Names = None
    open_edges: Names = None

    def kinds(self, dims: Sequence[str], stored: str | None) -> list[str | None]:
        """For each of `dims`, x first: what was said of it, or else what a file `stored`."""
        known = [{dim, letter} for dim, letter in zip(dims, COMPONENTS, strict=False)]
        for names, more in zip(known, ({"lon", "longitude"}, {"lat", "latitude"}), strict=False):
            names |= more
        kinds: list[str | None] = [None] * len(dims)
        if stored and self.periodic is None and len(stored.split()) == len(dims):
            kinds = [kind if kind in _KINDS else None for kind in stored.split()]
        said = set()
        options = (("periodic", self.periodic), ("wall", self.walls), ("open", self.open_edges))
        for kind, given in options:
            if given is not None and not isinstance(given, Iterable):
                raise InputError(f"Boundaries are lists of axes, as in ('x', 'y'); got {given!r}.")
            for name in [given] if isinstance(given, str) else given or ():
                axis = next((p for p, names in enumerate(known) if name in names), None)
                if axis is None or axis in said:
                    raise InputError(
                        f"{name!r} is given two boundaries, or is none of the axes {list(dims)}. "
                        "Name each axis at most once in `periodic`, `walls` and `open_edges`."
                    )
                said.add(axis)
                kinds[axis] = kind
        return kinds


@dataclass(frozen=True)
class Layout:
    """Inside, every axis ascends and a circle of longitude starts at Greenwich.

    So the same data give the same numbers, in whichever order they were stored. On a curvilinear
    grid, the rows and columns that it repeats are left out, and vectors follow its axes.
    """

    #: The caller's dimensions, in the order of arrays: (z, y, x).
    dims: tuple[str, ...]
    coords: Mapping[Any, xr.Variable]
    orderings: tuple[Ordering, ...]
    grid: Grid
    #: On a curvilinear grid, the caller's vectors that point east and north, and its others.
    east_north: tuple[Field, ...] = ()
    along_grid: tuple[Field, ...] = ()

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
            orderings = _orderings(data, dims, found.spherical)
            grid = _grid_along_axes(data, dims, orderings, kinds, found.spherical)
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

    def with_vectors(self, schema: Schema, fields: Mapping[str, Mapping[str, Any]]) -> "Layout":
        """For `fields` with these attributes, which tell the way that their components point."""
        if not isinstance(self.grid, Curvilinear) or self.grid.metric.is_aligned:
            return self
        frames = {}
        for field in schema.fields:
            name = field.names[0]
            if field.kind.rank:
                frames[field] = frame_of({name: fields[name] for name in field.names})
            elif self.grid.north_fold and stated_frame(name, fields[name]) == "grid":
                raise InputError(
                    f"{name!r} follows an axis of the grid, so it changes sign at the northern "
                    "fold. Give it and its partner one type in `tensors` (data.tensors), as in "
                    "{'u,v': 'vector'}."
                )
        east_north = tuple(field for field in frames if frames[field] == "east_north")
        along_grid = tuple(field for field in frames if frames[field] == "grid")
        return replace(self, east_north=east_north, along_grid=along_grid)

    def with_land(self, land: xr.DataArray) -> "Layout":
        return self.with_mask(~self.arrange(land.transpose(*self.dims).values))

    def with_mask(self, mask: np.ndarray) -> "Layout":
        """`mask` is True on the sea, in the grid's order."""
        return replace(self, grid=self.grid.with_mask(mask))

    def with_land_of(self, *datasets: xr.Dataset) -> "Layout":
        """More land: wherever any variable is NaN throughout."""
        land = xr.DataArray(False)
        for name, array in (item for data in datasets for item in data.data_vars.items()):
            if missing := [dim for dim in self.dims if dim not in array.dims]:
                raise InputError(f"{name!r} does not vary over {missing}, so it cannot be moved.")
            gaps = array.variable.isnull().all([d for d in array.dims if d not in self.dims])
            if gaps.all():
                raise InputError(f"{name!r} is NaN everywhere. Give a field with values.")
            land = land | xr.DataArray(gaps.compute())
        return self.with_more_land(land.transpose(*self.dims).values)

    def with_more_land(self, land: np.ndarray) -> "Layout":
        """`land` is over `dims`, in the caller's order."""
        mask = self.grid.mask & ~self.arrange(land)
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

    def along_axes(self, values: Tensor, names: Sequence[str]) -> Tensor:
        """(..., channel, *space) with the vectors among `names` turned to follow the grid."""
        return self._turned(values, names, Curvilinear.along_axes)

    def for_caller(self, values: Tensor, names: Sequence[str] = ()) -> Tensor:
        """The reverse of `along_axes`, and with any row that the caller has past a northern fold.

        Without `names` the values need no channels, and none is taken for a vector's.
        """
        values, fold = self._turned(values, names, Curvilinear.east_north), self.grid.north_fold
        if fold is None:
            return values
        reversing = {
            name for field in self.along_grid if field.kind.rank % 2 for name in field.names
        }
        signs = values.new_tensor([-1 if name in reversing else 1 for name in names] or 1)
        if names:
            values = fold.merged(values, signs[:, None, None])
        repeated = fold.beyond(values, self.shape[0] - self.grid.shape[0])
        return torch.cat([values, signs[..., None, None] * repeated], -2)

    def next_row(self, values: np.ndarray) -> np.ndarray:
        """The row that would follow the caller's last one, past a northern fold."""
        assert self.grid.north_fold is not None
        rows = 1 + self.shape[0] - self.grid.shape[0]
        beyond = self.grid.north_fold.beyond(self.arrange(values), rows)
        return beyond[..., -1:, self.orderings[1].outward]

    def restore(self, values: Tensor, names: Sequence[str] = ()) -> np.ndarray:
        """(..., *space) in the grid's order → in the caller's, with NaN on land.

        With `names` for the last axis before space, vectors point the caller's way again.
        """
        array = self.for_caller(values.detach().cpu(), names).numpy()
        if self.grid.has_land:
            array = np.where(
                self.for_caller(torch.from_numpy(self.grid.mask)).numpy(), array, np.nan
            )
        for dim, ordering in enumerate(self.orderings, -len(self.dims)):
            array = array if ordering.plain else array.take(ordering.outward, dim)
        return array

    def tensor(self, values: np.ndarray, names: Sequence[str], *, gaps: bool = False) -> Tensor:
        """(..., channel, *space) as a tensor. Land gets each field's mean, which harms no model.

        With `gaps`, what is missing off the land stays NaN, to be `filled`. Else it is refused.
        """
        values = self.arrange(values)
        space, mask = self.grid.dims, self.grid.mask
        known = np.isfinite(values) & mask
        lost = mask.sum() - known.sum(space).reshape(-1, len(names))
        refused = np.where(lost == mask.sum(), lost, 0).sum(0) if gaps else lost.sum(0)
        if refused.any():
            remedy = "Drop the steps that are empty."
            if not gaps:
                remedy = "Drop the steps that have gaps, fill those, or mask the cells throughout."
            raise InputError(
                f"{names[refused.argmax()]!r} has {refused.max():,} NaN or infinite values off "
                f"the land, which is where it is NaN at every time and in every member. {remedy}"
            )
        if self.grid.has_land or lost.any():
            others = np.where(mask, np.nan, values.mean(space, keepdims=True, where=known))
            values = np.where(known, values, others.astype(values.dtype))
        return self.along_axes(torch.from_numpy(np.array(values, order="C")), names)

    def filled(self, values: Tensor) -> Tensor:
        """(..., *space) with its gaps filled smoothly."""
        if not values.isnan().any():
            return values
        return torch.from_numpy(fill_gaps(values.cpu().numpy(), self.grid)).to(values.device)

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
        sizes = dict(batch) | {dim: data.sizes[dim] for dim in self.dims}
        arrays = [data[name].variable.set_dims(sizes).transpose(*sizes).values for name in names]
        stacked = np.stack(arrays, len(batch), dtype=dtype)
        return self.tensor(stacked.reshape(-1, *stacked.shape[len(batch) :]), names, gaps=gaps)

    def dataset(
        self, values: Tensor, names: Sequence[str], batch: Mapping[Hashable, int]
    ) -> xr.Dataset:
        """The reverse of `read`."""
        array = self.restore(values, names)
        fields = {
            name: ((*batch, *self.dims), field.reshape(*batch.values(), *field.shape[1:]))
            for name, field in zip(names, array.swapaxes(0, 1), strict=True)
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
        rows = values.reshape(-1, *values.shape[-3:]).clone()
        for field in [displacement] if tuple(names) == displacement.names else self.east_north:
            if set(field.names) <= set(names):
                channels = [list(names).index(name) for name in field.names]
                rows[:, channels] = turn(self.grid, rows[:, channels], field.kind.rank)
        return rows.view(values.shape)


def _orderings(data: xr.Dataset, dims: Sequence[str], spherical: bool) -> list[Ordering]:
    """x first, and all in its units."""
    if spherical:
        return [order_longitudes(data[dims[0]]), order_axis(data[dims[1]])]
    orderings = [order_axis(data[dim]) for dim in dims]
    units = [stated(data[dim].attrs) for dim in dims]
    for p in range(1, len(dims)):
        change = conversion(units[p], units[0], f"the axis {dims[p]!r}", repr(dims[0]))
        orderings[p] = orderings[p].scaled(change.scale)
    return orderings


def _grid_along_axes(
    data: xr.Dataset,
    dims: Sequence[str],
    orderings: Sequence[Ordering],
    kinds: Sequence[str | None],
    spherical: bool,
) -> Grid:
    if uneven := [dim for dim, o in zip(dims, orderings, strict=True) if o.uneven is not None]:
        if len(dims) != 2:
            raise InputError(
                f"{uneven[0]!r} is unevenly spaced, which only a grid of two dimensions may be. "
                "Interpolate the data to an even grid first."
            )
        return uneven_grid(data, dims, orderings, kinds, spherical)
    if spherical:
        return _sphere(orderings[0], orderings[1], kinds)
    ends: list[Any] = [(kind or "wall",) * 2 for kind in kinds]
    return Grid([Axis(o.size, o.step, e, o.start) for o, e in zip(orderings, ends, strict=True)])


def _sphere(lon: Ordering, lat: Ordering, kinds: Sequence[str | None]) -> Sphere:
    full = abs(lon.size * lon.step - 360) < 0.1 * lon.step + 2 * lon.miss
    last = lat.start + (lat.size - 1) * lat.step
    if min(lat.start + 90, 90 - last) < -0.01 * lat.step:
        raise InputError(
            f"Latitudes run from {lat.start:g} to {last:g}. Give them in degrees north."
        )
    require_circle(kinds, full)
    across: Any = kinds[0] or ("periodic" if full else "open")
    edge = "wall" if kinds[1] == "wall" else "open"
    ends: Any = tuple(
        "pole" if across == "periodic" and gap < 0.9 * lat.step else edge
        for gap in (lat.start + 90, 90 - last)
    )
    east = 2 * math.pi / lon.size if full else math.radians(lon.step)
    return Sphere(
        Axis(lon.size, east, (across, across), math.radians(lon.start)),
        Axis(lat.size, math.radians(lat.step), ends, math.radians(lat.start)),
    )
