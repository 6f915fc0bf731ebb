"""The share of each path (batch, 2, y, x) that lies before land. `Coast` defines it.

Paths often end exactly between two cells. So this kernel rounds as torch does, with exact division
and no fused multiply-add, or it would stop some of them a cell sooner or later.
"""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from learn_lu.kernels.cuda.cells import launch, place


@triton.jit
def _moved(index: tl.tensor, by: tl.tensor, size: tl.tensor, PERIODIC: tl.constexpr) -> tl.tensor:
    """The cell nearest to index + by. Halves are rounded to even."""
    length = tl.where(tl.abs(by) < 1e9, tl.abs(by), 0.0)
    rest, whole = length - tl.floor(length), length.to(tl.int32)
    whole += ((rest > 0.5) | ((rest == 0.5) & (whole % 2 == 1))).to(tl.int32)
    index += tl.where(by < 0, -whole, whole)
    return (index % size + size) % size if PERIODIC else tl.minimum(tl.maximum(index, 0), size - 1)


@triton.jit
def _finite(values: tl.tensor) -> tl.tensor:
    return tl.where(values - values == 0, values, 0.0)


@triton.jit
def coast_kernel(
    offsets: tl.tensor,
    labels: tl.tensor,
    strides: tl.tensor,
    out: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    PERIODIC_X: tl.constexpr,
    PERIODIC_Y: tl.constexpr,
    PIVOT: tl.constexpr,
    THROUGH_CENTRES: tl.constexpr,
    STEPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`PIVOT` is None where there is no northern fold."""
    cells = ny * nx
    member, cell, live = place(cells, BLOCK)
    path = offsets + member * 2 * cells + cell
    ox, oy = _finite(tl.load(path)), _finite(tl.load(path + cells))
    span = tl.maximum(tl.maximum(tl.abs(ox), tl.abs(oy)), tl.full(ox.shape, 1e-6, ox.dtype))
    basin, here, done = tl.load(labels + cell), cell, tl.zeros_like(ox)
    for _ in range(STEPS):
        stride = tl.load(strides + here)
        share = tl.div_rn(stride, span) if ox.dtype == tl.float32 else stride / span
        ahead = tl.where(done + share < 1, done + share, 1.0)
        across, up = ox * ahead, oy * ahead
        if PIVOT is not None:
            room = (ny - 1 - cell // nx).to(up.dtype)
            across = tl.where(up > room + 0.5, (PIVOT - 2 * (cell % nx)) - across, across)
            up = tl.where(up > room + 0.5, 2 * room + (1 - THROUGH_CENTRES) - up, up)
        row = _moved(cell // nx, up, ny, PERIODIC_Y)
        there = row * nx + _moved(cell % nx, across, nx, PERIODIC_X)
        free = tl.load(labels + there) == basin
        done, here = tl.where(free, ahead, done), tl.where(free, there, here)
    tl.store(out + member * cells + cell, done, live)


def forward(
    offsets: Tensor,
    labels: Tensor,
    strides: Tensor,
    periodic: Sequence[bool],
    fold: Any,
    steps: int,
) -> Tensor:
    """`fold` is the grid's `NorthFold`, or None."""
    batch, _, ny, nx = offsets.shape
    out = offsets.new_empty(batch, 1, ny, nx)
    tensors = offsets.contiguous(), labels, strides, out
    fixed = {"PERIODIC_X": periodic[0], "PERIODIC_Y": periodic[1], "STEPS": steps}
    fixed |= {
        "PIVOT": fold and int(fold.pivot),
        "THROUGH_CENTRES": int(bool(fold and fold.through_centres)),
    }
    launch(coast_kernel, batch, ny * nx, *tensors, ny, nx, **fixed, enable_fp_fusion=False)
    return out
