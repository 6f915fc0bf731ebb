"""What the two networks of `noise=hybrid` share: their inputs, outputs and scales."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from learn_lu.geometry.channels import taken
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.maps import can_peek

#: In standard deviations.
LARGEST_INPUT, LARGEST_OUTPUT = 8.0, 30.0
LARGEST_GAIN = 8.0


@dataclass(frozen=True)
class Architecture:
    ndim: int
    #: For each field, whether its remainder is the divergence of a flux.
    fluxes: tuple[bool, ...]
    width: int
    #: Each scale has cells twice as wide as the one before it. The local network has one.
    scales: int
    #: Gated blocks on the coarsest scale and on the finest, or before the map and after it.
    blocks: int
    fine_blocks: int
    climate: bool
    reads_change: bool
    reads_last_error: bool
    #: One for each level.
    maps: int = 1

    @property
    def fields(self) -> int:
        return len(self.fluxes)

    @property
    def component_fields(self) -> list[int]:
        """The field of each component of the remainder."""
        free = [field for field, flux in enumerate(self.fluxes) if not flux]
        return free + [f for f, flux in enumerate(self.fluxes) if flux for _ in range(self.ndim)]

    @property
    def components(self) -> int:
        """Of the remainder: first one for each free field, then one an axis for each other."""
        return self.fields + (self.ndim - 1) * sum(self.fluxes)


class Hidden(NamedTuple):
    """What `HybridNetwork.velocity` and `HybridNetwork.remainder` go on from."""

    for_remainder: Sequence[Tensor]
    for_short_map: Tensor
    for_long_map: Tensor


class HybridNetwork(nn.Module, ABC):
    """Reads the forecast, the model's change and the last error, and gives a map and a remainder.

    All three are (batch, field, *space). A member whose change or last error is zero throughout
    counts as having none. Inputs and outputs are bounded, so a state far from the training data
    cannot get a huge perturbation. Untrained, it gives no drift and gains of one.
    """

    #: Of each feature.
    centre: Tensor
    unit: Tensor
    #: The root mean square of each field's error, and of the maps, over one interval.
    error_scale: Tensor
    map_scale: Tensor
    climate: Tensor | None

    def __init__(self, shape: Architecture, climate: Tensor | None, features: int) -> None:
        super().__init__()
        self.shape = shape
        by_level = () if shape.maps == 1 else (shape.ndim * shape.maps, *[1] * shape.ndim)
        self.register_buffer("climate", climate)
        self.register_buffer("centre", torch.zeros(features))
        self.register_buffer("unit", torch.ones(features))
        self.register_buffer("error_scale", torch.ones(shape.fields))
        self.register_buffer("map_scale", torch.ones(by_level))
        #: The share of each field's last error that the remainder repeats.
        self.error_autocorrelation = nn.Parameter(torch.zeros(shape.fields))

    @abstractmethod
    def hidden_weights(self) -> list[nn.Parameter]:
        """Those that take Muon's steps."""

    def stencils(self) -> list[nn.Parameter]:
        """Weights that act on one channel each. They take Adam's steps, at Muon's rate."""
        return []

    def linear_paths(self) -> list[nn.Parameter]:
        """Weights that lead straight to the output. They start at zero, and have far to go."""
        return []

    @abstractmethod
    def latent_shapes(self, grid: Grid) -> list[tuple[int, ...]]:
        """Of the random fields that enter its hidden layers."""

    @abstractmethod
    def features(self, state: Tensor, change: Tensor, last_error: Tensor, grid: Grid) -> Tensor:
        """(batch, feature, *space), before they are standardised."""

    @abstractmethod
    def forward(
        self, state: Tensor, change: Tensor, last_error: Tensor, latents: Tensor | None, grid: Grid
    ) -> Hidden:
        """The work that comes before the map."""

    @abstractmethod
    def velocity(self, hidden: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        """The displacement over one interval, and a local gain on its random part."""

    @abstractmethod
    def remainder(
        self, hidden: Sequence[Tensor], moved: Tensor, carried: Tensor, random: Tensor, grid: Grid
    ) -> tuple[Tensor, Tensor]:
        """The remainder's components, and for each field a local gain on its `random` part.

        It knows how the map has `moved` the fields, and where it has `carried` the last error.
        All of these are in the fields' own units, over one interval.
        """

    def _component_scale(self, grid: Grid) -> Tensor:
        return taken(self.error_scale[None], self.shape.component_fields, grid)[0]

    def _with_gain(self, drift: Tensor, raw: Tensor) -> tuple[Tensor, Tensor]:
        """`velocity`, from a drift in units of `map_scale` and one raw gain for each map."""
        gain = as_gain(raw)
        by_axis = gain if self.shape.maps == 1 else torch.cat([gain] * self.shape.ndim, 1)
        return self.map_scale * drift, by_axis


def is_absent(fields: Tensor) -> Tensor:
    """For each member, whether it is zero throughout. The result broadcasts as `fields`."""
    values, dims = fields.detach(), tuple(range(1, fields.ndim))
    if can_peek(values) and (middle := values[_middle(values)]).all():
        return middle == 0
    return values.amax(dims, keepdim=True).maximum(-values.amin(dims, keepdim=True)) == 0


def _middle(fields: Tensor) -> tuple[slice, ...]:
    """One value of each member, which mostly spares reading the others."""
    return slice(None), *(slice(size // 2, size // 2 + 1) for size in fields.shape[1:])


def absent_inputs(change: Tensor, last_error: Tensor) -> Tensor:
    """(member, 2, 1, ...): 1 where a member lacks that input, and else 0."""
    return torch.cat([is_absent(change), is_absent(last_error)], 1).to(change)


def as_gain(raw: Tensor) -> Tensor:
    """1 at 0. It can reach zero, as where no rain falls."""
    return LARGEST_GAIN * (raw - math.log(LARGEST_GAIN - 1)).sigmoid_()
