"""Cubic interpolation at displaced points: the one gather behind every pullback.

    sweep(f, offsets, carriers)[c, m](x) = Σ_q f_c(x + offsets_q(x)) carriers_{q,m}(x)

With one point and a unit carrier this is `f∘T`. With Gauss points along the path and
`adj(∇T) d` as carriers it is the flux of the flux-form pullback.

    fields    (batch, channel, *padded space), with HALO ghost cells at both ends of each axis
    offsets   (batch, point, axis, *space), in cells, the x axis first
    carriers  (batch, point, carrier, *space)
    periodic  one flag an axis, x first. On other axes a point stops half a cell past the last cell
    wet       (*padded space), 1 on water and 0 on land, or None
    result    (batch, channel, carrier, *space)

The weights are Lagrange's on four cells an axis. Where those cells include land, they are linear
and renormalised over water, so no value is read from land or from beyond it.

Fields must be finite, on land too: a cell next to those four may be read with a weight of zero.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from learn_lu.kernels.stencil import HALO

# Beside land the starting cell has this weight too, so a point deep inland keeps its own value.
OWN_WEIGHT = 1e-6


def reference(
    fields: Tensor, offsets: Tensor, carriers: Tensor, periodic: Sequence[bool], wet: Tensor | None
) -> Tensor:
    """`sweep` in plain torch, in any number of dimensions."""
    terms = [
        _interpolate(fields, offset, periodic, wet).unsqueeze(2) * carrier.unsqueeze(1)
        for offset, carrier in zip(offsets.unbind(1), carriers.unbind(1), strict=True)
    ]
    return sum(terms[1:], terms[0])


def _interpolate(
    fields: Tensor, offsets: Tensor, periodic: Sequence[bool], wet: Tensor | None
) -> Tensor:
    ndim = len(periodic)
    strides = [math.prod(fields.shape[fields.ndim - p :]) for p in range(ndim)]
    landings = [_land(offsets[:, p : p + 1], -1 - p, periodic[p]) for p in range(ndim)]
    corner = sum(first * stride for (first, _), stride in zip(landings, strides, strict=True))
    cubic = [_cubic_weights(fraction) for _, fraction in landings]
    flat = fields.flatten(2)

    value = coastal = total = fields.new_zeros(())
    clear = fields.new_ones(())
    for taps in itertools.product(range(4), repeat=ndim):
        index = corner + sum(tap * stride for tap, stride in zip(taps, strides, strict=True))
        assert isinstance(index, Tensor)
        picked = flat.gather(2, index.flatten(2).expand(-1, flat.shape[1], -1))
        picked = picked.unflatten(2, offsets.shape[2:])
        value = value + picked * math.prod(cubic[p][tap] for p, tap in enumerate(taps))
        if wet is None:
            continue
        weight = wet.take(index)
        clear = clear * weight
        if set(taps) <= {1, 2}:
            for tap, (_, fraction) in zip(taps, landings, strict=True):
                weight = weight * (fraction if tap == 2 else 1 - fraction)
            coastal, total = coastal + weight * picked, total + weight
    if wet is None:
        return value
    own = fields[(slice(None),) * 2 + (slice(HALO, -HALO),) * ndim]
    return torch.where(clear > 0, value, (coastal + OWN_WEIGHT * own) / (total + OWN_WEIGHT))


def _land(offset: Tensor, dim: int, periodic: bool) -> tuple[Tensor, Tensor]:
    """The padded index of the first of four cells, and the distance past the second."""
    size = offset.shape[dim]
    cell = torch.arange(size, device=offset.device).view(-1, *[1] * (-1 - dim))
    if not periodic:
        position = cell.to(offset.dtype)
        offset = offset.clamp(-0.5 - position, size - 0.5 - position)
    # Splitting the offset, not the position, keeps small offsets exact in float32.
    whole = offset.detach().floor()
    base = cell + torch.where(whole.abs() < 1e9, whole, 0).long()
    if periodic:
        # A point just before the first cell reads the ghosts beside it, as the gather-free kernel
        # does. Wrapping it would read the far ghosts, which agree only if they are exact copies.
        base = torch.where(base == -1, base, base % size)
    return base - 1 + HALO, offset - whole


def _cubic_weights(t: Tensor) -> list[Tensor]:
    return [
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    ]
