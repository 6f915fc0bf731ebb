"""What `noise=hybrid` has beside a and e_i: the network, and the remainder's random part.

With levels, each level of a field counts as a field here.
"""

import copy
import dataclasses
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from learn_lu.geometry.channels import on_water, placed, taken
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.tensors import join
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
    #: (band,): the share of the whole perturbation that is kept. Fields and levels share it,
    #: because shares that differ upset the balances between them.
    kept: Tensor | None = None
    #: (field,): the largest change of a cell in one interval, before the balance.
    limit: Tensor | None = None
    #: The size of the random fields in the network's hidden layers.
    latent_amplitude: float = 1.0
    latent_correlation_time: float = 0.0
    #: Factors on the whole random part, for a member that lacks these inputs.
    without_last_error: float = 1.0
    without_change: float = 1.0
    #: Whether the network's drifts act, or its gains alone.
    drifts: bool = True
    _shares: list[tuple[Tensor, Tensor]] = dataclasses.field(
        default_factory=list, init=False, repr=False, compare=False
    )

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
        tables = {key: x.to(tensor) for key, x in vars(self).items() if isinstance(x, Tensor)}
        tail = self.tail and self.tail.like(tensor)
        return replace(self, network=network, tail=tail, **tables)  # type: ignore[arg-type]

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
        if self.free or not self.conserved:
            return drift.addcmul(taken(gain, self.network.shape.component_fields, grid), random)
        drift, random = (x.unflatten(1, (-1, grid.ndim)) for x in (drift, random))
        return drift.addcmul(gain.unsqueeze(2), random).flatten(1, 2)

    def unwanted(self, shift: Tensor, rest: Tensor | None, layers: Layers) -> Tensor:
        """What the remainder takes back of the map's `shift`, and of the `rest` of the change.

        Both are (batch, field, *space). The rest counts only with `kept`, which spares the mean.
        """
        of_shift, of_rest = self.unwanted_shares(layers.grid)
        terms = [(on_water(shift, layers), of_shift)] if self.moves else []
        if self.kept is not None and rest is not None:
            terms.append((on_water(rest, layers), of_rest))
        return basis_of(layers.grid).filtered(*terms)

    def unwanted_shares(self, grid: Grid) -> tuple[Tensor, Tensor]:
        """Of each wave: (field, *waves) of the shift, and (*waves) of the rest."""
        if not self._shares:
            with torch.inference_mode(False):
                fields, waves = len(self.network.error_scale), basis_of(grid).wavenumber
                back, lost = waves.new_zeros(fields, *waves.shape), torch.zeros_like(waves)
                if self.taken_back is not None:
                    back = placed(self.taken_back[None], self.conserved, fields, grid)[0]
                    back = back[:, bands(grid)]
                if self.kept is not None:
                    lost = (1 - self.kept)[bands(grid)] * (waves > 0)
                self._shares.append((back + lost * (1 - back), lost))
        return self._shares[0]

    def diffusion(self, fields: Tensor, layers: Layers) -> Tensor:
        """Its change over one interval. The climate's own short waves, as of mountains, stay."""
        assert self.diffusivity is not None
        anomalies = fields if self.network.climate is None else fields - self.network.climate
        bends = layers.map(lambda grid, x: grid.face_divergence(grid.face_slopes(x)), anomalies)
        return layers.grid.broadcast(self.diffusivity) * bends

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
