"""T*ρ − ρ in a plain box, for maps of any length. `geometry.pullback` defines it.

One kernel finds the swept flux and the direct change J ρ∘T − ρ, and a second blends the flux's
divergence with the latter. All lengths are in cells.

    density       (batch, channel, y, x)
    displacement  (batch, 2, y, x)
    constants     1/Δx, 1/Δy, NEAR, FAR, the two Gauss points and 1
    parts         (batch, channel, 3, y, x): the flux along x and y, and the direct change
"""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from learn_lu.kernels.cuda.cells import inside, launch, neighbours, place, slope, slope_weights
from learn_lu.kernels.cuda.sweep import HALO, cubic, land


@triton.jit
def _offsets(d: tl.tensor, constants: tl.tensor, cell: tl.tensor, cells: tl.tensor) -> Any:
    ox = tl.load(d + cell) * tl.load(constants)
    return ox, tl.load(d + cells + cell) * tl.load(constants + 1)


@triton.jit
def _ramp(offset: tl.tensor, constants: tl.tensor) -> Any:
    """One axis's factor of `Map.nearness`, and its slope."""
    far = tl.load(constants + 3)
    width = far - tl.load(constants + 2)
    t = (far - tl.abs(offset)) / width
    t = tl.where(t < 0, 0.0, tl.where(t > 1, 1.0, t))
    return t * t * (3 - 2 * t), tl.where(offset > 0, t - 1, 1 - t) * (6 * t / width)


@triton.jit
def _nearness(ox: tl.tensor, oy: tl.tensor, constants: tl.tensor) -> tl.tensor:
    return _ramp(ox, constants)[0] * _ramp(oy, constants)[0]


