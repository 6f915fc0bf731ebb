"""The basis that suits a grid, and the projection on divergence-free vectors."""

import warnings
from typing import Any

import torch
from torch import Tensor

from learn_lu.errors import NumericalWarning
from learn_lu.geometry.basis import Basis
from learn_lu.geometry.fourier import Fourier
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.harmonics import Harmonics
from learn_lu.geometry.solvers import adjoint, conjugate_gradients
from learn_lu.geometry.sphere import Sphere


def basis_of(grid: Grid) -> Basis:
    """Harmonics for a full circle of longitude, and Fourier modes for any other grid."""
    if isinstance(grid, Sphere) and grid.lon.periodic:
        return grid.cached(Basis, lambda: Harmonics(grid))
    return grid.cached(Basis, lambda: Fourier(grid))


def divergence_free(vectors: Tensor, grid: Grid, iterations: int = 4000) -> tuple[Tensor, Tensor]:
    """The nearest vectors (batch, axis, *space) with no divergence on this grid, and `converged`.

    It solves with the grid's own divergence, so it holds at walls, coasts and poles too.
    """
    return _Projection.apply(vectors, grid.like(vectors), iterations)


class _Projection(torch.autograd.Function):
    """It is its own adjoint under `grid.mean`, so the backward pass keeps no iteration."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, grid: Grid, iterations: int) -> tuple[Tensor, Tensor]:
        ctx.grid, ctx.iterations = grid, iterations
        return _project(vectors, grid, iterations)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor, None, None]:
        weights = ctx.grid.weights
        per_area = grad * ctx.grid.wet / weights.where(weights > 0, 1)
        free, converged = divergence_free(per_area, ctx.grid, ctx.iterations)
        if not converged.all():
            warnings.warn(
                "The projection on divergence-free fields did not converge for a gradient, so "
                "training may be slower. Use float64 or a coarser grid.",
                NumericalWarning,
                stacklevel=2,
            )
        return free * weights, None, None


def _project(vectors: Tensor, grid: Grid, iterations: int) -> tuple[Tensor, Tensor]:
    root = grid.weights.sqrt()
    unroot = grid.wet / root.where(root > 0, 1)

    def divergence(scaled: Tensor) -> Tensor:
        return grid.divergence(scaled * unroot) * (root * grid.cell_size)

    transpose = adjoint(divergence, vectors)
    tolerance = 1e-12 if vectors.dtype == torch.float64 else 1e-5
    scaled = vectors * root
    rhs = divergence(scaled)
    # What is already below round-off has no direction worth following.
    round_off = tolerance * scaled.flatten(1).norm(dim=1) / rhs.flatten(1).norm(dim=1)
    goal = grid.broadcast(round_off.nan_to_num(1).clamp(100 * tolerance, 1))
    pressure, converged = conjugate_gradients(
        lambda p: divergence(transpose(p)), rhs, tolerance=goal, iterations=iterations
    )
    return (scaled - transpose(pressure)) * unroot, converged
