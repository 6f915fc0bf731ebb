"""Hand a grid's tables to the C++ kernels for maps. The tables come from the grid's own operators.

Each function returns None where its kernel does not serve, and the caller then goes on in torch.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learn_lu.geometry.coast import Coast
from learn_lu.geometry.grid import Difference, Grid
from learn_lu.geometry.sphere import Sphere
from learn_lu.kernels import geometry as kernels
from learn_lu.kernels.geometry import Reference
from learn_lu.kernels.native import Record
from learn_lu.kernels.stencil import HALO


class Distortion(NamedTuple):
    """Each map's largest |∇d|², and its least det F and trace F, with no gradient."""

    squared_strain: Tensor
    volume: Tensor
    trace: Tensor


def distortion(displacement: Tensor, grid: Grid) -> Distortion | None:
    slopes = _slopes_for(displacement, grid)
    return Distortion(*kernels.distortion(displacement, slopes).unbind(1)) if slopes else None


def jacobian(vectors: Tensor, grid: Grid) -> Tensor:
    """`Grid.jacobian`, which this one calls itself where the kernel does not serve."""
    slopes = _slopes_for(vectors, grid)
    return kernels.jacobian(grid.jacobian, vectors, slopes) if slopes else grid.jacobian(vectors)


def compose(
    reference: Reference,
    inputs: tuple[Tensor, Tensor, Tensor],
    repeated: Tensor | None,
    grid: Grid,
    rank: int,
    limits: tuple[float, float],
) -> Tensor | None:
    """`inputs` are the fields, the offsets and where they land. `limits` are NEAR and FAR."""
    fields, offsets, _ = inputs
    fits = fields.ndim == 4 and fields.numel() > 0 and len(fields) == len(offsets)
    fits = fits and grid.north_fold is None
    fits = fits and (repeated is None or repeated.shape == (len(fields),))
    if not fits or not grid.fuses(*inputs):
        return None

    def tables() -> Record | None:
        ghosts = [grid.ghosts(None, rank), grid.ghosts(0, rank), grid.ghosts(1, rank + 1)]
        if any(table is None for table in ghosts):
            return None
        weights = [_weights(grid, axis, "index") for axis in (0, 1)]
        wet = grid.pad(grid.wet).floor() if grid.has_land else None
        offshore = _own(Coast.of(grid).offshore)
        return *ghosts, *weights, wet, offshore, *grid.shape, *grid.periodic[::-1], *limits

    found = grid.cached((compose, rank % 2), tables)
    return None if found is None else kernels.compose(reference, *inputs, repeated, found)


def changed_density(
    reference: Reference, density: Tensor, change: Tensor, grid: Grid, least_share: float
) -> Tensor | None:
    if density.shape != change.shape or not grid.fuses(density, change):
        return None
    record = basins(grid, least_share)
    return kernels.changed_density(reference, density, change, record, grid.mask.size)


def basins(grid: Grid, least_share: float) -> Record:
    """The `Basins` of balance.cpp."""

    def build() -> Record:
        coast = Coast.of(grid)
        tables = grid.wet, grid.weights, coast.sealed, coast.labels if grid.has_land else None
        return *map(_own, tables), grid.mask.size, coast.count, least_share

    return grid.cached((basins, least_share), build)


def _slopes_for(vectors: Tensor, grid: Grid) -> Record | None:
    fits = vectors.shape[1:-2] == (2,) and grid.fuses(vectors)
    return grid.cached(_slopes, lambda: _slopes(grid)) if fits else None


def _slopes(grid: Grid) -> Record | None:
    ghosts = [grid.ghosts(p, 1) for p in (0, 1)]
    if any(table is None for table in ghosts):
        return None
    even = [_weights(grid, q, "even") for q in (0, 1)]
    normal = [_weights(grid, q, "odd") for q in (0, 1)] if grid.closed else even
    # A uniform eastward vector changes only because the axes turn.
    eastward = grid.table(np.multiply.outer([[1, 0]], np.ones(grid.shape)))
    turning = torch.stack(grid._covariant(eastward, [0 * eastward] * 2, 1))[:, 0, 1]
    pole = np.zeros(grid.shape[0])
    if isinstance(grid, Sphere) and grid.lon.periodic:
        pole = grid.on_pole * -np.sin(grid.latitudes) / grid.lon.spacing
    tables = _own(turning) if turning.any() else None, grid.table(pole), _own(grid.wet)
    per_radius = 1 / float(grid.radius) if grid.radius else 0.0
    return *ghosts, normal[0], even[1], even[0], normal[1], *tables, *grid.shape, per_radius


def _weights(grid: Grid, axis: int, kind: Difference) -> Tensor | None:
    """Those of the grid's own rows. Over a pole or a northern fold, a stencil has ghost rows."""
    weights = grid._stencil(axis, kind).weights
    first = HALO if "pole" in grid.axes[axis].ends else 0
    return _own(weights[:, first : first + grid.shape[0]])


def _own(table: Tensor | None) -> Tensor | None:
    return None if table is None else table.clone(memory_format=torch.contiguous_format)
