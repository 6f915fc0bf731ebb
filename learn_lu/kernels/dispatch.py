"""Pick the back end for `sweep`, which `interpolation` defines."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from learn_lu.kernels import interpolation, native
from learn_lu.kernels.stencil import HALO


def sweep(
    fields: Tensor, offsets: Tensor, carriers: Tensor, periodic: Sequence[bool], wet: Tensor | None
) -> Tensor:
    """Σ_q fields(x + offsets_q) carriers_q, on the fastest back end that takes these tensors."""
    _check(fields, offsets, carriers, len(periodic), wet)
    if len(periodic) == 2 and native.serves(fields):
        return _sweep(fields, offsets, carriers, list(periodic), wet)
    return interpolation.reference(fields, offsets, carriers, periodic, wet)


def _check(
    fields: Tensor, offsets: Tensor, carriers: Tensor, ndim: int, wet: Tensor | None
) -> None:
    """The fast kernels trust these shapes with raw pointers."""
    batch, points, _, *space = offsets.shape
    padded = tuple(size + 2 * HALO for size in space)
    expected = {
        "fields": (fields, (batch, fields.shape[1], *padded)),
        "offsets": (offsets, (batch, points, ndim, *space[-ndim:])),
        "carriers": (carriers, (batch, points, carriers.shape[2], *space)),
        "wet": (wet, padded),
    }
    for name, (tensor, shape) in expected.items():
        if tensor is None:
            continue
        if (tensor.shape, tensor.dtype, tensor.device) != (shape, fields.dtype, fields.device):
            raise ValueError(
                f"expected {name} of shape {shape}, {fields.dtype}, on {fields.device}; "
                f"got {tuple(tensor.shape)}, {tensor.dtype}, on {tensor.device}"
            )


def _sizes(fields: Tensor, carriers: Tensor, periodic: list[bool]) -> list[int]:
    return [*fields.shape[:2], *carriers.shape[1:], *map(int, reversed(periodic))]


def _contiguous(*tensors: Tensor | None) -> list[Tensor | None]:
    return [None if tensor is None else tensor.contiguous() for tensor in tensors]


@torch.library.custom_op("learn_lu::sweep", mutates_args=())
def _sweep(
    fields: Tensor, offsets: Tensor, carriers: Tensor, periodic: list[bool], wet: Tensor | None
) -> Tensor:
    out = _empty_result(fields, offsets, carriers, periodic, wet)
    inputs = _contiguous(fields, offsets, carriers, wet)
    native.call("sweep", *inputs, out, _sizes(fields, carriers, periodic))
    return out


@torch.library.custom_op("learn_lu::sweep_backward", mutates_args=())
def _sweep_backward(
    grad: Tensor,
    fields: Tensor,
    offsets: Tensor,
    carriers: Tensor,
    periodic: list[bool],
    wet: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    grads = _zero_gradients(grad, fields, offsets, carriers, periodic, wet)
    inputs = _contiguous(fields, offsets, carriers, wet, grad)
    native.call("sweep_backward", *inputs, *grads, _sizes(fields, carriers, periodic))
    return grads


def _empty_result(fields: Tensor, offsets: Tensor, carriers: Tensor, *_: Any) -> Tensor:
    return fields.new_empty(*fields.shape[:2], *carriers.shape[2:])


def _zero_gradients(
    grad: Tensor, fields: Tensor, offsets: Tensor, carriers: Tensor, *_: Any
) -> tuple[Tensor, Tensor, Tensor]:
    return (
        grad.new_zeros(fields.shape),
        grad.new_zeros(offsets.shape),
        grad.new_zeros(carriers.shape),
    )


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    fields, offsets, carriers, ctx.periodic, wet = inputs
    ctx.save_for_backward(fields, offsets, carriers, wet)


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    fields, offsets, carriers, wet = ctx.saved_tensors
    return *_sweep_backward(grad, fields, offsets, carriers, ctx.periodic, wet), None, None


_sweep.register_fake(_empty_result)
_sweep_backward.register_fake(_zero_gradients)
_sweep.register_autograd(_backward, setup_context=_remember)
