"""Fields split by scale, so that a score can attend to each."""

from torch import Tensor
from torch.nn import functional

from learn_lu.geometry.grid import Grid

_POOLS = {1: functional.avg_pool1d, 2: functional.avg_pool2d, 3: functional.avg_pool3d}
_MOST_SCALES = 3


def by_scale(fields: Tensor, grid: Grid) -> list[tuple[Tensor, Tensor]]:
    """Bands of `fields` (batch, channel, *space), each with the weights of its cells.

    They are the Laplacians of the block means over 1, 2 and 4 cells a side, without their edges.
    """
    bands, pool = [], _POOLS[grid.ndim]
    weights, inner = grid.like(fields).weights[None, None], (..., *[slice(1, -1)] * grid.ndim)
    while len(bands) < _MOST_SCALES and min(fields.shape[2:]) >= 3:
        laplacian = -2 * grid.ndim * fields[inner]
        for dim in grid.dims:
            for shifted in (slice(None, -2), slice(2, None)):
                index = list(inner)
                index[dim] = shifted
                laplacian = laplacian + fields[tuple(index)]
        bands.append((laplacian, weights[inner][0, 0]))
        fields, weights = pool(fields, 2), pool(weights, 2) * 2**grid.ndim
    return bands
