"""The last map: the smooth displacement that explains a member's last error.

Every step needs it, on patches and on a GPU too. So it takes a fixed number of local least-squares
steps (Lucas and Kanade, 1981), where the other estimators iterate to convergence.
"""

import torch
from torch import Tensor

from learn_lu.geometry import matrices
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.maps import Map
from learn_lu.geometry.pooling import doubled, halved, padded, running_mean

# For each step: how often the fields are halved, and how often again for the blocks in which the
# change is uniform. Large blocks come first, so a featureless area moves with its surroundings.
_HALVINGS = ((3, 2), (2, 2), (1, 2), (1, 1))
# The weight of the estimate so far, as a fraction of the mean squared slope.
_DAMPING = 0.05


@torch.no_grad()
def last_map(truth: Tensor, error: Tensor, guess: Tensor, layers: Layers) -> Tensor:
    """The d (member, axis, *space), near `guess`, for which (truth − error)(x + d) = truth(x).

    The fields are (member, channel, *space) in comparable units, and all count as scalars.
    """
    vectors = Layers.of_vectors(layers.grid)
    parts = layers.split(truth), layers.split(error), vectors.split(guess)
    return vectors.join([_on_level(*level) for level in zip(layers.grids, *parts, strict=True)])


def _on_level(grid: Grid, truth: Tensor, error: Tensor, d: Tensor) -> Tensor:
    n, forecast = grid.ndim, truth - error
    for blur, window in _HALVINGS:
        moved = Map(d, grid).interpolate(forecast)
        slopes = grid.gradient(moved + truth) * (grid.cell_size / 2)
        terms = torch.cat([slopes, (truth - moved).unsqueeze(2)], 2) * grid.wet
        blocks, shapes = terms.flatten(1, 2), []
        for halving in range(blur + window):
            if halving == blur:
                terms = blocks.unflatten(1, (-1, n + 1))
                blocks = (terms[:, :, :n, None] * terms.unsqueeze(2)).sum(1).flatten(1, 2)
            shapes.append(blocks.shape[2:])
            blocks = halved(blocks)
        sums = running_mean(padded(blocks, 1, grid)).unflatten(1, (n, n + 1))
        usual = matrices.trace(sums[:, :, :n]).mean(grid.dims, keepdim=True)
        sums = sums / usual.clamp(min=1e-12)[:, None, None]
        normal = sums[:, :, :n] + _DAMPING * matrices.identity_like(sums)
        cells = matrices.apply(matrices.adjugate(normal), sums[:, :, n])
        # One linearisation reaches about as far as the fields are blurred.
        cells = (cells / matrices.determinant(normal).unsqueeze(1)).clamp(-(2**blur), 2**blur)
        for shape in reversed(shapes):
            cells = doubled(padded(cells, 1, grid), shape)
        d = d + grid.cell_size * cells
    return d
