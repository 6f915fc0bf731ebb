"""What the hybrid noise proposes for one step: a map, and then a source and a flux."""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from learn_lu.ensemble.perturbations import Perturbation, Transport
from learn_lu.geometry.channels import placed, taken
from learn_lu.geometry.coast import Coast
from learn_lu.geometry.exponential import exponential
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers, level_by_level
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.tensors import DENSITY, SCALAR, Schema
from learn_lu.noise.filters.base import Increment, Step
from learn_lu.noise.networks.base import Hidden, is_absent
from learn_lu.transport.last_map import last_map


@dataclass(frozen=True)
class Inputs:
    """What a step of the noise reads. All but the clock are (member, channel, *space)."""

    state: Tensor
    #: The model's change, and its last error, each over one interval. Zero where unknown.
    change: Tensor
    last_error: Tensor
    clock: Tensor | None

    def rows(self, chosen: Tensor) -> "Inputs":
        clock = None if self.clock is None else self.clock.expand(len(self.state))[chosen]
        return Inputs(self.state[chosen], self.change[chosen], self.last_error[chosen], clock)


@dataclass(frozen=True)
class Outcome:
    #: After the map, and after the remainder too.
    moved: Tensor
    state: Tensor
    #: (member, axis, *space), if there is a map.
    displacement: Tensor | None


class Proposal:
    """The terms of one step, each computed when it is first asked for.

    The change and the last error that are `given` have only the channels that the network reads.
    With no `memory` there is only the drift. `centre` is the size of the groups of members whose
    mean is taken away, or 0.
    """

    def __init__(
        self, acting: Perturbation, given: Inputs, memory: Tensor | None, dt: float, centre: int = 0
    ) -> None:
        noise = acting.noise
        assert noise.hybrid is not None
        self.acting, self.noise, self.hybrid, self.state = acting, noise, noise.hybrid, given.state
        self.dt, self.fraction, self._centre = dt, dt / noise.interval, centre
        read = noise.seen(given.state), given.change, given.last_error
        self._read = tuple(map(noise.input_layers.extended, read))
        # The noise's own increments over one interval, from `a` and from the modes and the tail.
        self._mean = noise.increment(None, given.state, noise.interval, given.clock)
        self._random, self._waves, latents = torch.zeros_like(self._mean), None, None
        if memory is not None:
            sizes = noise.linear_size, *self.hybrid.sizes(noise.grid)
            own, self._waves, latents = memory.split(sizes, 1)
            self._random = noise.random(own, noise.interval)
            latents = self.hybrid.latent_amplitude * latents
        self._hidden: Hidden = self.hybrid.network(*self._read, latents, noise.grid)

    def apportion(self, fields: Tensor) -> Tensor:
        """This step's part of a whole interval's `fields`."""
        return times(self.fraction, centred(fields, self._centre) if self._centre else fields)

    @cached_property
    def displacement(self) -> Tensor | None:
        """exp(w) − x, where w = a Δt + drift(θ) + gain(θ) Σ e_i Δη_i."""
        hybrid, grid, hidden = self.hybrid, self.noise.grid, self._hidden
        if not hybrid.moves:
            return None
        start = hidden.for_long_map if hybrid.squarings else hidden.for_short_map
        drift, gain = hybrid.network.velocity(start, grid)
        if hybrid.last_map_weight is not None:
            drift = drift + hybrid.last_map_weight * self._towards_last_map()
        learnt = torch.addcmul(times(hybrid.drifts, drift), gain - 1, self._random)
        w = self.apportion(self._mean + _along_boundaries(learnt, grid) + self._random)
        if self.noise.incompressible:
            assert isinstance(self.acting, Transport)
            return self.acting.displacement(w, self.dt)
        return exponential(w, grid, hybrid.squarings)

    @cached_property
    def mapped(self) -> tuple[Tensor, Tensor]:
        """T*θ, and the last error carried along with it."""
        hybrid, layers, last_error = self.hybrid, self.noise.input_layers, self._read[2]
        if self.displacement is None:
            return self.state, last_error
        assert isinstance(self.acting, Transport)
        pullbacks = self.acting.pullbacks(self.displacement)
        if hybrid.squarings and hybrid.corrects and hybrid.network.shape.reads_last_error:
            parts = zip(pullbacks, layers.split(last_error), strict=True)
            whole = layers.join([by.map.interpolate(part) for by, part in parts])
            last_error = last_error + (whole - last_error) / self.fraction
        return self.acting.pulled(self.state, pullbacks), last_error

    def increment(self) -> tuple[Increment, Step]:
        """The map's change with the remainder's source and flux, and what a filter may know."""
        noise, hybrid, network, grid = self.noise, self.hybrid, self.hybrid.network, self.noise.grid
        layers, (moved, carried) = noise.input_layers, self.mapped
        excess, random = self._overstretch(), self._random_components()
        shift, moved = noise.seen(moved - self.state), _less(noise.seen(moved), excess)
        rate = layers.extended(times(1 / self.fraction, _less(shift, excess)))
        hidden = self._hidden.for_remainder
        drift, gain = network.remainder(hidden, rate, layers.extended(carried), random, grid)
        gain = hybrid.in_proportion(gain, moved, grid)
        parts = self.apportion(hybrid.components(times(hybrid.drifts, drift), gain, random, grid))
        source = grid.broadcast(hybrid.drifts * network.error_autocorrelation) * carried
        source = source if noise.is_displacement else source + self._mean
        source, flux = _less(self.apportion(source), excess), None
        free, count = len(hybrid.free), shift.shape[1]
        if free:
            source = source + placed(parts[:, :free], hybrid.free, count, grid)
        if hybrid.conserved:
            fluxes = (parts[:, free:] if free else parts).unflatten(1, (-1, grid.ndim))
            flux = placed(fluxes, hybrid.conserved, count, grid)
        step = Step(layers, self.fraction, hybrid.conserved, moved, network.climate, self.apportion)
        return Increment(shift, source, flux, layers), step

    def _towards_last_map(self) -> Tensor:
        """The last map less the mean one, or 0 for a member that has no last error."""
        (state, change, error), grid = self._read, self.noise.grid
        unit, mean = grid.broadcast(self.hybrid.network.error_scale), self._mean.detach()
        found = last_map((state - change) / unit, error / unit, mean, self.noise.input_layers)
        return (found - self._mean) * ~is_absent(error)

    def _random_components(self) -> Tensor:
        noise, hybrid = self.noise, self.hybrid
        if not noise.is_displacement:
            return self._random
        if self._waves is None or hybrid.tail is None:
            shape = len(self.state), hybrid.network.shape.components, *noise.grid.shape
            return self.state.new_zeros(shape)
        return hybrid.random_components(self._waves, noise.grid, noise.interval)

    def _overstretch(self) -> Tensor | None:
        """`_beyond_largest` in the free channels that are read. None if there can be none."""
        noise, free, grid = self.noise, self.hybrid.free, self.noise.grid
        schema = self.acting.model.schema(grid)
        stretches = any(field.kind not in (SCALAR, DENSITY) for field in schema.fields)
        if not (self.hybrid.moves and self.hybrid.squarings and free and stretches):
            return None
        found = Layers.of(grid).map(partial(_beyond_largest, schema), self.mapped[0], self.state)
        found = noise.seen(found)
        return placed(taken(found, free, grid), free, found.shape[1], grid)


