"""What `noise=hybrid` has beside a and e_i: the network, and the remainder's random part.

With levels, each level of a field counts as a field here.
"""

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.spectral import basis_of
from learn_lu.noise.architecture import Architecture, HybridNetwork
from learn_lu.noise.local import LocalNetwork
from learn_lu.noise.tail import Tail, bands
from learn_lu.noise.unet import UNet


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
    #: (conserved field, band): the share of the map's change that the remainder takes back. A map
    #: that mends short waves disturbs long ones too, and those are beyond a local flux.
    taken_back: Tensor | None = None
    #: (field,): in cells² an interval. Random perturbations feed short waves, which this drains.
    diffusivity: Tensor | None = None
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
        shares, rates = (
            x if x is None else x.to(tensor) for x in (self.taken_back, self.diffusivity)
        )
        tail = self.tail and self.tail.like(tensor)
        return replace(self, network=network, tail=tail, taken_back=shares, diffusivity=rates)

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

    def by_component(self, values: Tensor) -> Tensor:
        """(batch, field, ...) → (batch, component, ...)."""
        if not self.conserved:
            return values
        ndim = self.network.shape.ndim
        return values[:, self.free + [field for field in self.conserved for _ in range(ndim)]]

    def unwanted(self, change: Tensor, layers: Layers) -> Tensor:
        """What the remainder takes back of the map's `change` (batch, field, *space)."""
        part = torch.zeros_like(change)
        if self.taken_back is not None:
            basis, shares = basis_of(layers.grid), self.taken_back[:, bands(layers.grid)]
            waves = basis.analyse((change * layers.wet)[:, self.conserved]) * shares
            part[:, self.conserved] = basis.synthesise(waves)
        return part

    def diffusion(self, fields: Tensor, layers: Layers) -> Tensor:
        """Its change over one interval. The climate's own short waves, as of mountains, stay."""
        if self.diffusivity is None:
            return torch.zeros_like(fields)
        anomalies = fields if self.network.climate is None else fields - self.network.climate
        bends = layers.map(lambda grid, x: grid.face_divergence(_face_slopes(x, grid)), anomalies)
        return layers.grid.broadcast(self.diffusivity) * bends

    def random_components(self, unit: Tensor, grid: Grid, interval: float) -> Tensor:
        """The tail over one interval, as (batch, component, *space), from standard normal numbers.

        A conserved field gets the gradient of a potential, whose divergence has the tail's waves.
        """
        assert self.tail is not None
        basis, waves = basis_of(grid), self.tail.waves(unit, grid, interval, interval)
        envelope, parts = self.tail.envelope, []
        if self.free:
            parts.append(envelope[self.free] * basis.synthesise(waves[:, self.free]))
        if self.conserved:
            potential = basis.synthesise(waves[:, self.conserved] * _inverse_laplacian(grid))
            flux = envelope[self.conserved].unsqueeze(1) * _face_slopes(potential, grid)
            parts.append(flux.flatten(1, 2))
        return torch.cat(parts, 1)


def _face_slopes(fields: Tensor, grid: Grid) -> Tensor:
    """(batch, field, axis, *space): the change across the face after each cell, if that is open."""
    steps = [fields.roll(-1, -1 - p) - fields for p in range(grid.ndim)]
    return torch.stack(steps, 2) * grid.open_faces


def _inverse_laplacian(grid: Grid) -> Tensor:
    """For each wave, in cells²."""

    def build() -> Tensor:
        k = 2 * torch.sin((basis_of(grid).wavenumber * grid.cell_size / 2).clamp(max=math.pi / 2))
        return torch.where(k > 0, -1 / k.square(), 0)

    return grid.cached(_inverse_laplacian, build)
