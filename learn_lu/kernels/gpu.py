"""Run a Triton kernel of `cuda/` in place of the plain torch function that defines it.

Each module there has `forward(*inputs, *tables)`, and `backward(grad, *inputs, *tables)` if its
inputs are ever differentiated. Triton is imported when the first kernel is about to run.
"""

import importlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from learn_lu.kernels import backend
from learn_lu.kernels.gradient import plain_backward

log = logging.getLogger(__name__)
Name = Literal[
    "balance",
    "coast",
    "conserved",
    "densities",
    "draws",
    "memory",
    "shallow_water",
    "stencil",
    "waves",
]

_failed = False


class BuildFailure(RuntimeError):
    """Triton could not compile or load a kernel, and has said so."""


def launching(start: Callable[[], object]) -> None:
    """Call `start`, which launches a kernel. After one failure, none is tried again."""
    global _failed
    if _failed:
        raise BuildFailure
    try:
        start()
    except torch.OutOfMemoryError:
        raise
    # Triton lets through the errors of the C compiler, ptxas, the driver and its cache alike.
    except Exception as error:
        _failed = True
        reason = (str(error).strip().splitlines() or [""])[-1]
        log.warning(
            "Triton failed (%s: %s), so its kernels run in plain torch: the same results, but "
            "slower. It needs a C compiler, Python's headers and a GPU that it supports.",
            type(error).__name__,
            reason,
        )
        raise BuildFailure from error


def serves(first: Tensor, *others: Tensor) -> bool:
    """Whether these tensors can be handed to the Triton kernels as raw memory."""
    return (
        not (first.is_cpu and backend.requested() != "triton")
        and all(
            backend.is_plain(x) and (x.dtype, x.device) == (first.dtype, first.device)
            for x in (first, *others)
        )
        # The kernels index within one member in int32.
        and 0 < first.numel() < 2**31 * len(first)
        and not backend.is_transformed()
        # Some of them add with atomics, in no fixed order.
        and not torch.are_deterministic_algorithms_enabled()
        and backend.choose(first.device, first.dtype) == "triton"
    )


def run(
    name: Name, reference: Callable[..., Tensor], inputs: Sequence[Tensor], *tables: object
) -> Tensor:
    """`reference(*inputs)`, by the kernel of that name. Ask `serves` first."""
    call = Call(name, reference, [x.contiguous() if isinstance(x, Tensor) else x for x in tables])
    if backend.needs_gradient(*inputs):
        return _Differentiable.apply(call, *inputs)
    return call.forward(inputs)


@dataclass(frozen=True)
class Call:
    """A failure is met in here, so that a checkpoint finds the same graph before and after it."""

    name: Name
    reference: Callable[..., Tensor]
    tables: Sequence[object]

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        try:
            return self._kernels().forward(*inputs, *self.tables)
        except BuildFailure:
            return self.reference(*inputs)

    def backward(self, grad: Tensor, inputs: Sequence[Tensor]) -> Sequence[Tensor | None]:
        # The kernels have no second derivatives.
        if torch.is_grad_enabled() or not serves(grad):
            return plain_backward(self.reference, grad, inputs)
        try:
            return self._kernels().backward(grad.contiguous(), *inputs, *self.tables)
        except BuildFailure:
            return plain_backward(self.reference, grad, inputs)

    def _kernels(self) -> Any:
        return importlib.import_module(f"learn_lu.kernels.cuda.{self.name}")


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Call, *inputs: Tensor) -> Tensor:
        ctx.call = call
        ctx.save_for_backward(*inputs)
        return call.forward(inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.call.backward(grad, ctx.saved_tensors)
