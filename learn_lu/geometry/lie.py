"""The Lie derivative of every tensor type, and the Itô form of the pullback built from it."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from learn_lu.geometry import matrices
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers, level_by_level
from learn_lu.geometry.tensors import DENSITY, Schema, TensorType, join


def lie_operator(state: Tensor, schema: Schema, grid: Grid) -> Callable[[Tensor], Tensor]:
    """v ↦ L_v θ for a fixed state θ (batch, channel, *space) and v (batch, axis, *space).

    L_v θ = v·∇θ + weight θ div v, minus ∇v on each upper slot, plus ∇vᵀ on each lower slot.
    A density takes the equal form div(θ v), whose total vanishes to round-off.
    """
    blocks = [
        (kind, block, None if kind == DENSITY else grid.gradient(block, kind.rank).unbind(2))
        for kind, block in schema.split(state)
    ]
    has_slots = any(kind.rank for kind, _, _ in blocks)
    has_weight = any(kind.weight and kind != DENSITY for kind, _, _ in blocks)

    def lie(v: Tensor) -> Tensor:
        shear = grid.jacobian(v) if has_slots else v
        expansion = grid.divergence(v).unsqueeze(1) if has_weight else v
        return join(
            [
                grid.divergence(block.unsqueeze(2) * v.unsqueeze(1))
                if slopes is None
                else pointwise_lie(kind, block, slopes, v, shear, expansion)
                for kind, block, slopes in blocks
            ]
        )

    return lie


def pointwise_lie(
    kind: TensorType,
    block: Tensor,
    slopes: Sequence[Tensor],
    v: Tensor,
    shear: Tensor,
    expansion: Tensor,
) -> Tensor:
    """L_v θ from θ, ∇θ, v, ∇v and div v, all given at the same points."""
    components = v.split(1, 1)
    out = slopes[0] * components[0]
    for slope, component in zip(slopes[1:], components[1:], strict=True):
        out = torch.addcmul(out, slope, component)
    if kind.weight:
        out = torch.addcmul(out, block, expansion, value=kind.weight)
    for slot in range(kind.rank):
        matrix = -shear if slot < kind.upper else shear.transpose(1, 2)
        out = out + matrices.apply(matrix, block, slot)
    return out


def lie_derivative(state: Tensor, v: Tensor, schema: Schema, grid: Grid) -> Tensor:
    """L_v θ, the rate at which the pullback along v changes θ. It is N_i for v = e_i."""
    return Layers.of(grid, schema.names).map(
        lambda own, fields, along: lie_operator(fields, schema, own)(along), state, vectors=[v]
    )


@level_by_level
def self_advection(e: Tensor, grid: Grid) -> Tensor:
    """(e_i·∇) e_i for each mode of e (mode, axis, *space). Their sum is the paper's c."""
    return matrices.apply(grid.jacobian(e), e) if len(e) else e


def ito_drift(state: Tensor, a: Tensor, e: Tensor, schema: Schema, grid: Grid) -> Tensor:
    """M = L_{a − c/2} θ + ½ Σ_i L_{e_i} L_{e_i} θ, for a (batch, axis, *space)."""
    lie = lie_operator(state, schema, grid)
    drift = lie(a - self_advection(e, grid).sum(0) / 2)
    for mode in e.split(1) if len(e) else ():
        drift = drift + lie_derivative(lie(mode), mode, schema, grid) / 2
    return drift
