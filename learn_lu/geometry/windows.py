"""Overlapping rectangles of a grid's cells, each of which is a grid with open edges where cut."""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from learn_lu.geometry.axis import Axis
from learn_lu.geometry.curvilinear import Curvilinear
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.levels import grids_with
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.sphere import Sphere

#: In cells. A U-Net's coarsest scale then has two.
SHORTEST_SIDE = 32


@dataclass(frozen=True)
class Span:
    """`size` cells of an `axis` from the `first`, which may wrap round it."""

    axis: Axis
    first: int
    size: int

    @property
    def cells(self) -> np.ndarray:
        return (self.first + np.arange(self.size)) % self.axis.size

    @property
    def cuts(self) -> tuple[bool, bool]:
        """Whether the axis goes on beyond each end."""
        if self.axis.periodic:
            return (self.size < self.axis.size,) * 2
        return self.first > 0, self.first + self.size < self.axis.size

    def as_axis(self) -> Axis:
        axis = self.axis
        low, high = ("open" if cut else end for cut, end in zip(self.cuts, axis.ends, strict=True))
        return Axis(self.size, axis.spacing, (low, high), axis.start + self.first * axis.spacing)

    def inside(self, margin: int) -> np.ndarray:
        """Whether each cell is at least `margin` cells from a cut."""
        low, high = (margin * cut for cut in self.cuts)
        return (np.arange(self.size) >= low) & (np.arange(self.size) < self.size - high)

    def crop(self, values: Tensor, dim: int) -> Tensor:
        beyond = max(0, self.first + self.size - self.axis.size)
        part = values.narrow(dim, self.first, self.size - beyond)
        return torch.cat([part, values.narrow(dim, 0, beyond)], dim) if beyond else part


@dataclass(frozen=True)
class Window:
    y: Span
    x: Span

    @property
    def index(self) -> tuple:
        """For arrays (..., y, x)."""
        return (..., *np.ix_(self.y.cells, self.x.cells))

    def inside(self, margin: int) -> np.ndarray:
        return np.outer(self.y.inside(margin), self.x.inside(margin))

    def crop(self, values: Tensor) -> Tensor:
        return self.x.crop(self.y.crop(values, -2), -1).contiguous()

    def of(self, grid: Grid) -> Grid:
        """This part of `grid`. A level that is all land here gets one cell of water."""
        x, y, mask = self.x.as_axis(), self.y.as_axis(), grid.mask[self.index]
        part: Grid
        if isinstance(grid, Curvilinear):
            arrays = {k: v for k, v in vars(grid.metric).items() if isinstance(v, np.ndarray)}
            metric = replace(grid.metric, **{k: v[self.index] for k, v in arrays.items()})
            part = Curvilinear(metric, [x.ends, y.ends], mask)
        elif isinstance(grid, Sphere):
            part = Sphere(x, y, mask, grid.radius)
        else:
            part = Grid([x, y], mask)
        if grid.levels is not None:
            masks = grid.levels.masks[self.index]
            masks[(~masks.any((1, 2)), *np.argwhere(mask)[0])] = True
            part = part.with_levels(replace(grid.levels, grids=grids_with(part, masks)))
        if "pole" in grid.axes[1].ends and not x.periodic:
            limit = float(basis_of(grid).wavenumber.max())
            part.highest_wavenumber = part._plain["highest_wavenumber"] = limit
        return part.like(grid.wet)


def windows(grid: Grid, side: int, margin: int) -> list[Window]:
    """Windows of about side² cells, which cover a 2-D grid even without their margins.

    A pole or a northern fold joins distant columns, so a window that reaches one has them all.
    """
    x, y = grid.axes
    capped = [end in ("pole", "fold") for end in y.ends]
    height = max(SHORTEST_SIDE, 2 * margin + 8)
    if any(capped) and y.size < 2 * height:
        return [Window(Span(y, 0, y.size), Span(x, 0, x.size))]
    height = min(max(height, side**2 // x.size), y.size)
    caps = [
        Window(Span(y, first, height), Span(x, 0, x.size))
        for first, wanted in zip((0, y.size - height), capped, strict=True)
        if wanted
    ]
    low, high = (height - 2 * margin) * capped[0], y.size - (height - 2 * margin) * capped[1]
    if caps and high - low <= 2 * margin:
        return caps
    if caps:
        low = max(int(capped[0]), min(low, high - SHORTEST_SIDE))
        high = max(high, low + SHORTEST_SIDE)
    rows = _spans(y, low, high, max(side, side**2 // x.size), margin)
    columns = _spans(x, 0, x.size, max(side, side**2 // (high - low)), margin)
    return caps + [Window(*spans) for spans in product(rows, columns)]


def _spans(axis: Axis, low: int, high: int, size: int, margin: int) -> list[Span]:
    if high - low <= size:
        return [Span(axis, low, high - low)]
    stride = size - 2 * margin
    if axis.periodic:
        firsts = np.linspace(0, axis.size, math.ceil(axis.size / stride), endpoint=False)
    else:
        firsts = np.linspace(low, high - size, math.ceil((high - low - size) / stride) + 1)
    return [Span(axis, int(first + 1e-6), size) for first in firsts]
