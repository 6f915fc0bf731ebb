"""Long maps that cannot fold, by scaling and squaring."""

import torch
from torch import Tensor

from learn_lu.geometry import fused, matrices
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import level_by_level
from learn_lu.geometry.maps import LEAST_VOLUME, Map
from learn_lu.kernels.backend import needs_gradient

#: While |∇d| is below this, det(I + ∇d) is at least 1/4, and that of two such maps 1/16.
LARGEST_STRAIN = 0.7


@level_by_level
def exponential(w: Tensor, grid: Grid, squarings: int) -> Tensor:
    """The displacement of x + w / 2ⁿ composed with itself 2ⁿ times, for n `squarings`.

    No factor folds, because a member's `w` (batch, axis, *space) is first drawn towards a uniform
    one until its largest strain |∇w| is at most 0.7 × 2ⁿ. The fields are then interpolated once.
    """
    grid, steps = grid.like(w), 2**squarings
    d = _evened(w, _first_share(w, steps, grid), grid) / steps
    if not squarings:
        return d
    for _ in range(squarings):
        d = d + Map(d, grid).interpolate(d, rank=1)
    return _evened(d, _unfolding_share(d.detach(), grid), grid)


def _first_share(w: Tensor, steps: int, grid: Grid) -> Tensor:
    if worst := fused.distortion(w, grid):
        share = _safe_share(worst.squared_strain / steps**2)
        # A share of 1 has no gradient.
        if not needs_gradient(w) or (share == 1).all():
            return share
    return _safe_share(_squared_strain(fused.jacobian(w, grid)) / steps**2)


def _squared_strain(jacobian: Tensor) -> Tensor:
    return jacobian.square().sum((1, 2)).flatten(1).amax(1)


def _safe_share(squared_strain: Tensor) -> Tensor:
    return (squared_strain / LARGEST_STRAIN**2).clamp(min=1).rsqrt()


def _unfolding_share(d: Tensor, grid: Grid) -> Tensor:
    """Composing can sharpen a map beyond what the grid resolves. Mostly this is 1."""
    worst = fused.distortion(d, grid)
    if worst and (worst.volume.minimum(worst.trace) > 2 * LEAST_VOLUME).all():
        return torch.ones_like(worst.volume)
    jacobian = fused.jacobian(d, grid)
    best = safe = _safe_share(_squared_strain(jacobian))
    for power in (2 / 3, 1 / 3, 0):
        share = grid.broadcast((safe**power)[:, None])
        deformation = grid.deformation(share * d, share[:, None] * jacobian)
        margin = matrices.determinant(deformation).minimum(matrices.trace(deformation))
        best = torch.where(margin.flatten(1).amin(1) > 2 * LEAST_VOLUME, safe**power, best)
    return best


def _evened(d: Tensor, share: Tensor, grid: Grid) -> Tensor:
    """Each member's `share` of its departure from a uniform displacement."""
    if grid.fuses(d) and not share.requires_grad and (share == 1).all():
        return d
    # A uniform one would cross a wall, and has no direction at a pole or a northern fold.
    free = not grid.closed and not any({"pole", "fold"} & set(axis.ends) for axis in grid.axes)
    uniform = grid.broadcast(grid.mean(d)) if free else 0
    return uniform + grid.broadcast(share[:, None]) * (d - uniform)
