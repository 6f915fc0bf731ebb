"""Pick the back end for `sweep`, which `interpolation` defines."""

import contextlib
from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from learn_lu.kernels import backend, gpu, interpolation, native
from learn_lu.kernels.gradient import plain_backward
from learn_lu.kernels.stencil import HALO


def sweep(
    fields: Tensor, offsets: Tensor, carriers: Tensor, periodic: Sequence[bool], wet: Tensor | None
) -> Tensor:
    """Σ_q fields(x + offsets_q) carriers_q, on the fastest back end that takes these tensors."""
    _check(fields, offsets, carriers, len(periodic), wet)
    name = backend.choose(fields.device, fields.dtype) if _fits_kernels(fields) else "torch"
    if name == "torch" or backend.is_transformed():
        return interpolation.reference(fields, offsets, carriers, periodic, wet)
    # Made contiguous here, so that the backward pass does not copy them again.
    fields, offsets, carriers = fields.contiguous(), offsets.contiguous(), carriers.contiguous()
    inputs = (fields, offsets, carriers, [bool(flag) for flag in periodic], wet)
    if not all(backend.is_plain(tensor) for tensor in inputs[:3]):
        return sweep_op(*inputs)
    # On a small batch, going through the custom op costs more than the kernel.
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs[:3]):
        return _Direct.apply(*inputs)
    return _forward(*inputs)


def _fits_kernels(fields: Tensor) -> bool:
    """The kernels are two-dimensional. They count cells in float32 and index a plane in int32."""
    if fields.ndim != 4:
        return False
    height, width = fields.shape[2:]
    return max(height, width) < 2**22 and height * width < 2**31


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


def _kernels(fields: Tensor) -> ModuleType:
    name = backend.choose(fields.device, fields.dtype)
    if name == "triton":
        from learn_lu.kernels.cuda import sweep as kernels

        return kernels
    if name == "torch":
        raise RuntimeError(f"no sweep kernel serves {fields.dtype} on {fields.device}")
    return native


def _contiguous(*tensors: Tensor | None) -> list[Tensor | None]:
    return [None if tensor is None else tensor.contiguous() for tensor in tensors]


def _forward(
    fields: Tensor, offsets: Tensor, carriers: Tensor, periodic: list[bool], wet: Tensor | None
) -> Tensor:
    out = _empty_result(fields, offsets, carriers)
    try:
        _kernels(fields).sweep(*_contiguous(fields, offsets, carriers, wet), out, periodic)
    except gpu.BuildFailure:
        out.copy_(interpolation.reference(fields, offsets, carriers, periodic, wet))
    return out


def _gradients(
    grad: Tensor,
    fields: Tensor,
    offsets: Tensor,
    carriers: Tensor,
    periodic: list[bool],
    wet: Tensor | None,
    scatter: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Without `scatter` the fields' gradient, which is the dearest, comes back empty."""
    grads = _empty_gradients(grad, fields, offsets, carriers, periodic, wet, scatter)
    inputs = _contiguous(fields, offsets, carriers, wet, grad)
    _kernels(fields).sweep_backward(*inputs, (grads[0] if scatter else None, *grads[1:]), periodic)
    return grads


def _empty_result(fields: Tensor, offsets: Tensor, carriers: Tensor, *_: Any) -> Tensor:
    return fields.new_empty((*fields.shape[:2], *carriers.shape[2:]))


def _empty_gradients(
    grad: Tensor,
    fields: Tensor,
    offsets: Tensor,
    carriers: Tensor,
    periodic: list[bool],
    wet: Tensor | None,
    scatter: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    empty = fields.new_empty
    return empty(fields.shape if scatter else (0,)), empty(offsets.shape), empty(carriers.shape)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor | None = None) -> None:
    fields, offsets, carriers, ctx.periodic, wet = inputs
    ctx.save_for_backward(fields, offsets, carriers, wet)


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    fields, offsets, carriers, wet = ctx.saved_tensors
    scatter = ctx.needs_input_grad[0]
    # The kernels have no second derivatives, and on a GPU their scatter adds in no fixed order.
    needs_order = scatter and grad.is_cuda and torch.are_deterministic_algorithms_enabled()
    if not (torch.is_grad_enabled() or needs_order):
        run = _gradients if backend.is_plain(grad) else sweep_backward_op
        with contextlib.suppress(gpu.BuildFailure):
            of_fields, *others = run(grad, fields, offsets, carriers, ctx.periodic, wet, scatter)
            return of_fields if scatter else None, *others, None, None
    plain = partial(interpolation.reference, periodic=ctx.periodic, wet=wet)
    return *plain_backward(plain, grad, (fields, offsets, carriers)), None, None


class _Direct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        _remember(ctx, inputs)
        return _forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return _backward(ctx, grad)


sweep_op = torch.library.custom_op("learn_lu::sweep", _forward, mutates_args=())
sweep_op.register_fake(_empty_result)
sweep_op.register_autograd(_backward, setup_context=_remember)
sweep_backward_op = torch.library.custom_op("learn_lu::sweep_backward", _gradients, mutates_args=())
sweep_backward_op.register_fake(_empty_gradients)
