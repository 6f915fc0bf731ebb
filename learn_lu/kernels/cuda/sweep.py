"""Triton kernels for `sweep` in two dimensions. `interpolation` defines what they compute.

A program takes BLOCK cells, and holds the 4 × 4 cells around their landing points as one
(16, BLOCK) tile.
"""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from learn_lu.kernels import interpolation, stencil
from learn_lu.kernels.cuda.cells import launch, place

HALO = tl.constexpr(stencil.HALO)
OWN_WEIGHT = tl.constexpr(interpolation.OWN_WEIGHT)


@triton.jit
def land(cell: tl.tensor, offset: tl.tensor, size: tl.tensor, PERIODIC: tl.constexpr) -> Any:
    """The padded index of the first of four cells, the distance past the second, and its slope."""
    wanted = offset
    if not PERIODIC:
        # Unlike minimum and maximum, `where` lets a NaN through.
        low = -0.5 - cell.to(offset.dtype)
        high = (size - cell).to(offset.dtype) - 0.5
        offset = tl.where(offset < low, low, tl.where(offset > high, high, offset))
    whole = tl.floor(offset)
    base = cell + tl.where(tl.abs(whole) < 1e9, whole, 0.0).to(tl.int32)
    if PERIODIC:
        # Triton's remainder keeps the sign of the dividend.
        base = tl.where(base == -1, base, (base % size + size) % size)
    return base + (HALO - 1), offset - whole, (offset == wanted).to(offset.dtype)


@triton.jit
def _pick(tap: tl.tensor, a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor) -> tl.tensor:
    return tl.where(tap < 2, tl.where(tap == 0, a, b), tl.where(tap == 2, c, d))


@triton.jit
def cubic(tap: tl.tensor, t: tl.tensor) -> Any:
    """Lagrange's weights and their slopes. Every literal is exact in float32, as Triton needs."""
    inner = t * (t - 1) / 6
    outer = (t + 1) * (t - 2) * 0.5
    square = 1.5 * t * t
    weight = _pick(tap, inner * (2 - t), outer * (t - 1), -outer * t, inner * (t + 1))
    first = (3 * t - square - 1) / 3
    return weight, _pick(tap, first, square - 2 * t - 0.5, t - square + 1, (square - 0.5) / 3)


@triton.jit
def _linear(tap: tl.tensor, t: tl.tensor) -> Any:
    zero = tl.zeros_like(t)
    return _pick(tap, zero, 1 - t, t, zero), _pick(tap, zero, zero - 1, zero + 1, zero)


