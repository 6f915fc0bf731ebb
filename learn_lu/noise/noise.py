"""The random increment a Δt + Σ e_i Δη_i, with all that can be learnt about it."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from learn_lu.geometry.channels import taken
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.kernels.modes import summed
from learn_lu.noise import memory as in_time
from learn_lu.noise.filters import FILTERS, Filter
from learn_lu.noise.hybrid import Hybrid
from learn_lu.noise.networks.flow import Network, saturate
from learn_lu.noise.tail import Tail, analyse, synthesise

DAY = 86400.0
Preset = Literal["salt", "lu"]


@dataclass(frozen=True)
class Noise:
    """A random field (component, *space): a displacement, or for baselines a change of state.

    With levels, the components are the channels that `Layers` describes.
    """

    grid: Grid
    #: (component, *space), per time.
    a: Tensor
    #: (mode, component, *space), per √time.
    e: Tensor
    #: (mode,). Zero is white noise.
    correlation_time: Tensor
    #: The step at which Var(Δη_i) = Δt.
    interval: float
    #: False for a baseline, whose increments are changes of state.
    is_displacement: bool = True
    #: (slot, component, *space): what `a` gains in steps that end at slot × DAY / slots.
    daily_drift: Tensor | None = None
    tail: Tail | None = None
    network: Network | None = None
    #: The fields that the network reads, if not all of them in order.
    inputs: tuple[int, ...] | None = None
    #: Says that `a` holds the white-noise drift of this framework.
    preset: Preset | None = None
    incompressible: bool = False
    #: Says that increments are swept volumes (see `geometry.volume`), and not displacements.
    swept: bool = False
    #: A network and a remainder, which `ensemble.hybrid_step` applies together with the above.
    hybrid: Hybrid | None = None
    #: The fields that were never negative in the training data.
    non_negative: tuple[int, ...] = ()

    @cached_property
    def size(self) -> int:
        """How many random numbers a member needs for one step."""
        return self.linear_size + (sum(self.hybrid.sizes(self.grid)) if self.hybrid else 0)

    @cached_property
    def linear_size(self) -> int:
        """How many of those, the first, belong to the modes and the tail."""
        return len(self.e) + (self.tail.size(self.grid) if self.tail else 0)

    @property
    def flow_dependent(self) -> bool:
        return self.network is not None or self.hybrid is not None

    @cached_property
    def is_white(self) -> bool:
        """Whether one long step has the law of many short ones."""
        steady = not self.flow_dependent and self.daily_drift is None
        return steady and not bool(self._times.any())

    @property
    def input_layers(self) -> Layers:
        """Those of the fields that the network reads."""
        return Layers.of(self.grid).select(self.inputs)

    def seen(self, fields: Tensor) -> Tensor:
        """The channels of a state that the network reads."""
        if self.inputs is None:
            return fields
        return taken(fields, Layers.of(self.grid).channels(self.inputs), self.grid.like(fields))

    def like(self, tensor: Tensor) -> "Noise":
        """This noise in the dtype and on the device of `tensor`."""
        if (self.a.dtype, self.a.device) == (tensor.dtype, tensor.device):
            return self
        return replace(
            self,
            grid=self.grid.like(tensor),
            a=self.a.to(tensor),
            e=self.e.to(tensor),
            correlation_time=self.correlation_time.to(tensor),
            daily_drift=None if self.daily_drift is None else self.daily_drift.to(tensor),
            tail=self.tail and self.tail.like(tensor),
            network=self.network and copy.deepcopy(self.network).to(tensor),
            hybrid=self.hybrid and self.hybrid.like(tensor),
        )

    def scaled(self, factor: float) -> "Noise":
        """The same drift, with the random part `factor` times as large."""
        tail = self.tail and self.tail.scaled(factor)
        hybrid = self.hybrid and self.hybrid.scaled(factor)
        return replace(self, e=factor * self.e, tail=tail, hybrid=hybrid)

    def with_filter(self, new: Filter) -> "Noise":
        """Add a filter to a hybrid, in place of any of its kind."""
        assert self.hybrid is not None
        others = (old for old in self.hybrid.filters if type(old) is not type(new))
        filters = sorted([*others, new], key=lambda each: FILTERS.index(type(each)))
        return replace(self, hybrid=replace(self.hybrid, filters=tuple(filters)))

    def without_drift(self) -> "Noise":
        """The same random part, with a = 0 whatever the flow and the time of day."""
        network = copy.deepcopy(self.network)
        if network is not None:
            network.scale.zero_()
        hybrid = self.hybrid and replace(self.hybrid, drifts=False)
        return replace(
            self, a=0 * self.a, daily_drift=None, network=network, hybrid=hybrid, preset=None
        )

    def remember(self, memory: Tensor | None, draw: Tensor, dt: float) -> Tensor:
        """Advance the memory (batch, size) by `dt`. None starts it in its steady state."""
        if self.hybrid is None:
            return in_time.advance(memory, draw, in_time.correlation(dt, self._times))
        correlation = in_time.correlation_of_rates(dt, self.interval, self._times)
        return in_time.advance(memory, draw, correlation)

    def variance_rates(self, dt: float) -> Tensor:
        """Var(Δη_i) / dt for each mode."""
        return in_time.variance_rate(dt, self.interval, self.correlation_time)

    def drift(self, state: Tensor, clock: Tensor | None = None) -> Tensor:
        """a(t, x) for each member."""
        return self.increment(None, state, self.interval, clock) / self.interval

    def increment(
        self, memory: Tensor | None, state: Tensor, dt: float, clock: Tensor | None
    ) -> Tensor:
        """The field (batch, component, *space) for one step of `dt` that ends with this memory.

        `clock` is each member's time of day at the end of the step, in seconds. With no `memory`
        there is only the drift.
        """
        total = (dt * self.a).expand(len(state), *self.a.shape)
        if self.daily_drift is not None and clock is not None:
            total = total + dt * at_time_of_day(self.daily_drift, clock)
        if self.network is None:
            return total if memory is None else self.random(memory, dt, total)
        waves = None
        if memory is not None:
            total, waves = self.modes(memory, dt, total), self._waves(memory, dt)
        return total + self._flow_dependent(self.network, state, waves, dt)

    def random(self, memory: Tensor, dt: float, start: Tensor | None = None) -> Tensor:
        """Σ e_i Δη_i over the modes and the tail, added to `start` if that is given."""
        start = self.a.new_zeros(len(memory), *self.a.shape) if start is None else start
        total, unit = self.modes(memory, dt, start), memory[:, len(self.e) : self.linear_size]
        if self.tail is None:
            return total
        return total + self.tail.random(unit, self.grid, dt, self.interval, self.is_displacement)

    def modes(self, memory: Tensor, dt: float, start: Tensor) -> Tensor:
        """`random` with no tail."""
        amounts = memory[:, : len(self.e)] * (dt * self.variance_rates(dt)).sqrt()
        return summed(start.flatten(1), amounts, self.e.flatten(1)).view(start.shape)

    def _waves(self, memory: Tensor, dt: float) -> Tensor | None:
        unit = memory[:, len(self.e) : self.linear_size]
        return None if self.tail is None else self.tail.waves(unit, self.grid, dt, self.interval)

    def _flow_dependent(
        self, network: Network, state: Tensor, waves: Tensor | None, dt: float
    ) -> Tensor:
        """The network's drift, plus the tail at the local size that the network gives it."""
        grid, tail, layers = self.grid, self.tail, self.input_layers
        seen = layers.extended(self.seen(state))
        learnt, factors = network(seen, grid)
        scale = dt * grid.broadcast(network.scale)
        if not self.is_displacement:
            random = 0 if tail is None or waves is None else tail.field(waves, grid, False)
            return (scale * learnt + factors * random) * Layers.of(grid).wet

        # Densities answer far more strongly to the divergent part. So each part has its own scale
        # and factor, and is projected again afterwards, lest a factor's slopes mix the two.
        def for_all_axes(values: Tensor) -> Tensor:
            """(..., part × level, *space) → (..., part, axis × level, *space)."""
            values = values.unflatten(-1 - grid.ndim, (grid.ndim, -1))
            return values if layers.depth == 1 else torch.cat([values] * grid.ndim, -1 - grid.ndim)

        own = grid.cached("parts", lambda: grid.table(np.eye(grid.ndim).repeat(layers.depth, 1)))
        own = grid.broadcast(own)[..., None]
        parts = for_all_axes(scale) * learnt.unsqueeze(1)
        if tail is not None and waves is not None:
            random = tail.field((own * waves.unsqueeze(1)).flatten(0, 1), grid, True)
            parts = torch.addcmul(parts, for_all_axes(factors), random.view_as(parts))
        # A rough state asks for more noise, which roughens it further. This bound ends that cycle.
        bound = math.sqrt(dt * self.interval) * network.largest.clamp(min=1e-30)
        parts = saturate(parts, for_all_axes(grid.broadcast(bound)))
        projected = analyse(parts.flatten(0, 1), grid, True).unflatten(0, (len(state), -1))
        flux = synthesise((own * projected).sum(1), grid, True).unflatten(1, (grid.ndim, -1))
        return (flux / network.density(seen, layers).unsqueeze(1)).flatten(1, 2)

    @cached_property
    def _times(self) -> Tensor:
        times = [self.correlation_time]
        if self.tail is not None:
            times.append(self.tail.wave_times(self.grid))
        if self.hybrid is not None:
            times.append(self.hybrid.times(self.grid))
        return torch.cat(times)


def at_time_of_day(cycle: Tensor, clock: Tensor) -> Tensor:
    """Interpolate a `cycle` over evenly spaced times of day, the first at midnight."""
    position = clock.to(cycle) * (len(cycle) / DAY)
    slot = position.floor()
    share = (position - slot).view(-1, *[1] * (cycle.ndim - 1))
    return torch.lerp(cycle[slot.long() % len(cycle)], cycle[(slot.long() + 1) % len(cycle)], share)
