"""A Cartesian grid in one to three dimensions, and the operators that every grid offers."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any, Literal, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.geometry.axis import FACE_AFTER, FACE_BEFORE, Axis, Boundary, reflected_weights
from learn_lu.geometry.levels import Levels
from learn_lu.geometry.matrices import identity_like
from learn_lu.geometry.tripolar import NorthFold
from learn_lu.kernels import backend, faces
from learn_lu.kernels import geometry as kernels
from learn_lu.kernels.dispatch import sweep
from learn_lu.kernels.stencil import HALO, Stencil

T = TypeVar("T")
# Per cell, per length, per length for a component normal to walls, and of a flux per volume.
Difference = Literal["index", "even", "odd", "flux"]


class Grid:
    """Cell-centred fields on a box whose axes are periodic, walled or open, with optional land.

    `axes` and the components of vectors run x, y, z. Arrays run the other way, (..., z, y, x),
    so axis `p` is dimension `-1 - p`. `mask` is True on water. Land may hold any finite value:
    no operator reads it.

    With `levels`, `mask` is True where any level has water. The operators know that mask alone,
    so `Layers` hands them each level with its own.
    """

    north_fold: NorthFold | None = None
    #: Of the sphere that the grid lies on, or None on a plane.
    radius: float | None = None
    levels: Levels | None = None
    #: On a part of the globe: where the harmonics end that smooth the whole globe's maps.
    highest_wavenumber: float | None = None

    def __init__(self, axes: Sequence[Axis], mask: np.ndarray | None = None) -> None:
        self.axes = tuple(axes)
        self.ndim = len(self.axes)
        self.shape = tuple(axis.size for axis in reversed(self.axes))
        self.dims = tuple(range(-self.ndim, 0))
        self.periodic = [axis.periodic for axis in self.axes]
        self.mask = np.ones(self.shape, bool) if mask is None else np.array(mask, bool)
        if self.mask.shape != self.shape:
            raise InputError(f"Expected a mask of shape {self.shape}, got {self.mask.shape}.")
        if not self.mask.any():
            raise InputError("Every cell is land (NaN). Choose a region or a level with data.")
        self.has_land = not self.mask.all()
        self.dtype, self.device = torch.float64, torch.device("cpu")
        self._siblings: dict[Hashable, Any] = {(self.dtype, self.device): self}
        self._plain = dict(vars(self))
        self._cache: dict[Hashable, Any] = {}

    @staticmethod
    def box(
        shape: Sequence[int],
        length: float = 2 * math.pi,
        boundaries: Boundary | Sequence[Boundary] = "periodic",
        mask: np.ndarray | None = None,
    ) -> "Grid":
        """The box [0, length]ⁿ. `shape` is that of the arrays; `boundaries` run x first."""
        kinds = [boundaries] * len(shape) if isinstance(boundaries, str) else boundaries
        axes = [
            Axis(size, length / size, (kind, kind), length / size / 2)
            for size, kind in zip(reversed(shape), kinds, strict=True)
        ]
        return Grid(axes, mask)

    def with_mask(self, mask: np.ndarray) -> "Grid":
        return Grid(self.axes, mask)

    def with_levels(self, levels: Levels | None) -> Self:
        """This grid, whose mask must be the sea that any of the `levels` has."""
        grid = object.__new__(type(self))
        plain: dict[str, Any] = self._plain | {"levels": levels, "_siblings": {}}
        vars(grid).update(plain, _plain=plain, _cache={})
        grid._siblings[grid.dtype, grid.device] = grid
        return grid

    def like(self, tensor: Tensor) -> Self:
        """This grid with its tables in the dtype and on the device of `tensor`."""
        key = (tensor.dtype, tensor.device)
        if key not in self._siblings:
            sibling = object.__new__(type(self))
            vars(sibling).update(self._plain, _plain=self._plain, _cache={})
            sibling.dtype, sibling.device = key
            self._siblings[key] = sibling
        return self._siblings[key]

    def table(self, values: Any) -> Tensor:
        return torch.tensor(np.asarray(values), dtype=self.dtype, device=self.device)

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Keep something that depends on this grid alone for as long as the grid lives."""
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]

    @property
    def spacings(self) -> list[float]:
        """A typical cell's width along each axis, in the units of displacements."""
        return [axis.spacing for axis in self.axes]

    @property
    def cell_size(self) -> float:
        return math.prod(self.spacings) ** (1 / self.ndim)

    @property
    def closed(self) -> bool:
        """Whether there is a wall or a coast."""
        return self.has_land or any("wall" in axis.ends for axis in self.axes)

    @cached_property
    def is_plain_box(self) -> bool:
        """Whether this is a flat rectangle with no land, each axis periodic or between walls."""
        ends = {end for axis in self.axes for end in axis.ends}
        return self.ndim == 2 and not self.has_land and ends <= {"periodic", "wall"}

    @cached_property
    def coordinates(self) -> Tensor:
        """Cell centres, (axis, *space)."""
        mesh = np.meshgrid(*(axis.centres for axis in reversed(self.axes)), indexing="ij")
        return self.table(mesh[::-1])

    @cached_property
    def wet(self) -> Tensor:
        """1 on water and 0 on land."""
        return self.table(self.mask)

    @cached_property
    def face_tables(self) -> tuple[Tensor, Tensor]:
        """Each face's weight (axis, *space) and each cell's, for `kernels.faces.divergence`."""
        return self._face_areas()

    @cached_property
    def open_faces(self) -> Tensor:
        """(axis, *space): whether the face after each cell has water on both sides."""
        return self.face_tables[0] > 0

    @cached_property
    def area(self) -> Tensor:
        """Each cell's length, area or volume; 0 on land."""
        return self.table(self.cell_areas() * self.mask)

    @cached_property
    def weights(self) -> Tensor:
        """Each cell's share of the water."""
        areas = self.cell_areas() * self.mask
        return self.table(areas / areas.sum())

    def mean(self, fields: Tensor) -> Tensor:
        """The area-weighted mean over water."""
        return (fields * self.like(fields).weights).sum(self.dims)

    def broadcast(self, values: Tensor) -> Tensor:
        """Append one unit axis for each dimension of space, the reverse of `mean`."""
        return values[(..., *[None] * self.ndim)]

    def pad(self, fields: Tensor, *, odd: int | None = None, rank: int = 0) -> Tensor:
        """Add HALO ghost cells all round: wrapped, or mirrored at an edge.

        The mirror of a wall across axis `odd` changes the sign. Over a pole or a northern fold,
        so do the components of a tensor of odd `rank`.
        """
        if self.like(fields).fuses(fields) and (ghosts := self.ghosts(odd, rank)) is not None:
            return kernels.pad(partial(self._pad, odd, rank), fields, ghosts)
        return self._pad(odd, rank, fields)

    def ghosts(self, odd: int | None, rank: int) -> Tensor | None:
        """Which cell each ghost cell of `pad` copies, for the C++ kernels."""
        plain = partial(self._pad, odd, rank)
        return self.cached(
            ("ghosts", odd, rank % 2), lambda: kernels.find_ghosts(plain, self.shape)
        )

    def fuses(self, first: Tensor, *others: Tensor) -> bool:
        """Whether the C++ kernels can take these tensors (..., y, x) with this grid's tables."""
        return (
            self.ndim == 2
            and (first.dtype, first.device) == (self.dtype, self.device)
            and backend.runs_natively(first, *others)
            and all(x.shape[-2:] == self.shape for x in (first, *others))
            # They count cells in float32, and index a plane in int32.
            and max(self.shape) < 2**22
            and self.mask.size < 2**30
        )

    def sweep(self, padded: Tensor, offsets: Tensor, carriers: Tensor) -> Tensor:
        """Σ_q padded(x + offsets_q) carriers_q, from water alone: `kernels.interpolation`."""
        wet = None
        if self.has_land:
            wet = self.cached("padded wet", lambda: self.pad(self.wet).floor())
        if self.north_fold is not None:
            offsets = self.north_fold.wrap(offsets)[0]
        return sweep(padded, offsets, carriers, self.periodic, wet)

    def difference(self, fields: Tensor, axis: int, rank: int = 0) -> Tensor:
        """The fourth-order centred change per cell along one axis."""
        return self._differentiate(fields, axis, "index", rank)

    def gradient(self, fields: Tensor, rank: int = 0) -> Tensor:
        """(..., *space) → (..., axis, *space). With a `rank`, fields are (batch, nʳ, *space)."""
        partials = [self._differentiate(fields, p, "even", rank) for p in range(self.ndim)]
        return torch.stack(self._covariant(fields, partials, rank), -1 - self.ndim)

    def jacobian(self, vector: Tensor) -> Tensor:
        """∂_q v^p as (batch, p, q, *space), for a vector that does not cross walls or coasts."""
        if not self.closed:
            return self.gradient(vector, rank=1)
        partials = [self._differentiate(vector, q, "even", 1) for q in range(self.ndim)]
        for q, slopes in enumerate(partials):
            rows = list(slopes.unbind(1))
            rows[q] = self._differentiate(vector[:, q], q, "odd", 1)
            partials[q] = torch.stack(rows, 1)
        return torch.stack(self._covariant(vector, partials, 1), 2)

    def divergence(self, flux: Tensor) -> Tensor:
        """(..., axis, *space) → (..., *space). Its integral vanishes, but for open edges."""
        parts = flux.unbind(-1 - self.ndim)
        terms = [self._differentiate(part, p, "flux", 1) for p, part in enumerate(parts)]
        return sum(terms[1:], terms[0])

    def face_divergence(self, flux: Tensor) -> Tensor:
        """(..., axis, *space) → (..., *space), for a flux through the face after each cell.

        The flux counts in a field's units times the smaller of the two cells. None passes an edge
        or a coast. Unlike `divergence`, this reaches waves of two cells.
        """
        return faces.divergence(flux, *self.like(flux).face_tables)

    def face_slopes(self, fields: Tensor) -> Tensor:
        """(..., *space) → (..., axis, *space): the step across each open face after a cell."""
        grid = self.like(fields)
        is_open = grid.cached("open faces", lambda: grid.open_faces.to(grid.dtype))
        return faces.slopes(fields, is_open, grid.wet)

    def offsets(self, displacement: Tensor) -> Tensor:
        """How many cells a displacement (batch, axis, *space) spans along each axis."""
        return displacement * self.cached(
            "per cell", lambda: self.broadcast(1 / self.table(self.spacings))
        )

    def separations(self, origins: Tensor | slice = slice(None)) -> Tensor:
        """The shortest displacement from some wet cells to every one, as (axis, from, to)."""
        points = self.coordinates[:, self.wet > 0]
        paths = points[:, None] - points[:, origins, None]
        for path, axis in zip(paths, self.axes, strict=True):
            if axis.periodic:
                path -= axis.length * (path / axis.length).round()
        return paths

    def deformation(self, displacement: Tensor, jacobian: Tensor) -> Tensor:
        """F = ∇T, from d and ∇d."""
        return identity_like(jacobian) + jacobian

    def realign(self, components: Tensor, offsets: Tensor, rank: int) -> Tensor:
        """Carry components that were read `offsets` away back to the frame of their own cell."""
        return components

    def _covariant(self, fields: Tensor, partials: list[Tensor], rank: int) -> list[Tensor]:
        return partials

    def cell_areas(self) -> np.ndarray:
        return np.full(self.shape, math.prod(self.spacings))

    def _face_areas(self) -> tuple[Tensor, Tensor]:
        areas = self.cell_areas() * self.mask / self.cell_areas().max()
        shared = [np.minimum(areas, np.roll(areas, -1, -1 - p)) for p in range(self.ndim)]
        for p, axis in enumerate(self.axes):
            if not axis.periodic:
                np.moveaxis(shared[p], -1 - p, 0)[-1] = 0
        return self.table(shared), self.table(self.mask / np.where(self.mask, areas, 1))

    def _pad(self, odd: int | None, rank: int, fields: Tensor) -> Tensor:
        for axis in reversed(range(self.ndim)):
            fields = self._extend(fields, axis, odd == axis, rank)
        return fields

    def _extend(self, fields: Tensor, axis: int, odd: bool, rank: int) -> Tensor:
        before, after = (self._ghosts(fields, axis, end, odd, rank) for end in (0, 1))
        return torch.cat([before, fields, after], -1 - axis)

    def _ghosts(self, fields: Tensor, axis: int, end: int, odd: bool, rank: int) -> Tensor:
        dim, kind = -1 - axis, self.axes[axis].ends[end]
        if kind == "periodic":
            return fields.narrow(dim, 0 if end else -HALO, HALO)
        mirror = fields.narrow(dim, -HALO if end else 0, HALO).flip(dim)
        return -mirror if odd and kind == "wall" else mirror

    def _differentiate(self, fields: Tensor, axis: int, kind: Difference, rank: int) -> Tensor:
        grid = self.like(fields)
        return grid.cached((kind, axis), lambda: grid._stencil(axis, kind))(fields)

    def _stencil(self, axis: int, kind: Difference) -> Stencil:
        weights = (FACE_AFTER - FACE_BEFORE) / (1 if kind == "index" else self.spacings[axis])
        odd = kind in ("odd", "flux")
        folded = reflected_weights(weights, self.mask, -1 - axis, self.axes[axis].ends, odd)
        return Stencil(self.table(folded), -1 - axis)