def times(factor: float, fields: Tensor) -> Tensor:
    return fields if factor == 1 else factor * fields


def centred(fields: Tensor, members: int) -> Tensor:
    """Subtract the mean of each group of `members` rows."""
    groups = fields.unflatten(0, (-1, members))
    return (groups - groups.mean(1, keepdim=True)).flatten(0, 1)


def _less(fields: Tensor, part: Tensor | None) -> Tensor:
    return fields if part is None else fields - part


def _beyond_largest(schema: Schema, grid: Grid, moved: Tensor, state: Tensor) -> Tensor:
    """What the map has added to a vector or the like, beyond its largest size before.

    Long maps stretch such a field many times over in a few cells, and again in each interval. So
    the remainder removes that, and new extremes are its own to make.
    """
    sizes = [len(field.names) for field in schema.fields]
    parts: list[Tensor] = []
    for field, new, old in zip(
        schema.fields, moved.split(sizes, 1), state.split(sizes, 1), strict=True
    ):
        if field.kind in (SCALAR, DENSITY):
            parts.append(torch.zeros_like(new))
            continue
        now, before = (x.square().sum(1, keepdim=True) * grid.wet for x in (new, old.detach()))
        largest = before.amax(grid.dims, keepdim=True).clamp(min=torch.finfo(new.dtype).tiny ** 0.5)
        parts.append(new * (1 - (now / largest).clamp(min=1).rsqrt()))
    return torch.cat(parts, 1)


@level_by_level
def _along_boundaries(vectors: Tensor, grid: Grid) -> Tensor:
    """Slowed towards walls and coasts, and smooth over the poles and a northern fold."""
    if grid.north_fold is not None:
        vectors = grid.north_fold.joined(vectors)
    if any("pole" in axis.ends for axis in grid.axes):
        basis = basis_of(grid)
        vectors = basis.synthesise_vector(basis.analyse_vector(vectors))
    elif grid.highest_wavenumber is not None:
        # Fourier modes are orthogonal when all cells count alike, and not by area.
        basis, even = basis_of(grid), grid.weights.where(grid.weights > 0, 1) * grid.mask.sum()
        kept = basis.wavenumber <= grid.highest_wavenumber
        vectors = basis.synthesise(basis.analyse(vectors / even) * kept)
    return vectors * Coast.of(grid).taper if grid.closed else vectors
