"""The spectral tail: independent waves that carry the variance which the EOFs miss."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from learn_lu.geometry.coast import Coast
from learn_lu.geometry.curvilinear import Curvilinear
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers, level_by_level
from learn_lu.geometry.spectral import basis_of
from learn_lu.noise.memory import variance_rate


@dataclass(frozen=True)
class Tail:
    """Every wave of the grid's basis is one more mode e_i, with the amplitude of its band.

    The parts of a displacement are its divergent and its rotational waves. For other noise there
    is one part a variable. With levels, each of these is one part for each level, and a wave's
    random amounts on successive levels form a Markov chain, whose cost is linear in their number.
    """

    #: (part, band): the root mean square of one wave, in the units of e_i.
    amplitude: Tensor
    #: (part, band)
    correlation_time: Tensor
    #: (1 or component, *space): the local size of the tail, relative to its average.
    envelope: Tensor
    #: (part, band): the correlation with the part before, where that is the neighbouring level.
    vertical_correlation: Tensor | None = None

    def like(self, tensor: Tensor) -> "Tail":
        return replace(
            self, **{key: x.to(tensor) for key, x in vars(self).items() if x is not None}
        )

    def scaled(self, factor: float) -> "Tail":
        return replace(self, amplitude=factor * self.amplitude)

    def size(self, grid: Grid) -> int:
        return len(self.amplitude) * math.prod(basis_of(grid).shape)

    def wave_times(self, grid: Grid) -> Tensor:
        return self.correlation_time.index_select(1, bands(grid).flatten()).flatten()

    def factors(
        self, unit: Tensor, grid: Grid, dt: float, interval: float
    ) -> tuple[Tensor, Tensor]:
        """Of `waves`: (batch, part, *waves) of unit variance, and their gains (part, *waves)."""
        gains = self.gains(grid, dt, interval)
        if self.vertical_correlation is not None:
            correlation = self.vertical_correlation.index_select(1, bands(grid).flatten())
            unit = _chained(unit.unflatten(1, correlation.shape), correlation).flatten(1)
        return unit.unflatten(1, gains.shape), gains

    def waves(self, unit: Tensor, grid: Grid, dt: float, interval: float) -> Tensor:
        """Scale values of unit variance (batch, size) to coefficients for a step of `dt`."""
        return torch.mul(*self.factors(unit, grid, dt, interval))

    def field(self, waves: Tensor, grid: Grid, vector: bool) -> Tensor:
        return self.envelope * synthesise(waves, grid, vector)

    def random(self, unit: Tensor, grid: Grid, dt: float, interval: float, vector: bool) -> Tensor:
        """The `field` of those `waves`. With no levels, a GPU's one kernel scales them too."""
        if grid.levels is not None or self.vertical_correlation is not None:
            return self.field(self.waves(unit, grid, dt, interval), grid, vector)
        gains = self.gains(grid, dt, interval)
        return self.envelope * synthesise(unit.unflatten(1, gains.shape), grid, vector, gains)

    def gains(self, grid: Grid, dt: float, interval: float) -> Tensor:
        """(part, *waves): the deviation of each coefficient in a step of `dt`."""
        scale = self.amplitude * (dt * variance_rate(dt, interval, self.correlation_time)).sqrt()
        return scale.index_select(1, bands(grid).flatten()).unflatten(1, bands(grid).shape)


def synthesise(waves: Tensor, grid: Grid, vector: bool, gains: Tensor | None = None) -> Tensor:
    """(batch, part, *waves) → (batch, component, *space). A vector slows towards a coast."""
    if not vector:
        return basis_of(grid).synthesise(waves, gains)
    transform = partial(basis_of(grid).synthesise_vector, gains=gains)
    return _slowed_at_coasts(_on_every_level(transform, waves, grid), grid)


def analyse(fields: Tensor, grid: Grid, vector: bool) -> Tensor:
    basis = basis_of(grid)
    if isinstance(grid, Curvilinear):
        # Its waves are orthogonal when all cells count alike, and not by area.
        fields = fields / grid.relative_area
    return _on_every_level(basis.analyse_vector, fields, grid) if vector else basis.analyse(fields)


def _on_every_level(transform: Callable[[Tensor], Tensor], vectors: Tensor, grid: Grid) -> Tensor:
    """All levels share the waves of the widest sea, so that they can move as one."""
    layers = Layers.of_vectors(grid)
    rows = transform(layers.by_level(vectors).flatten(0, 1))
    return layers.from_levels(rows.unflatten(0, (len(vectors), layers.depth)))


@level_by_level
def _slowed_at_coasts(vectors: Tensor, grid: Grid) -> Tensor:
    return vectors * Coast.of(grid).taper if grid.has_land else vectors


def _chained(unit: Tensor, correlation: Tensor) -> Tensor:
    """Give independent values (batch, part, wave) this `correlation` with the part before."""
    parts: list[Tensor] = []
    for fresh, rho in zip(
        (unit * (1 - correlation * correlation).sqrt()).unbind(1), correlation, strict=True
    ):
        parts.append(torch.addcmul(fresh, parts[-1], rho) if parts else fresh)
    return torch.stack(parts, 1)


def bands(grid: Grid) -> Tensor:
    """The band of each wave. Band 0 reaches √2 times the lowest wavenumber; each next, √2 more."""

    def build() -> Tensor:
        k = basis_of(grid.like(torch.empty(0, dtype=torch.float64))).wavenumber
        octaves = (k / k[k > 0].min()).clamp(min=1).log2()
        # The offset keeps whole multiples of the lowest wavenumber off the borders of bands.
        return (2 * octaves + 1e-3).long().to(grid.device)

    return grid.cached("bands", build)


def band_means(values: Tensor, grid: Grid) -> Tensor:
    """(..., *waves) → (..., band)."""
    index = bands(grid).flatten()
    counts = torch.bincount(index)
    flat = values.flatten(-bands(grid).ndim)
    totals = flat.new_zeros(*flat.shape[:-1], len(counts)).index_add(-1, index, flat)
    return totals / counts.clamp(min=1)
