"""Fit the spectral tail to what the EOFs leave."""

import torch
from torch import Tensor

from learn_lu.fit.series import Series
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.spectral import basis_of
from learn_lu.noise.memory import correlation_time
from learn_lu.noise.tail import Tail, analyse, band_means, bands, synthesise


def fit_envelope(variance: Tensor, grid: Grid, vector: bool) -> Tensor:
    """The smoothed local size of a field with this `variance` (component, *space)."""
    variance = variance.mean(0, keepdim=True) if vector else variance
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
    variance = power
    for _ in range(4):
        drawn = synthesise(signs * variance.sqrt()[:, bands(grid)], grid, vector)
        seen = band_means(analyse(drawn, grid, vector).square().mean(0), grid)
        variance = variance * (power / seen).nan_to_num(1).clamp(0.25, 4)
    times = correlation_time(products / both, interval)
    return Tail((variance / interval).sqrt(), times, envelope)
