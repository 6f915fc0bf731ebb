"""The five-point stencil that `kernels.stencil` defines, on any grid.

Its backward pass is the same kernel with the transposed weights.
"""

import math

import triton
import triton.language as tl
from torch import Tensor

from learn_lu.kernels.cuda.cells import launch, place


@triton.jit
def stencil_kernel(
    fields: tl.tensor,
    weights: tl.tensor,
    out: tl.tensor,
    stride: tl.tensor,
    cells: tl.tensor,
    size: tl.tensor,
    after: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """The axis has `size` cells that lie `after` apart, and planes lie `stride` apart."""
    plane, cell, live = place(cells, BLOCK)
    along = cell // after % size
    row = fields + plane * stride + (cell - along * after)
    total = tl.zeros((BLOCK,), fields.dtype.element_ty)
    for tap in tl.static_range(5):
        total += tl.load(weights + cell) * tl.load(row + (along + size + tap - 2) % size * after)
        weights += cells
    tl.store(out + plane * cells + cell, total, live)


def forward(fields: Tensor, weights: Tensor, dim: int) -> Tensor:
    space = weights.shape[1:]
    # One component of a vector needs no copy.
    planes = fields.reshape(-1, *space)
    planes = planes if planes[0].is_contiguous() else planes.contiguous()
    out, cells = fields.new_empty(fields.shape), space.numel()
    sizes = planes.stride(0), cells, space[dim], math.prod(space[dim:]) // space[dim]
    launch(stencil_kernel, len(planes), cells, planes, weights, out, *sizes)
    return out
