"""From the coefficients of waves to the spectrum that cuFFT inverts. `Fourier` defines it.

    spectrum[b, p, k] = Σ_q mix[p, q, k] gains[q, k] (x[b, q, k] + signs[k] x[b, q, k′]) / 2

    x, spectrum      (..., part, *waves), where k runs over the waves' real and imaginary parts
    gains            (part, *waves), or (group × part, *waves) for several vectors or scalars
    mix              (part, part, *waves): turns divergent and rotational parts into components
    partners, signs  k′ and its sign, which make the spectrum that of a real field

`gains` and `mix` must be the same at k and at its partner.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from learn_lu.kernels.cuda.cells import launch, place


@triton.jit
def _paired(row: tl.tensor, k: tl.tensor, partner: tl.tensor, sign: tl.tensor) -> tl.tensor:
    return (tl.load(row + k) + sign * tl.load(row + partner)) * 0.5


@triton.jit
def waves_kernel(
    x: tl.tensor,
    gains: tl.tensor,
    grad: tl.tensor,
    mix: tl.tensor,
    partners: tl.tensor,
    signs: tl.tensor,
    out: tl.tensor,
    of_gains: tl.tensor,
    rows: tl.tensor,
    stride: tl.tensor,
    size: tl.tensor,
    PARTS: tl.constexpr,
    BACKWARD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A member has as many `rows` as `gains`, and those of `x` lie `stride` apart."""
    plane, k, live = place(size, BLOCK)
    partner, sign = tl.load(partners + k), tl.load(signs + k)
    member, row, part = x + plane // rows * stride, plane % rows, plane % PARTS
    total = tl.zeros_like(sign)
    for other in tl.static_range(PARTS):
        if BACKWARD:
            value = _paired(grad + (plane - part + other) * size, k, partner, sign)
            total += tl.load(mix + (other * PARTS + part) * size + k) * value
        else:
            first = (row - part + other) * size
            value = _paired(member + first, k, partner, sign) * tl.load(gains + first + k)
            total += tl.load(mix + (part * PARTS + other) * size + k) * value
    if BACKWARD:
        tl.store(of_gains + plane * size + k, total * tl.load(member + row * size + k), live)
        total *= tl.load(gains + row * size + k)
    tl.store(out + plane * size + k, total, live)


def forward(x: Tensor, gains: Tensor, mix: Tensor, partners: Tensor, signs: Tensor) -> Tensor:
    out = x.new_empty(x.shape)
    _launch(x, gains, (out, mix, partners, signs, out, out), len(mix), backward=False)
    return out


def backward(
    grad: Tensor, x: Tensor, gains: Tensor, mix: Tensor, partners: Tensor, signs: Tensor
) -> tuple[Tensor, Tensor]:
    out, of_gains = torch.empty_like(grad), torch.empty_like(grad)
    _launch(x, gains, (grad, mix, partners, signs, out, of_gains), len(mix), backward=True)
    return out, of_gains.view(-1, *gains.shape).sum(0)


def _launch(
    x: Tensor, gains: Tensor, tensors: tuple[Tensor, ...], parts: int, *, backward: bool
) -> None:
    size = tensors[2].numel()
    rows = gains.numel() // size
    # The waves are a slice of each member's memory, which needs no copy.
    members = x.reshape(-1, rows * size)
    members = members if members.stride(1) == 1 else members.contiguous()
    arguments = gains.contiguous(), *tensors, rows, members.stride(0), size
    fixed = {"PARTS": parts, "BACKWARD": backward}
    launch(waves_kernel, len(members) * rows, size, members, *arguments, **fixed)
