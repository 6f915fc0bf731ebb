"""A five-point stencil whose weights vary in space, which is how grids carry their boundaries."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from learn_lu.kernels import backend, gpu, native
from learn_lu.kernels.fusion import fused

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
        space = self.weights.shape[1:]
        if fields.shape[-len(space) :] != space or fields.dtype != self.weights.dtype:
            raise ValueError(
                f"expected {self.weights.dtype} fields ending in {tuple(space)}, "
                f"got {fields.dtype} of shape {tuple(fields.shape)}"
            )
        if gpu.serves(fields, self.weights) and not self.weights.requires_grad:
            return _apply(fields, self.weights, self.transposed, self.dim)
        if fields.is_cuda:
            batch = fields.reshape(-1, *space)
            return _fused(batch, self.dim, self.weights).reshape(fields.shape)
        if self._runs_natively(fields):
            return _apply(fields, self.weights, self.transposed, self.dim)
        return reference(fields, self.weights, self.dim)

    def _runs_natively(self, fields: Tensor) -> bool:
        # Inside torch.compile the reference is better: it fuses with its neighbours.
        return (
            backend.is_plain(fields)
            and not backend.is_transformed()
            and fields.is_cpu
            and self.weights.is_cpu
            and not self.weights.requires_grad
            and fields.shape[self.dim] >= 2 * HALO
            and backend.requested() != "torch"
            and native.builds(fields.dtype)
        )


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


@fused
def _fused(fields: Tensor, dim: int, weights: Tensor) -> Tensor:
    # The weights come after `dim` so that their first axis is not taken for a batch.
    return reference(fields, weights, dim)


def _apply(fields: Tensor, weights: Tensor, transposed: Tensor, dim: int) -> Tensor:
    if fields.requires_grad and torch.is_grad_enabled():
        return _Differentiable.apply(fields, weights, transposed, dim)
    if gpu.serves(fields):
        plain = partial(reference, weights=weights, dim=dim)
        return gpu.run("stencil", plain, [fields], weights, dim)
    if not fields.is_cpu:
        return reference(fields, weights, dim)
    fields = fields.contiguous()
    out = torch.empty_like(fields)
    native.stencil(fields, weights, out, dim)
    return out


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fields: Tensor, weights: Tensor, transposed: Tensor, dim: int) -> Tensor:
        ctx.adjoint = (transposed, weights, dim)
        return _apply(fields, weights, transposed, dim)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        transposed, weights, dim = ctx.adjoint
        if not backend.is_plain(grad) or backend.is_transformed():
            return reference(grad, transposed, dim), None, None, None
        return _apply(grad, transposed, weights, dim), None, None, None
