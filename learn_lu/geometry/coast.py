"""What walls and land mean for a map: separate basins, and paths that stop at the shore."""

from functools import cached_property

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, sparse
from torch import Tensor

from learn_lu.geometry.grid import Grid
from learn_lu.kernels import geometry as kernels
from learn_lu.kernels import gpu
from learn_lu.kernels.stencil import HALO

# Hugging a coast, a path advances half a cell a step, so it can follow one for six cells.
_STEPS = 12


class Coast:
    """The basins of a grid, and each cell's distance from land."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        labels = _label_basins(grid)
        self.count = int(labels.max()) + 1
        self.labels = torch.tensor(labels.ravel(), device=grid.device)
        sealed = np.ones(self.count)
        for p, axis in enumerate(grid.axes):
            for index, end in zip((0, -1), axis.ends, strict=True):
                if end == "open":
                    sealed[labels.take(index, -1 - p)] = 0
        self.sealed = grid.table(sealed)

    @staticmethod
    def of(grid: Grid) -> "Coast":
        return grid.cached(Coast, lambda: Coast(grid))

    def integrate(self, fields: Tensor) -> Tensor:
        """(..., *space) → (..., basin), weighted by each cell's share of the water."""
        weighted = (fields * self.grid.weights).flatten(-self.grid.ndim)
        if not self.grid.has_land:
            return weighted.sum(-1, keepdim=True)
        # `index_add` sums in order, which float32 cannot do to round-off.
        totals = weighted.new_zeros(*weighted.shape[:-1], self.count, dtype=torch.float64)
        return totals.index_add(-1, self.labels, weighted.double()).to(fields.dtype)

    def fill(self, values: Tensor) -> Tensor:
        """(..., basin) → something that broadcasts as (..., *space)."""
        if not self.grid.has_land:
            return self.grid.broadcast(values[..., 0])
        return values.index_select(-1, self.labels).unflatten(-1, self.grid.shape)

    def stop(self, offsets: Tensor) -> Tensor:
        """Shorten each path, given in cells, so that it ends before it first meets land."""
        if not self.grid.has_land:
            return offsets
        done = self._travelled(offsets.detach())
        if self.grid.fuses(offsets) and (done == 1).all():
            return offsets
        # A stopped path has a fixed length, so only its direction follows the offsets.
        span = offsets.abs().amax(1, keepdim=True).clamp(min=1e-6)
        return offsets * torch.where(done < 1, done * span.detach() / span, done)

    @cached_property
    def taper(self) -> Tensor:
        """(axis, *space): rises from 0 to 1 over the two cells before a wall or a coast."""
        factors = []
        for p, axis in enumerate(self.grid.axes):
            cell = np.arange(axis.size).reshape(-1, *[1] * p)
            factor = np.ones(self.grid.shape)
            for side, end, room in zip((1, -1), axis.ends, (cell, cell[::-1]), strict=True):
                for distance in (1, 2):
                    land = ~np.roll(self.grid.mask, side * distance, -1 - p)
                    if not axis.periodic:
                        land = np.where(room < distance, end == "wall", land)
                    if end == "fold" and (fold := self.grid.north_fold):
                        land[-distance:] = ~fold.beyond(self.grid.mask, distance)
                    factor = np.where(land, np.minimum(factor, (distance - 0.5) / 2), factor)
            factors.append(factor * self.grid.mask)
        return self.grid.table(factors)

    @cached_property
    def offshore(self) -> Tensor | None:
        """0 where a centred difference would reach land or an open edge, else 1. None if all 1."""
        clear = self.grid.mask
        for p, axis in enumerate(self.grid.axes):
            ends = [end != "open" for end in axis.ends]
            margins = [(HALO, HALO) if q == p else (0, 0) for q in reversed(range(clear.ndim))]
            if axis.periodic:
                wide = np.pad(clear, margins, mode="wrap")
            else:
                wide = np.pad(clear, margins, constant_values=ends)
            if axis.ends[1] == "fold" and (fold := self.grid.north_fold):
                wide[-HALO:] = fold.beyond(clear, HALO)
            clear = sliding_window_view(wide, 2 * HALO + 1, -1 - p).min(-1)
        return None if clear.all() else self.grid.table(clear)

    @cached_property
    def _stride(self) -> Tensor:
        """How many cells a path may advance from each cell without stepping over land."""
        margins = [(size, size) if p else (0, 0) for size, p in self._sizes_and_wraps()]
        mask, fold = self.grid.mask, self.grid.north_fold
        mask = mask if fold is None else fold.extended(mask, len(mask) - 1)
        distance = ndimage.distance_transform_cdt(np.pad(mask, margins, mode="wrap"))
        inner = tuple(
            slice(low, low + n) for (low, _), n in zip(margins, self.grid.shape, strict=True)
        )
        return self.grid.table(np.maximum(distance[inner] - 1, 0.5).ravel())

    def _travelled(self, offsets: Tensor) -> Tensor:
        """The share of each path that lies before the first land."""
        grid = self.grid
        if grid.north_fold is None and offsets.shape[1:-2] == (2,) and grid.fuses(offsets):
            tables = grid.cached("shore", lambda: (self.labels.clone(), self._stride.clone()))
            return kernels.travelled(offsets, (*tables, *grid.shape, *grid.periodic[::-1], _STEPS))
        flat = grid.ndim == 2 and offsets.shape[1:] == (2, *grid.shape)
        if flat and gpu.serves(offsets, self._stride):
            constants = self.labels, self._stride, grid.periodic, grid.north_fold, _STEPS
            return gpu.run("coast", self._followed, [offsets], *constants)
        return self._followed(offsets)

    def _followed(self, offsets: Tensor) -> Tensor:
        path = offsets.nan_to_num(0, 0, 0)
        span = path.abs().amax(1, keepdim=True).clamp(min=1e-6)
        done = torch.zeros_like(span)
        home = here = self._cell_at(path * done)
        for _ in range(_STEPS):
            ahead = (done + self._stride.take(here) / span).clamp(max=1)
            there = self._cell_at(path * ahead)
            free = self.labels.take(there) == self.labels.take(home)
            done, here = torch.where(free, ahead, done), torch.where(free, there, here)
        return done

    def _sizes_and_wraps(self) -> list[tuple[int, bool]]:
        return [(axis.size, axis.periodic) for axis in reversed(self.grid.axes)]

    def _cell_at(self, offsets: Tensor) -> Tensor:
        if self.grid.north_fold is not None:
            offsets = self.grid.north_fold.wrap(offsets)[0]
        flat = torch.zeros((), dtype=torch.long, device=offsets.device)
        for p, (size, wraps) in zip(
            reversed(range(self.grid.ndim)), self._sizes_and_wraps(), strict=True
        ):
            own = torch.arange(size, device=offsets.device).view(-1, *[1] * p)
            cell = own + offsets[:, p : p + 1].round().long()
            flat = flat * size + (cell % size if wraps else cell.clamp(0, size - 1))
        return flat


def _label_basins(grid: Grid) -> np.ndarray:
    """Number the connected bodies of water. All land shares one further number."""
    if not grid.has_land:
        return np.zeros(grid.shape, int)
    labels, count = ndimage.label(grid.mask)
    seams = [
        (labels.take(0, -1 - p).ravel(), labels.take(-1, -1 - p).ravel())
        for p, axis in enumerate(grid.axes)
        if axis.periodic
    ]
    for index, end in zip((0, -1), grid.axes[-1].ends, strict=True):
        if end == "pole":
            seams.append((labels[index], np.full_like(labels[index], labels[index].max())))
    if grid.north_fold is not None:
        seams.append((labels[-1], grid.north_fold.beyond(labels, 1)[0]))
    links = np.concatenate([np.zeros((2, 0), int), *map(np.stack, seams)], 1)
    links = links[:, links.all(0)]
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(count + 1,) * 2)
    return sparse.csgraph.connected_components(graph, directed=False)[1][labels].astype(int)
