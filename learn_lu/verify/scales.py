"""Fields split by scale, so that a score can attend to each."""

from collections.abc import Iterable

from torch import Tensor

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.pooling import halved

_MOST_SCALES = 3


def by_scale(
    fields: Tensor, grid: Grid, weights: Tensor | None = None
) -> list[tuple[Tensor, Tensor]]:
    """Bands of `fields` (batch, channel, *space), each with the weights of its cells.

    They are the Laplacians of the block means over 1, 2 and 4 cells a side, without their edges.
    `weights` (*space) take the place of the grid's own.
    """
    bands: list[tuple[Tensor, Tensor]] = []
    weights = (grid.like(fields).weights if weights is None else weights)[None, None]
    while len(bands) < _MOST_SCALES and min(fields.shape[2:]) >= 3:
        bends = [_inner(fields.diff(2, dim), set(grid.dims) - {dim}) for dim in grid.dims]
        bands.append((sum(bends[1:], bends[0]), _inner(weights, grid.dims)[0, 0]))
        fields, weights = halved(fields), halved(weights) * 2**grid.ndim
    return bands


def _inner(fields: Tensor, dims: Iterable[int]) -> Tensor:
    for dim in dims:
        fields = fields.narrow(dim, 1, fields.shape[dim] - 2)
    return fields
