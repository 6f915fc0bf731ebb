"""Fit the spectral tail to what the EOFs leave."""

import numpy as np
import torch
from torch import Tensor

from learn_lu.fit.series import Series
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.spectral import basis_of
from learn_lu.noise.memory import MOST_CORRELATION, correlation_time
from learn_lu.noise.tail import Tail, analyse, band_means, bands, synthesise


def fit_envelope(variance: Tensor, grid: Grid, vector: bool) -> Tensor:
    """The smoothed local size of a field with this `variance` (component, *space)."""
    if grid.levels is None:
        return _envelope(variance.mean(0, keepdim=True) if vector else variance, grid)

    def on_level(own: Grid, part: Tensor) -> Tensor:
        return _envelope(part.mean(1, keepdim=True) if vector else part, own).expand_as(part)

    return Layers.of_noise(grid, vector).map(on_level, variance[None])[0]


def _envelope(variance: Tensor, grid: Grid) -> Tensor:
    mean = grid.broadcast(grid.mean(variance))
    smooth = basis_of(grid).smooth(variance / mean.where(mean > 0, 1), 2 * grid.cell_size)
    smooth = smooth.clamp(min=1e-3)
    return (smooth / grid.broadcast(grid.mean(smooth))).sqrt()


def fit_tail(rest: Series, envelope: Tensor, grid: Grid, interval: float, vector: bool) -> Tail:
    """The tail with the power and the memory of `rest` in every band and part."""
    waves = rest.map(lambda _, chunk: analyse(chunk / envelope, grid, vector))
    power, products, both = (band_means(moment, grid) for moment in waves.lagged_moments())

    # Walls, land and the poles make waves overlap. So draw fields, analyse them like the data,
    # and correct the amplitudes until the two agree.
    generator = torch.Generator().manual_seed(0)
    shape = (8, len(power), *basis_of(grid).shape)
    signs = 2 * torch.randint(2, shape, generator=generator).to(power) - 1
    variance, layers = power, Layers.of_noise(grid, vector)

    def seen(coefficients: Tensor) -> Tensor:
        return analyse(synthesise(coefficients, grid, vector) * layers.wet, grid, vector)

    for _ in range(4):
        drawn = band_means(seen(signs * variance.sqrt()[:, bands(grid)]).square().mean(0), grid)
        variance = variance * (power / drawn).nan_to_num(1).clamp(0.25, 4)
    times = correlation_time(products / both, interval)
    if grid.levels is None:
        return Tail((variance / interval).sqrt(), times, envelope)

    # Levels with different land look less alike than they are, even if they have the same waves.
    alike = seen(signs[:, :1] * variance.sqrt()[:, bands(grid)])
    found = _with_part_before(waves, grid) / _with_part_before(Series.of(alike), grid)
    fields = layers.per_channel(range(len(power)))
    follows = grid.table(np.diff(fields, prepend=-1) == 0)[:, None]
    vertical = follows * found.nan_to_num(0, 0, 0).clamp(-MOST_CORRELATION, MOST_CORRELATION)
    return Tail((variance / interval).sqrt(), times, envelope * layers.wet, vertical)


def _with_part_before(waves: Series, grid: Grid) -> Tensor:
    """(part, band): the correlation of each part's waves with those of the part before."""
    moments = waves.map(lambda _, x: torch.stack([x * x, x * x.roll(1, 1)], 1)).mean()
    power, products = band_means(moments, grid)
    return products / (power * power.roll(1, 0)).sqrt()
