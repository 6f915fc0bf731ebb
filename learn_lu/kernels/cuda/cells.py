"""How programs are laid over planes of cells, and the neighbours of a cell in a plain box."""

import contextlib
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from learn_lu.kernels import gpu, usage

# One cell for each thread of four warps, so that the sums over a tile stay within a thread.
BLOCK = 128


def launch(
    kernel: Any, planes: int, cells: int, first: Tensor, /, *rest: Any, **fixed: Any
) -> None:
    """One program for each plane and each block of its cells. `fixed` are the `constexpr`s."""
    # Only the first axis of a launch grid may exceed 65,535.
    programs = planes * triton.cdiv(cells, BLOCK)
    if programs == 0:
        return
    # Triton launches on the current device, wherever the tensors are.
    with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
        options = {"BLOCK": BLOCK, "enable_fp_fusion": True} | fixed
        gpu.launching(lambda: kernel[(programs,)](first, *rest, **options))
    usage.used.add("Triton")


@triton.jit
def place(cells: tl.tensor, BLOCK: tl.constexpr) -> Any:
    """This program's plane, its cells, and which of them exist."""
    blocks = (cells + BLOCK - 1) // BLOCK
    cell = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    # Spare lanes repeat the last cell, so that no load needs a mask.
    return (tl.program_id(0) // blocks).to(tl.int64), tl.minimum(cell, cells - 1), cell < cells


@triton.jit
def inside(index: tl.tensor, size: tl.tensor, PERIODIC: tl.constexpr) -> Any:
    """The cell that a ghost cell copies, and the sign that an odd field has there."""
    if PERIODIC:
        source = (index + size) % size
        sign = tl.full(index.shape, 1, tl.int32)
    else:
        source = tl.where(index < 0, -1 - index, tl.minimum(index, 2 * size - 1 - index))
        sign = tl.where(source == index, 1, -1)
    return source, sign


@triton.jit
def neighbours(
    cell: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    PERIODIC_X: tl.constexpr,
    PERIODIC_Y: tl.constexpr,
) -> Any:
    """(4, BLOCK): the cells at −2, −1, 1 and 2 along x, their signs, and the same along y."""
    tap = tl.arange(0, 4)[:, None]
    shift = tap + tap // 2 - 2
    x, y = (cell % nx)[None, :], (cell // nx)[None, :]
    column, sign_x = inside(x + shift, nx, PERIODIC_X)
    row, sign_y = inside(y + shift, ny, PERIODIC_Y)
    return y * nx + column, sign_x, row * nx + x, sign_y


@triton.jit
def slope_weights() -> tl.tensor:
    """(4, 1): twelve times the weights of the fourth-order centred difference."""
    tap = tl.arange(0, 4)[:, None]
    return tl.where(tap < 2, 1 - 9 * tap, 26 - 9 * tap)


@triton.jit
def slope(values: tl.tensor) -> tl.tensor:
    """The change per cell, from the `values` at the neighbours along one axis.

    Its transpose for an odd field is minus that for an even one, and the other way round.
    """
    return tl.sum(values * slope_weights(), 0) / 12
