"""Where and how an ensemble is miscalibrated. Each result is a sum over starts, so chunks add up.

Ensembles are (start, member, channel, *space) and truths (start, channel, *space). `counted` is
like a truth, and weighs each cell besides its area.
"""

import math

import torch
from torch import Tensor

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.sphere import Sphere

# Bins of spread are half an octave wide, around the ensemble's typical error.
SPREAD_BINS = 16


def rank_histogram(
    ensemble: Tensor,
    truth: Tensor,
    grid: Grid,
    generator: torch.Generator,
    counted: Tensor | None = None,
) -> Tensor:
    """(channel, rank): the area over which the truth has each rank among the members.

    Ties are broken at random, or a field that is often exactly zero would fake a biased ensemble.
    """
    below, tied = (ensemble < truth.unsqueeze(1)).sum(1), (ensemble == truth.unsqueeze(1)).sum(1)
    lots = torch.rand(tied.shape, generator=generator, device=generator.device).to(tied.device)
    ranks = below + (lots * (tied + 1)).long().minimum(tied)
    return _binned(ranks, ensemble.shape[1] + 1, grid, [torch.ones_like(truth)], counted)[..., 0]


def reliability(
    ensemble: Tensor, truth: Tensor, threshold: Tensor, grid: Grid, counted: Tensor | None = None
) -> Tensor:
    """(channel, count, 2): the area where `count` members exceed `threshold`, and the truth too."""
    counts = (ensemble > threshold.unsqueeze(-2 - grid.ndim)).sum(1)
    return _binned(
        counts, ensemble.shape[1] + 1, grid, [torch.ones_like(truth), truth > threshold], counted
    )


def error_by_spread(
    ensemble: Tensor, truth: Tensor, typical: Tensor, grid: Grid, counted: Tensor | None = None
) -> Tensor:
    """(channel, bin, 3): area, variance and squared error, in bins of spread over `typical`.

    Half of the members choose the bin and the others give the variance. With one set for both,
    sampling noise alone would tilt the curve of a perfect ensemble.
    """
    members = ensemble.shape[1]
    chooser, judge = ensemble.chunk(2, 1)
    octaves = (chooser.std(1) / grid.broadcast(typical)).log2().nan_to_num(-math.inf)
    bins = (2 * octaves + SPREAD_BINS * 5 / 8).clamp(0, SPREAD_BINS - 1).long()
    variance, error = judge.var(1) * (members + 1) / members, (ensemble.mean(1) - truth).square()
    return _binned(bins, SPREAD_BINS, grid, [torch.ones_like(truth), variance, error], counted)


def spectrum(fields: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """The wavelengths of rings of wavenumber, and the variance in each: (..., ring)."""
    grid = grid.like(fields)
    if grid.levels is not None:
        states = fields.reshape(-1, *fields.shape[-1 - grid.ndim :])
        power = Layers.of(grid).map(lambda own, part: spectrum(part, own)[1], states)
        lengths = spectrum(states[0, 0], grid.levels.grids[0])[0]
        return lengths, power.view(*fields.shape[: -grid.ndim], len(lengths))
    basis = basis_of(grid)
    radius = grid.radius if isinstance(grid, Sphere) and grid.lon.periodic else None
    side = min(axis.size * width for axis, width in zip(grid.axes, grid.spacings, strict=True))
    step = 1 / radius if radius else 2 * math.pi / side
    rings = (basis.wavenumber / step + (0 if radius else 0.5)).long().flatten()
    last = min(int(rings.max()), round(math.pi / max(grid.spacings) / step))
    power = (
        basis.analyse(fields - grid.broadcast(grid.mean(fields)))
        .square()
        .flatten(-len(basis.shape))
    )
    totals = power.new_zeros(*power.shape[:-1], int(rings.max()) + 1).index_add(-1, rings, power)
    return 2 * math.pi / step / grid.table(range(1, last + 1)), totals[..., 1 : last + 1]


def vertical_moments(departures: Tensor, grid: Grid, counted: Tensor | None = None) -> Tensor:
    """(channel, 3): the means of x x′, x² and x′², where x′ is x on the level before.

    `departures` are (sample, channel, *space). Only the water that both levels have counts, so
    all three are 0 on a field's first level, and for a surface field.
    """
    x = departures.double()
    layers = Layers.of(grid).like(x)
    weights = layers.wet if counted is None else layers.wet * (counted > 0)
    fields = x.new_tensor(layers.per_channel(range(x.shape[1])))
    follows = grid.broadcast(fields.diff(prepend=fields[:1] - 1) == 0)
    shared = follows * weights * weights.roll(1, -1 - grid.ndim)
    before = x.roll(1, 1)
    return torch.stack([grid.mean(shared * y).mean(0) for y in (x * before, x**2, before**2)], -1)


def _binned(
    bins: Tensor, count: int, grid: Grid, values: list[Tensor], counted: Tensor | None
) -> Tensor:
    weighted = torch.stack([value.double() for value in values], -1)
    weighted = weighted * Layers.of(grid).like(weighted).weights.unsqueeze(-1)
    weighted = weighted if counted is None else weighted * counted.unsqueeze(-1)
    channels = bins.shape[1]
    index = bins + count * grid.broadcast(torch.arange(channels, device=bins.device))
    totals = weighted.new_zeros(channels * count, len(values))
    return totals.index_add(0, index.flatten(), weighted.flatten(0, -2)).unflatten(
        0, (channels, -1)
    )
