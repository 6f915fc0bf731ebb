"""Give a C++ kernel and its backward pass to autograd."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from learn_lu.kernels import backend

Backward = Callable[..., Sequence[Tensor | None]]


def with_gradient(
    forward: Callable[..., Tensor],
    backward: Backward,
    reference: Callable[..., Tensor],
    *inputs: Tensor,
    linear: bool = False,
) -> Tensor:
    """`forward(*inputs)`, with the gradients `backward(grad, *inputs)`, on contiguous tensors.

    `reference` is the same function in plain torch, which gives the second derivatives. A `linear`
    one keeps no inputs, so its gradients are `backward(grad)`.
    """
    inputs = tuple(x.contiguous() for x in inputs)
    if not backend.needs_gradient(*inputs):
        return forward(*inputs)
    return _Differentiable.apply((forward, backward, reference, linear), *inputs)


def plain_backward(
    reference: Callable[..., Tensor], grad: Tensor, inputs: Sequence[Tensor]
) -> Sequence[Tensor]:
    """The gradients of the `inputs`, by running `reference` again."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        leaves = [
            x.view_as(x) if again and x.requires_grad else x.detach().requires_grad_()
            for x in inputs
        ]
        return torch.autograd.grad(
            reference(*leaves), leaves, grad, create_graph=again, materialize_grads=True
        )


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Any, *inputs: Tensor) -> Tensor:
        forward, ctx.kernel, ctx.reference, linear = kernel
        ctx.shapes = [x.shape for x in inputs]
        ctx.save_for_backward(*() if linear else inputs)
        return forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        if torch.is_grad_enabled() or not backend.runs_natively(grad):
            inputs = inputs or [torch.zeros(shape, dtype=grad.dtype) for shape in ctx.shapes]
            return None, *plain_backward(ctx.reference, grad, inputs)
        return None, *ctx.kernel(grad.contiguous(), *(x.contiguous() for x in inputs))