@triton.jit
def _tile(
    cell: tl.tensor,
    ox: tl.tensor,
    oy: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    PERIODIC_X: tl.constexpr,
    PERIODIC_Y: tl.constexpr,
) -> Any:
    """(16, BLOCK): the cells around each landing point, their weights, and the weights' slopes."""
    first_x, tx, moves_x = land(cell % nx, ox, nx, PERIODIC_X)
    first_y, ty, moves_y = land(cell // nx, oy, ny, PERIODIC_Y)
    tap = tl.arange(0, 16)[:, None]
    column = inside(first_x[None, :] - HALO + tap % 4, nx, PERIODIC_X)[0]
    row = inside(first_y[None, :] - HALO + tap // 4, ny, PERIODIC_Y)[0]
    wx, along_x = cubic(tap % 4, tx[None, :])
    wy, along_y = cubic(tap // 4, ty[None, :])
    along_x, along_y = along_x * wy * moves_x[None, :], wx * along_y * moves_y[None, :]
    return row * nx + column, wx * wy, along_x, along_y


@triton.jit
def parts_kernel(
    density: tl.tensor,
    displacement: tl.tensor,
    constants: tl.tensor,
    parts: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    CHANNELS: tl.constexpr,
    PERIODIC_X: tl.constexpr,
    PERIODIC_Y: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    cells = ny * nx
    plane, cell, live = place(cells, BLOCK)
    d = displacement + plane // CHANNELS * 2 * cells
    at_x, sign_x, at_y, sign_y = neighbours(cell, ny, nx, PERIODIC_X, PERIODIC_Y)
    ox, oy = _offsets(d, constants, cell, cells)
    ox_x, oy_x = _offsets(d, constants, at_x, cells)
    ox_y, oy_y = _offsets(d, constants, at_y, cells)
    xx, xy, yx, yy = slope(ox_x * sign_x), slope(ox_y), slope(oy_x), slope(oy_y * sign_y)
    field = density + plane * cells
    flux_x, flux_y, value = tl.zeros_like(ox), tl.zeros_like(ox), tl.zeros_like(ox)
    for point in range(3):
        s = tl.load(constants + 4 + point)
        index, weight, _x, _y = _tile(cell, s * ox, s * oy, ny, nx, PERIODIC_X, PERIODIC_Y)
        value = tl.sum(weight * tl.load(field + index), 0)
        if point < 2:
            flux_x += value * (ox + s * (yy * ox - xy * oy)) * 0.5
            flux_y += value * (oy + s * (xx * oy - yx * ox)) * 0.5
    direct = ((1 + xx) * (1 + yy) - xy * yx) * value - tl.load(field + cell)
    out = parts + plane * 3 * cells + cell
    tl.store(out, flux_x, live)
    tl.store(out + cells, flux_y, live)
    tl.store(out + cells + cells, direct, live)


@triton.jit
def _changes(
    parts: tl.tensor,
    cell: tl.tensor,
    cells: tl.tensor,
    at_x: tl.tensor,
    sign_x: tl.tensor,
    at_y: tl.tensor,
    sign_y: tl.tensor,
) -> Any:
    """The divergence of the flux, and the direct change."""
    swept = slope(tl.load(parts + at_x) * sign_x) + slope(tl.load(parts + cells + at_y) * sign_y)
    return swept, tl.load(parts + cells + cells + cell)


@triton.jit
def blend_kernel(
    parts: tl.tensor,
    displacement: tl.tensor,
    constants: tl.tensor,
    out: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    CHANNELS: tl.constexpr,
    PERIODIC_X: tl.constexpr,
    PERIODIC_Y: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    cells = ny * nx
    plane, cell, live = place(cells, BLOCK)
    at_x, sign_x, at_y, sign_y = neighbours(cell, ny, nx, PERIODIC_X, PERIODIC_Y)
    ox, oy = _offsets(displacement + plane // CHANNELS * 2 * cells, constants, cell, cells)
    near = _nearness(ox, oy, constants)
    swept, direct = _changes(parts + plane * 3 * cells, cell, cells, at_x, sign_x, at_y, sign_y)
    tl.store(out + plane * cells + cell, near * swept + (1 - near) * direct, live)


@triton.jit
def backward_kernel(
    grad: tl.tensor,
    density: tl.tensor,
    displacement: tl.tensor,
    constants: tl.tensor,
    parts: tl.tensor,
    grad_density: tl.tensor,
    grad_displacement: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    CHANNELS: tl.constexpr,
    PERIODIC_X: tl.constexpr,
    PERIODIC_Y: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One program for each member and block. It adds to both gradients, which start at zero."""
    cells = ny * nx
    member, cell, live = place(cells, BLOCK)
    d = displacement + member * 2 * cells
    at_x, sign_x, at_y, sign_y = neighbours(cell, ny, nx, PERIODIC_X, PERIODIC_Y)
    ox, oy = _offsets(d, constants, cell, cells)
    ox_x, oy_x = _offsets(d, constants, at_x, cells)
    ox_y, oy_y = _offsets(d, constants, at_y, cells)
    xx, xy, yx, yy = slope(ox_x * sign_x), slope(ox_y), slope(oy_x), slope(oy_y * sign_y)
    near_x, near_y = _nearness(ox_x, oy_x, constants), _nearness(ox_y, oy_y, constants)
    ramp_x, rise_x = _ramp(ox, constants)
    ramp_y, rise_y = _ramp(oy, constants)
    far = 1 - ramp_x * ramp_y

    zero = tl.zeros_like(ox)
    of_near = zero
    for channel in range(CHANNELS):
        start = (member * CHANNELS + channel) * cells
        swept, direct = _changes(parts + 3 * start, cell, cells, at_x, sign_x, at_y, sign_y)
        own = tl.load(grad + start + cell)
        of_near += own * (swept - direct)
        tl.atomic_add(grad_density + start + cell, -own * far, live & (far != 0), sem="relaxed")
    of_x, of_y = of_near * rise_x * ramp_y, of_near * ramp_x * rise_y

    of_xx, of_xy, of_yx, of_yy = zero, zero, zero, zero
    for point in range(3):
        s = tl.load(constants + 4 + point)
        index, weight, along_x, along_y = _tile(
            cell, s * ox, s * oy, ny, nx, PERIODIC_X, PERIODIC_Y
        )
        # F = I + s ∇d is [[a, b], [c, e]]. The first two points carry the flux, and the last J.
        a, b, c, e = 1 + s * xx, s * xy, s * yx, 1 + s * yy
        half, whole = tl.where(point < 2, zero + 0.5, zero), tl.where(point < 2, zero, far)
        sum_x, sum_y, sum_volume = zero, zero, zero
        for channel in range(CHANNELS):
            start = (member * CHANNELS + channel) * cells
            of_flux_x = -slope(tl.load(grad + start + at_x) * near_x) * half
            of_flux_y = -slope(tl.load(grad + start + at_y) * near_y) * half
            of_direct = tl.load(grad + start + cell) * whole
            pull = of_flux_x * (e * ox - b * oy) + of_flux_y * (a * oy - c * ox)
            pull += of_direct * (a * e - b * c)
            taps = tl.load(density + start + index)
            value = tl.sum(weight * taps, 0)
            sum_x += of_flux_x * value
            sum_y += of_flux_y * value
            sum_volume += of_direct * value
            of_x += s * pull * tl.sum(along_x * taps, 0)
            of_y += s * pull * tl.sum(along_y * taps, 0)
            pulled = (live & (pull != 0))[None, :]
            tl.atomic_add(
                grad_density + start + index, pull[None, :] * weight, pulled, sem="relaxed"
            )
        of_x += sum_x * e - sum_y * c
        of_y += sum_y * a - sum_x * b
        of_xx += s * (sum_y * oy + sum_volume * e)
        of_xy -= s * (sum_x * oy + sum_volume * c)
        of_yx -= s * (sum_y * ox + sum_volume * b)
        of_yy += s * (sum_x * ox + sum_volume * a)

    to_x = grad_displacement + member * 2 * cells
    _scatter(to_x, tl.load(constants), cell, live, of_x, at_x, of_xx * sign_x, at_y, of_xy[None, :])
    to_y, per_y = to_x + cells, tl.load(constants + 1)
    _scatter(to_y, per_y, cell, live, of_y, at_x, of_yx[None, :], at_y, of_yy * sign_y)


@triton.jit
def _scatter(
    out: tl.tensor,
    per_length: tl.tensor,
    cell: tl.tensor,
    live: tl.tensor,
    of_value: tl.tensor,
    at_x: tl.tensor,
    of_slope_x: tl.tensor,
    at_y: tl.tensor,
    of_slope_y: tl.tensor,
) -> None:
    """Add to one component's gradient those of its offset and of that offset's two slopes."""
    weights = per_length * slope_weights() / 12
    tl.atomic_add(out + cell, per_length * of_value, live, sem="relaxed")
    tl.atomic_add(out + at_x, weights * of_slope_x, live[None, :], sem="relaxed")
    tl.atomic_add(out + at_y, weights * of_slope_y, live[None, :], sem="relaxed")


def forward(
    density: Tensor, displacement: Tensor, constants: Tensor, periodic: Sequence[bool]
) -> Tensor:
    density, displacement = density.contiguous(), displacement.contiguous()
    parts, out = (
        _parts(density, displacement, constants, periodic),
        density.new_empty(density.shape),
    )
    planes = density.shape[:2].numel()
    _launch(blend_kernel, planes, density, periodic, parts, displacement, constants, out)
    return out


def backward(
    grad: Tensor, density: Tensor, displacement: Tensor, constants: Tensor, periodic: Sequence[bool]
) -> list[Tensor]:
    inputs = density.contiguous(), displacement.contiguous(), constants
    parts, grads = _parts(*inputs, periodic), [x.new_zeros(x.shape) for x in inputs[:2]]
    _launch(backward_kernel, len(density), density, periodic, grad, *inputs, parts, *grads)
    return grads


def _parts(
    density: Tensor, displacement: Tensor, constants: Tensor, periodic: Sequence[bool]
) -> Tensor:
    planes = density.shape[:2].numel()
    parts = density.new_empty(planes, 3, *density.shape[2:])
    _launch(parts_kernel, planes, density, periodic, density, displacement, constants, parts)
    return parts


def _launch(
    kernel: Any, planes: int, density: Tensor, periodic: Sequence[bool], *tensors: Tensor
) -> None:
    _, channels, ny, nx = density.shape
    fixed = {"CHANNELS": channels, "PERIODIC_X": periodic[0], "PERIODIC_Y": periodic[1]}
    launch(kernel, planes, ny * nx, tensors[0], *tensors[1:], ny, nx, **fixed)
