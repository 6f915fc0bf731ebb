"""Shallow water's (h, Θ, u, v) to its densities (h, E, hu, hv), or with `inverse` back again."""

import triton
import triton.language as tl
from torch import Tensor

from learn_lu.kernels.cuda.cells import launch, place


@triton.jit
def conserved_kernel(
    state: tl.tensor,
    grad: tl.tensor,
    out: tl.tensor,
    cells: tl.tensor,
    INVERSE: tl.constexpr,
    BACKWARD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    member, cell, live = place(cells, BLOCK)
    at = member * 4 * cells + cell
    h, theta = tl.load(state + at), tl.load(state + at + cells)
    u, v = tl.load(state + at + 2 * cells), tl.load(state + at + 3 * cells)
    if INVERSE:
        u, v = u / h, v / h
        theta = (2 * theta / h - u * u - v * v) / h
    kinetic = (u * u + v * v) * 0.5
    if BACKWARD:
        a, b = tl.load(grad + at), tl.load(grad + at + cells)
        c, d = tl.load(grad + at + 2 * cells), tl.load(grad + at + 3 * cells)
        if INVERSE:
            # These solve the lines after `else` for a, b, c and d.
            b = 2 * b / (h * h)
            c, d = c / h - b * u, d / h - b * v
            values = a - b * (kinetic + h * theta) - c * u - d * v, b, c, d
        else:
            of_h = a + b * (kinetic + h * theta) + c * u + d * v
            values = of_h, b * h * h * 0.5, h * (b * u + c), h * (b * v + d)
    elif INVERSE:
        values = h, theta, u, v
    else:
        values = h, h * (kinetic + h * theta * 0.5), h * u, h * v
    for channel in tl.static_range(4):
        tl.store(out + at + channel * cells, values[channel], live)


def forward(state: Tensor, inverse: bool) -> Tensor:
    return _launch(state, None, inverse)


def backward(grad: Tensor, state: Tensor, inverse: bool) -> tuple[Tensor]:
    return (_launch(state, grad, inverse),)


def _launch(state: Tensor, grad: Tensor | None, inverse: bool) -> Tensor:
    state, out, cells = state.contiguous(), state.new_empty(state.shape), state.shape[2:].numel()
    tensors = state if grad is None else grad, out
    fixed = {"INVERSE": inverse, "BACKWARD": grad is not None}
    launch(conserved_kernel, len(state), cells, state, *tensors, cells, **fixed)
    return out
