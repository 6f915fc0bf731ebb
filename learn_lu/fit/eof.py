"""EOFs by area and thickness, of a series that is read in chunks, and how many of them to keep."""

import torch
from torch import Tensor

from learn_lu.fit.series import Series, total
from learn_lu.geometry.layers import Layers

_MOST_PASSES = 15


def leading_eofs(anomalies: Series, layers: Layers, count: int) -> tuple[Tensor, Tensor]:
    """Patterns (mode, component, *space) of unit mean square, and their variances.

    All components form one vector. Subspace iteration needs one pass over the series a step, and
    memory that does not grow with its length. Each pattern's largest value is made positive.
    """
    sample = anomalies[[0]][0].double()
    root = layers.like(sample).volumes.sqrt()
    width = min(2 * count + 20, sample.numel(), len(anomalies))
    generator = torch.Generator().manual_seed(0)
    image = torch.randn(sample.numel(), width, generator=generator, dtype=sample.dtype).to(sample)
    variances = sample.new_zeros(count)
    for _ in range(_MOST_PASSES):
        space = torch.linalg.qr(image).Q
        rows = ((chunk * root).flatten(1) for _, chunk in anomalies.chunks())
        image = total(x.T @ (x @ space) for x in rows) / (len(anomalies) - 1)
        values, vectors = (x.flip(-1)[..., :count] for x in torch.linalg.eigh(space.T @ image))
        settled = (values - variances).abs() <= 1e-7 * values + 1e-14 * values[:1]
        variances = values.clamp(min=0)
        if settled.all():
            break
    weighted = (space @ vectors).T
    patterns = weighted.unflatten(1, sample.shape) * (root > 0) / root.where(root > 0, 1)
    return patterns * layers.grid.broadcast(_signs(patterns.flatten(1))[:, None]), variances


def project(samples: Tensor, patterns: Tensor, layers: Layers) -> Tensor:
    """(sample, mode): how much of each pattern the samples hold."""
    weighted = patterns * layers.like(patterns).volumes
    return samples.flatten(1).to(patterns) @ weighted.flatten(1).T


def modes_that_hold(fitted: Tensor, held_out: Tensor) -> int:
    """The count whose covariance is nearest the held-out one. A tail is to carry the rest.

    A mode brings it nearer if it keeps over half of its fitted variance out of sample.
    """
    return int((fitted * (2 * held_out - fitted)).cumsum(0).argmax()) + 1


def modes_above_noise(held_out: Tensor, whole: float, size: int) -> int:
    """The count to keep with no tail, given the `whole` held-out variance of `size` values.

    A mode is worth keeping if, out of sample, it holds twice what any other direction would.
    """
    others = (size - torch.arange(1, len(held_out) + 1, device=held_out.device)).clamp(min=1)
    level = (whole - held_out.cumsum(0)) / others + 1e-10 * whole
    return int((held_out > 2 * level).long().mul(2).sub(1).cumsum(0).argmax()) + 1


def _signs(patterns: Tensor) -> Tensor:
    # The first value near the largest, so that rounding cannot choose between a crest and a trough.
    size = patterns.abs()
    first = (size >= 0.999 * size.amax(1, keepdim=True)).int().argmax(1, keepdim=True)
    return patterns.gather(1, first)[:, 0].sign()
