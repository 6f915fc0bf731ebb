"""One step of the noise's memory (batch, size). `noise.memory.advance` defines it."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from learn_lu.kernels.cuda.cells import launch, place


@triton.jit
def memory_kernel(
    memory: tl.tensor,
    draw: tl.tensor,
    kept: tl.tensor,
    grad: tl.tensor,
    out: tl.tensor,
    of_draw: tl.tensor,
    of_kept: tl.tensor,
    size: tl.tensor,
    BACKWARD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    member, index, live = place(size, BLOCK)
    at = member * size + index
    old, new, share = tl.load(memory + at), tl.load(draw + at), tl.load(kept + index)
    fresh = tl.sqrt(1 - share * share)
    if BACKWARD:
        incoming = tl.load(grad + at)
        tl.store(out + at, incoming * share, live)
        tl.store(of_draw + at, incoming * fresh, live)
        tl.store(of_kept + at, incoming * (old - new * share / fresh), live)
    else:
        tl.store(out + at, share * old + fresh * new, live)


def forward(memory: Tensor, draw: Tensor, kept: Tensor) -> Tensor:
    out, (batch, size) = memory.new_empty(memory.shape), memory.shape
    inputs = memory.contiguous(), draw.contiguous(), kept.contiguous()
    launch(memory_kernel, batch, size, *inputs, out, out, out, out, size, BACKWARD=False)
    return out


def backward(grad: Tensor, memory: Tensor, draw: Tensor, kept: Tensor) -> list[Tensor]:
    grads, (batch, size) = [torch.empty_like(grad) for _ in range(3)], memory.shape
    inputs = memory.contiguous(), draw.contiguous(), kept.contiguous()
    launch(memory_kernel, batch, size, *inputs, grad, *grads, size, BACKWARD=True)
    return [*grads[:2], grads[2].sum(0)]
