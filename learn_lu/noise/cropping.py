"""A noise on a window of its grid, with the same weights and about the same law."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.harmonics import Harmonics
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.windows import Window
from learn_lu.noise.noise import Noise
from learn_lu.noise.tail import Tail, bands

_BINS_AN_OCTAVE = 32


def cropped(
    noise: Noise, window: Window, grid: Grid, adjust: Callable[[Noise], Noise] | None = None
) -> Noise:
    """`adjust(noise)` on the `grid` of a `window`. Gradients reach the original's parameters.

    `adjust` must act alike on every cell. It is given the window's cells alone, which is quicker.
    """
    whole, crop = noise.grid, window.crop

    def with_tails(noise: Noise, change: Callable[[Tail], Tail]) -> Noise:
        hybrid = noise.hybrid
        hybrid = hybrid and replace(hybrid, tail=hybrid.tail and change(hybrid.tail))
        return replace(noise, tail=noise.tail and change(noise.tail), hybrid=hybrid)

    cycle = None if noise.daily_drift is None else crop(noise.daily_drift)
    noise = replace(noise, grid=grid, a=crop(noise.a), e=crop(noise.e), daily_drift=cycle)
    noise = with_tails(noise, lambda tail: replace(tail, envelope=crop(tail.envelope)))
    noise = noise if adjust is None else adjust(noise)
    noise = with_tails(noise, lambda tail: _rebanded(tail, whole, grid))
    if (hybrid := noise.hybrid) is None:
        return noise
    hybrid = hybrid.with_tables(
        lambda values, table: _band_means(values, whole, grid) if "band" in table.dims else values
    )
    if (climate := hybrid.network.climate) is not None:
        network = copy.copy(hybrid.network)
        network._buffers = network._buffers | {"climate": crop(climate)}
        hybrid = replace(hybrid, network=network)
    return replace(noise, hybrid=hybrid)


def _rebanded(tail: Tail, whole: Grid, part: Grid) -> Tail:
    """With the same variance at each wavenumber. Waves that are too long join the longest."""
    variance = tail.amplitude.double().square() @ _transfer(whole, part)
    vertical = tail.vertical_correlation
    return replace(
        tail,
        amplitude=variance.clamp(min=1e-200).sqrt().to(tail.amplitude),
        correlation_time=_band_means(tail.correlation_time, whole, part),
        vertical_correlation=None if vertical is None else _band_means(vertical, whole, part),
    )


def _band_means(values: Tensor, whole: Grid, part: Grid) -> Tensor:
    weights = _transfer(whole, part)
    return values @ (weights / weights.sum(0).clamp(min=1e-200)).to(values)


def _transfer(whole: Grid, part: Grid) -> Tensor:
    """(band of the whole, band of the part): from squared amplitudes to squared amplitudes."""

    def build() -> Tensor:
        (k, band, variance), (own_k, own_band, own_variance) = _spectrum(whole), _spectrum(part)
        nearest = own_band[np.abs(k[:, None] - own_k).argmin(1)]
        matrix = np.zeros((band.max() + 1, own_band.max() + 1))
        np.add.at(matrix, (band, nearest), variance)
        held = np.bincount(own_band, own_variance)
        return torch.tensor(matrix / np.where(held > 0, held, 1), device=part.device)

    return part.cached(_transfer, build)


def _spectrum(grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For narrow bins of waves: the wavenumber, the band, and the variance at unit amplitude."""
    grid = grid.like(torch.empty(0, dtype=torch.float64))

    def build() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        basis = basis_of(grid)
        k, band = basis.wavenumber.numpy().ravel(), bands(grid).numpy().ravel()
        shares = np.full(k.shape, 1 / len(k))
        if isinstance(basis, Harmonics):
            order, degree, sine = np.indices(basis.shape).reshape(3, -1)
            shares = ((order <= degree) & (order >= sine)) / (4 * math.pi)
        fine = (_BINS_AN_OCTAVE * np.log2((k / k[k > 0].min()).clip(min=1))).astype(int)
        bins = np.unique(fine * (band.max() + 1) + band, return_inverse=True)[1]
        counts = np.bincount(bins)
        means = (np.bincount(bins, values) / counts for values in (k, band))
        return (
            next(means),
            next(means).round().astype(int),
            np.bincount(bins, shares) * basis.height**2,
        )

    return grid.cached(_spectrum, build)