@triton.jit
def _weights(
    offsets: tl.tensor,
    wet: tl.tensor,
    cell: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    PERIODIC_X: tl.constexpr,
    PERIODIC_Y: tl.constexpr,
    MASKED: tl.constexpr,
) -> Any:
    """The tile's indices, its weights, their slopes along x and y, and the own cell's three."""
    first_x, tx, moves_x = land(cell % nx, tl.load(offsets + cell), nx, PERIODIC_X)
    first_y, ty, moves_y = land(cell // nx, tl.load(offsets + ny * nx + cell), ny, PERIODIC_Y)
    tap = tl.arange(0, 16)[:, None]
    index = (first_y[None, :] + tap // 4) * (nx + 2 * HALO) + first_x[None, :] + tap % 4
    wx, slope_x = cubic(tap % 4, tx[None, :])
    wy, slope_y = cubic(tap // 4, ty[None, :])
    weight = wx * wy
    along_x = slope_x * wy
    along_y = wx * slope_y
    own = tl.zeros_like(tx)
    own_x = tl.zeros_like(tx)
    own_y = tl.zeros_like(tx)
    if MASKED:
        water = tl.load(wet + index)
        coastal = tl.sum(water, 0) < 16
        wx, slope_x = _linear(tap % 4, tx[None, :])
        wy, slope_y = _linear(tap // 4, ty[None, :])
        # A bare literal would be rounded to float32.
        floor = tl.full(tx.shape, OWN_WEIGHT, tx.dtype)
        scale = 1 / (tl.sum(water * wx * wy, 0) + floor)
        share = water * scale[None, :]
        linear = share * wx * wy
        # The quotient rule, for weights that were divided by their sum.
        change_x = tl.sum(share * slope_x * wy, 0)
        change_y = tl.sum(share * wx * slope_y, 0)
        here = coastal[None, :]
        weight = tl.where(here, linear, weight)
        along_x = tl.where(here, share * slope_x * wy - linear * change_x[None, :], along_x)
        along_y = tl.where(here, share * wx * slope_y - linear * change_y[None, :], along_y)
        own = tl.where(coastal, floor * scale, own)
        own_x = -own * change_x * moves_x
        own_y = -own * change_y * moves_y
    return index, weight, along_x * moves_x[None, :], along_y * moves_y[None, :], own, own_x, own_y


@triton.jit
def _place(ny: tl.tensor, nx: tl.tensor, BLOCK: tl.constexpr) -> Any:
    """This program's plane, its cells, which of them exist, and their padded indices."""
    plane, cell, live = place(ny * nx, BLOCK)
    home = (cell // nx + HALO) * (nx + 2 * HALO) + cell % nx + HALO
    return plane, cell, live, home


@triton.jit
def forward_kernel(
    fields: tl.tensor,
    offsets: tl.tensor,
    carriers: tl.tensor,
    wet: tl.tensor,
    out: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    CHANNELS: tl.constexpr,
    POINTS: tl.constexpr,
    CARRIERS: tl.constexpr,
    ROWS: tl.constexpr,
    PERIODIC_X: tl.constexpr,
    PERIODIC_Y: tl.constexpr,
    MASKED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One program for each member, channel and block. ROWS is CARRIERS up to a power of two."""
    plane, cell, live, home = _place(ny, nx, BLOCK)
    field = fields + plane * (ny + 2 * HALO) * (nx + 2 * HALO)
    row = tl.arange(0, ROWS)[:, None]
    exists = (row < CARRIERS) & live[None, :]
    total = tl.zeros((ROWS, BLOCK), fields.dtype.element_ty)
    for q in range(POINTS):
        point = plane // CHANNELS * POINTS + q
        index, weight, _along_x, _along_y, own, _own_x, _own_y = _weights(
            offsets + point * 2 * ny * nx, wet, cell, ny, nx, PERIODIC_X, PERIODIC_Y, MASKED
        )
        value = tl.sum(weight * tl.load(field + index), 0)
        if MASKED:
            value += own * tl.load(field + home)
        carrier = carriers + (point * CARRIERS + row) * ny * nx + cell[None, :]
        total += value[None, :] * tl.load(carrier, exists, 0.0)
    tl.store(out + (plane * CARRIERS + row) * ny * nx + cell[None, :], total, exists)


@triton.jit
def backward_kernel(
    fields: tl.tensor,
    offsets: tl.tensor,
    carriers: tl.tensor,
    wet: tl.tensor,
    grad: tl.tensor,
    grad_fields: tl.tensor,
    grad_offsets: tl.tensor,
    grad_carriers: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    CHANNELS: tl.constexpr,
    POINTS: tl.constexpr,
    CARRIERS: tl.constexpr,
    ROWS: tl.constexpr,
    PERIODIC_X: tl.constexpr,
    PERIODIC_Y: tl.constexpr,
    MASKED: tl.constexpr,
    SCATTER: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One program for each member, point and block, so only the fields' gradient needs atomics."""
    point, cell, live, home = _place(ny, nx, BLOCK)
    index, weight, along_x, along_y, own, own_x, own_y = _weights(
        offsets + point * 2 * ny * nx, wet, cell, ny, nx, PERIODIC_X, PERIODIC_Y, MASKED
    )
    row = tl.arange(0, ROWS)[:, None]
    exists = (row < CARRIERS) & live[None, :]
    at_carrier = (point * CARRIERS + row) * ny * nx + cell[None, :]
    carrier = tl.load(carriers + at_carrier, exists, 0.0)
    of_carrier = tl.zeros_like(carrier)
    of_x = tl.zeros_like(own)
    of_y = tl.zeros_like(own)
    for c in range(CHANNELS):
        plane = point // POINTS * CHANNELS + c
        start = plane * (ny + 2 * HALO) * (nx + 2 * HALO)
        incoming = tl.load(grad + (plane * CARRIERS + row) * ny * nx + cell[None, :], exists, 0.0)
        pull = tl.sum(incoming * carrier, 0)
        taps = tl.load(fields + start + index)
        value = tl.sum(weight * taps, 0)
        slope_x = tl.sum(along_x * taps, 0)
        slope_y = tl.sum(along_y * taps, 0)
        if MASKED:
            at_home = tl.load(fields + start + home)
            value += own * at_home
            slope_x += own_x * at_home
            slope_y += own_y * at_home
        of_carrier += incoming * value[None, :]
        of_x += pull * slope_x
        of_y += pull * slope_y
        if SCATTER:
            target = grad_fields + start
            tl.atomic_add(target + index, pull[None, :] * weight, live[None, :], sem="relaxed")
            if MASKED:
                tl.atomic_add(target + home, pull * own, live & (own != 0), sem="relaxed")
    tl.store(grad_carriers + at_carrier, of_carrier, exists)
    tl.store(grad_offsets + point * 2 * ny * nx + cell, of_x, live)
    tl.store(grad_offsets + (point * 2 + 1) * ny * nx + cell, of_y, live)


def sweep(
    fields: Tensor,
    offsets: Tensor,
    carriers: Tensor,
    wet: Tensor | None,
    out: Tensor,
    periodic: Sequence[bool],
) -> None:
    """Fill `out`. All tensors are contiguous, here and below."""
    _launch(forward_kernel, fields.shape[1], (fields, offsets, carriers, wet, out), periodic)


def sweep_backward(
    fields: Tensor,
    offsets: Tensor,
    carriers: Tensor,
    wet: Tensor | None,
    grad: Tensor,
    grads: tuple[Tensor | None, Tensor, Tensor],
    periodic: Sequence[bool],
) -> None:
    """Fill `grads`, the gradients of the fields (unless None), the offsets and the carriers."""
    if grads[0] is not None:
        grads[0].zero_()
    tensors = (fields, offsets, carriers, wet, grad, *grads)
    _launch(backward_kernel, offsets.shape[1], tensors, periodic, SCATTER=grads[0] is not None)


def _launch(
    kernel: Any, planes: int, tensors: tuple[Any, ...], periodic: Sequence[bool], **switches: bool
) -> None:
    fields, _, carriers, wet, *_ = tensors
    batch, points, count, ny, nx = carriers.shape
    launch(
        kernel,
        batch * planes,
        ny * nx,
        *[fields if tensor is None else tensor for tensor in tensors],
        ny,
        nx,
        CHANNELS=fields.shape[1],
        POINTS=points,
        CARRIERS=count,
        ROWS=triton.next_power_of_2(count),
        PERIODIC_X=periodic[0],
        PERIODIC_Y=periodic[1],
        MASKED=wet is not None,
        **switches,
    )
