"""A five-point stencil whose weights vary in space, which is how grids carry their boundaries."""

import math
from typing import Any

import torch
from torch import Tensor

from learn_lu.kernels import native

HALO = 2


class Stencil:
    """out[i] = Σ_o weights[o + 2][i] f[i + o] for o in −2..2, along `dim`, wrapping at its ends.

    `weights` is (5, *space), `dim` is negative, and fields are (..., *space).
    """

    def __init__(self, weights: Tensor, dim: int) -> None:
        self.dim = dim
        self.weights = weights.contiguous()
        self.transposed = torch.stack(
            [weights[HALO - o].roll(-o, dim) for o in range(-HALO, HALO + 1)]
        )

    def __call__(self, fields: Tensor) -> Tensor:
        if native.serves(fields):
            return _Native.apply(fields, self.weights, self.transposed, self.dim)
        return reference(fields, self.weights, self.dim)


def reference(fields: Tensor, weights: Tensor, dim: int) -> Tensor:
    """The stencil in plain torch, on slices of a padded array so that `torch.compile` fuses it."""
    size = fields.shape[dim]
    padded = torch.cat(
        [fields.narrow(dim, size - HALO, HALO), fields, fields.narrow(dim, 0, HALO)], dim
    )
    out = weights[0] * padded.narrow(dim, 0, size)
    for start in range(1, 2 * HALO + 1):
        out = torch.addcmul(out, weights[start], padded.narrow(dim, start, size))
    return out


class _Native(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fields: Tensor, weights: Tensor, transposed: Tensor, dim: int) -> Tensor:
        space = weights.shape[1:]
        if fields.shape[-len(space) :] != space or fields.dtype != weights.dtype:
            raise ValueError(
                f"expected {weights.dtype} fields ending in {tuple(space)}, "
                f"got {fields.dtype} of shape {tuple(fields.shape)}"
            )
        ctx.adjoint = (transposed, weights, dim)
        fields = fields.contiguous()
        out = torch.empty_like(fields)
        batch, before = fields.numel() // space.numel(), math.prod(space[:dim])
        after = space.numel() // (before * space[dim])
        native.call("stencil", fields, weights, out, batch, before, space[dim], after)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        return _Native.apply(grad, *ctx.adjoint), None, None, None
