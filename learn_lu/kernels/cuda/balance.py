"""A density's floor and the balance of each basin, on any grid. `changed_density` defines them.

One kernel adds up each basin's gains and losses in float64, and a second applies the balance.

    density, change       (..., *space), one plane for each member and channel
    least                 each plane's smallest value on water
    wet, weights, labels  one value a cell
    sealed                (basin,)
    share                 of `least`, below which no cell may fall
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from learn_lu.kernels.cuda.cells import launch, place


@triton.jit
def _floored(
    density: tl.tensor,
    change: tl.tensor,
    least: tl.tensor,
    SHARE: tl.constexpr,
    ROUNDING: tl.constexpr,
) -> Any:
    allowed = least * SHARE + density * ROUNDING - density
    floored = change < tl.where(least >= 0, allowed, change)
    return tl.where(floored, allowed, change), floored


@triton.jit
def sums_kernel(
    density: tl.tensor,
    change: tl.tensor,
    grad: tl.tensor,
    least: tl.tensor,
    wet: tl.tensor,
    weights: tl.tensor,
    labels: tl.tensor,
    sums: tl.tensor,
    cells: tl.tensor,
    basins: tl.tensor,
    SHARE: tl.constexpr,
    ROUNDING: tl.constexpr,
    BACKWARD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`sums` (plane, basin, 4) gets the gains and losses by area, and then the same by `grad`."""
    plane, cell, live = place(cells, BLOCK)
    at = plane * cells + cell
    step = _floored(
        tl.load(density + at), tl.load(change + at), tl.load(least + plane), SHARE, ROUNDING
    )[0]
    row = tl.arange(0, 4)[:, None]
    signed = step[None, :] * (1 - 2 * (row % 2))
    factor = tl.load(weights + cell)[None, :]
    if BACKWARD:
        factor = tl.where(row < 2, factor, tl.load(grad + at)[None, :])
    terms = (tl.where(signed < 0, 0.0, signed) * factor).to(tl.float64)
    # Most blocks lie in one basin, whose terms need one atomic addition between them.
    label = tl.where(live & (tl.load(wet + cell) > 0), tl.load(labels + cell), -1)
    main = tl.max(label, 0)
    total = tl.sum(tl.where((label == main)[None, :], terms, 0.0), 1)
    out = sums + plane * basins * 4
    slots = main * 4 + tl.arange(0, 4)
    tl.atomic_add(out + slots, total, slots >= 0, sem="relaxed")
    others = ((label >= 0) & (label != main))[None, :]
    tl.atomic_add(out + label[None, :] * 4 + row, terms, others, sem="relaxed")


@triton.jit
def balance_kernel(
    density: tl.tensor,
    change: tl.tensor,
    grad: tl.tensor,
    least: tl.tensor,
    wet: tl.tensor,
    weights: tl.tensor,
    labels: tl.tensor,
    sums: tl.tensor,
    sealed: tl.tensor,
    out: tl.tensor,
    grad_change: tl.tensor,
    cells: tl.tensor,
    basins: tl.tensor,
    SHARE: tl.constexpr,
    ROUNDING: tl.constexpr,
    BACKWARD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`out` is the new density, or in the backward pass the gradient of the old one."""
    plane, cell, live = place(cells, BLOCK)
    at = plane * cells + cell
    old, water, label = tl.load(density + at), tl.load(wet + cell), tl.load(labels + cell)
    step, floored = _floored(old, tl.load(change + at), tl.load(least + plane), SHARE, ROUNDING)
    step *= water
    basin = sums + (plane * basins + label) * 4
    gained, lost = tl.load(basin), tl.load(basin + 1)
    larger = tl.where(gained > lost, gained, lost)
    larger = tl.where(larger > 0, larger, 1.0)
    closed = tl.load(sealed + label)
    excess = closed * ((gained - lost) / larger).to(old.dtype)
    # The gains are scaled down if they are the larger, and otherwise the losses.
    sign = tl.where(excess > 0, 1, -1)
    scaled = tl.where(step * sign >= 0, sign, 0)
    if BACKWARD:
        incoming = tl.load(grad + at)
        of_excess = (-tl.load(basin + tl.where(excess > 0, 2, 3)) / larger).to(old.dtype)
        by_gains = tl.where(step >= 0, tl.where(excess > 0, 1 - excess, 1.0), 0.0)
        by_losses = tl.where(step <= 0, tl.where(excess < 0, 1 + excess, 1.0), 0.0)
        by_step = closed * tl.load(weights + cell) * (by_gains + by_losses)
        of_step = (incoming * (1 - excess * scaled) + of_excess * by_step) * water
        tl.store(out + at, tl.where(floored, incoming - of_step, incoming), live)
        tl.store(grad_change + at, tl.where(floored, 0.0, of_step), live)
    else:
        tl.store(out + at, old + (step - excess * (step * scaled)), live)


def forward(density: Tensor, change: Tensor, *tables: Any) -> Tensor:
    return _balance(None, density, change, *tables)[0]


def backward(grad: Tensor, density: Tensor, change: Tensor, *tables: Any) -> list[Tensor]:
    return _balance(grad, density, change, *tables)


def _balance(
    grad: Tensor | None,
    density: Tensor,
    change: Tensor,
    least: Tensor,
    wet: Tensor,
    weights: Tensor,
    labels: Tensor,
    sealed: Tensor,
    share: float,
) -> list[Tensor]:
    planes, cells, basins = least.numel(), wet.numel(), len(sealed)
    sums = density.new_zeros(planes, basins, 4, dtype=torch.float64)
    outs = [density.new_empty(density.shape) for _ in range(1 if grad is None else 2)]
    density, change = density.contiguous(), change.contiguous()
    tensors = [change, density if grad is None else grad, least, wet, weights, labels, sums]
    rounding = 4 * torch.finfo(density.dtype).eps
    fixed = {"SHARE": share, "ROUNDING": rounding, "BACKWARD": grad is not None}
    launch(sums_kernel, planes, cells, density, *tensors, cells, basins, **fixed)
    tensors += [sealed, outs[0], outs[-1]]
    launch(balance_kernel, planes, cells, density, *tensors, cells, basins, **fixed)
    return outs
