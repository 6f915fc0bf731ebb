"""What `noise=hybrid` has beside a and e_i: the network, the remainder and its filters.

With levels, each level of a field counts as a field here.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from learn_lu.geometry.channels import placed, taken
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.tensors import join
from learn_lu.noise.filters import Filter
from learn_lu.noise.filters.base import Table
from learn_lu.noise.networks.base import Architecture, HybridNetwork
from learn_lu.noise.networks.local import LocalNetwork
from learn_lu.noise.networks.unet import UNet
from learn_lu.noise.tail import Tail


def network_of(shape: Architecture, climate: Tensor | None) -> HybridNetwork:
    return (LocalNetwork if shape.scales == 1 else UNet)(shape, climate)


@dataclass(frozen=True)
class Hybrid:
    network: HybridNetwork
    #: Whether there is a map, and a remainder. The additive network has a remainder alone.
    moves: bool = True
    corrects: bool = True
    #: How often a map is halved and then composed with itself. It is 0 for sub-cell maps.
    squarings: int = 0
    #: The remainder's random part, with one part a field, in the fields' units.
    tail: Tail | None = None
    #: They act on the increment in turn, in the order of `FILTERS`.
    filters: tuple[Filter, ...] = ()
    #: The drift lies this fraction of the way from `a` to the last map. None estimates no such map.
    last_map_weight: Tensor | None = None
    #: The fields, such as rain, whose random remainder is in proportion to their value.
    intermittent: tuple[int, ...] = ()
    #: The size of the random fields in the network's hidden layers.
    latent_amplitude: float = 1.0
    latent_correlation_time: float = 0.0
    #: Factors on the whole random part, for a member that lacks these inputs.
    without_last_error: float = 1.0
    without_change: float = 1.0
    #: Whether the network's drifts act, or its gains alone.
    drifts: bool = True

    def sizes(self, grid: Grid) -> list[int]:
        """How many random numbers a member needs for the tail, and for the hidden layers."""
        latents = sum(map(math.prod, self.network.latent_shapes(grid)))
        return [self.tail.size(grid) if self.tail else 0, latents]

    def times(self, grid: Grid) -> Tensor:
        """The correlation time of each of those numbers."""
        latents = grid.wet.new_full(self.sizes(grid)[1:], self.latent_correlation_time)
        return latents if self.tail is None else torch.cat([self.tail.wave_times(grid), latents])

    def like(self, tensor: Tensor) -> "Hybrid":
        network = copy.deepcopy(self.network).to(tensor)
        weight, tail = self.last_map_weight, self.tail and self.tail.like(tensor)
        hybrid = self.with_tables(lambda values, _: values.to(tensor))
        weight = None if weight is None else weight.to(tensor)
        return replace(hybrid, network=network, tail=tail, last_map_weight=weight)

    def with_tables(self, change: Callable[[Tensor, Table], Tensor]) -> "Hybrid":
        """Change each tensor of each filter."""
        return replace(self, filters=tuple(each.mapped(change) for each in self.filters))

    def scaled(self, factor: float) -> "Hybrid":
        tail = self.tail and self.tail.scaled(factor)
        return replace(self, tail=tail, latent_amplitude=factor * self.latent_amplitude)

    @property
    def free(self) -> list[int]:
        """The fields that the remainder changes directly."""
        return [field for field, flux in enumerate(self.network.shape.fluxes) if not flux]

    @property
    def conserved(self) -> list[int]:
        """The fields that it changes by the divergence of a flux."""
        return [field for field, flux in enumerate(self.network.shape.fluxes) if flux]

    def components(self, drift: Tensor, gain: Tensor, random: Tensor, grid: Grid) -> Tensor:
        """drift + gain × random, (batch, component, *space), from one `gain` for each field."""
        return drift.addcmul(taken(gain, self.network.shape.component_fields, grid), random)

    def in_proportion(self, gain: Tensor, fields: Tensor, grid: Grid) -> Tensor:
        """Multiply each intermittent field's `gain` by the field over its root mean square."""
        if not self.intermittent:
            return gain
        network, count = self.network, gain.shape[1]
        usual = grid.broadcast(network.centre[:count].hypot(network.unit[:count]))
        ratio = taken(fields.abs() / usual, self.intermittent, grid)
        return gain * (1 + placed(ratio - 1, self.intermittent, count, grid))

    def random_components(self, unit: Tensor, grid: Grid, interval: float) -> Tensor:
        """The tail over one interval, as (batch, component, *space), from standard normal numbers.

        A conserved field gets the gradient of a potential, whose divergence has the tail's waves.
        """
        assert self.tail is not None
        basis, (draws, gains) = basis_of(grid), self.tail.factors(unit, grid, interval, interval)
        sizes = self.tail.envelope[None]
        parts = []
        if free := self.free:
            fields = basis.synthesise(taken(draws, free, grid), taken(gains[None], free, grid)[0])
            parts.append(taken(sizes, free, grid) * fields)
        if conserved := self.conserved:
            gains = self.potential_gains(gains, grid)
            slopes = grid.face_slopes(basis.synthesise(taken(draws, conserved, grid), gains))
            parts.append((taken(sizes, conserved, grid).unsqueeze(2) * slopes).flatten(1, 2))
        return join(parts)

    def potential_gains(self, gains: Tensor, grid: Grid) -> Tensor:
        """(conserved field, *waves), from the tail's `gains` for all fields."""
        return taken(gains[None], self.conserved, grid)[0] * _inverse_laplacian(grid)


def _inverse_laplacian(grid: Grid) -> Tensor:
    """For each wave, in cells²."""

    def build() -> Tensor:
        k = 2 * torch.sin((basis_of(grid).wavenumber * grid.cell_size / 2).clamp(max=math.pi / 2))
        return torch.where(k > 0, -1 / k.square(), 0)

    return grid.cached(_inverse_laplacian, build)
