"""One step of a noise with a U-Net: the map moves the fields, and the remainder corrects them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from learn_lu.ensemble.perturbations import Perturbation, Transport
from learn_lu.ensemble.remainder import add_remainder
from learn_lu.geometry.coast import Coast
from learn_lu.geometry.exponential import exponential
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.pullback import Pullback
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.tensors import DENSITY, SCALAR, Schema
from learn_lu.noise.hybrid import Hybrid
from learn_lu.noise.unet import is_absent


@dataclass(frozen=True)
class Inputs:
    """What the network reads. All but the clock are (member, channel, *space)."""

    state: Tensor
    #: The model's change, and its last error, each over one interval. Zero where unknown.
    change: Tensor
    last_error: Tensor
    clock: Tensor | None


@dataclass(frozen=True)
class Outcome:
    #: After the map, and after the remainder too.
    moved: Tensor
    state: Tensor
    #: (member, axis, *space), if there is a map.
    displacement: Tensor | None


def hybrid_step(
    perturbation: Perturbation, given: Inputs, memory: Tensor | None, dt: float, centre: int = 0
) -> Outcome:
    """Take the share dt / interval of a whole interval's perturbation.

    With no `memory` there is only the drift. `centre` is the size of the groups of members whose
    mean perturbation is taken away, or 0.
    """
    noise, hybrid, state = perturbation.noise, perturbation.noise.hybrid, given.state
    assert hybrid is not None
    grid, network, share = noise.grid, hybrid.network, dt / noise.interval

    def seen(fields: Tensor) -> Tensor:
        return fields if noise.inputs is None else fields[:, list(noise.inputs)]

    def applied(fields: Tensor) -> Tensor:
        return share * (centred(fields, centre) if centre else fields)

    last_error = seen(given.last_error) * network.shape.reads_last_error
    change = seen(given.change) * network.shape.reads_change
    mean = noise.increment(None, state, noise.interval, given.clock)
    random, waves, latents = torch.zeros_like(mean), None, None
    if memory is not None:
        lacks = [is_absent(x).view(-1, 1).to(memory) for x in (last_error, change)]
        memory = memory * hybrid.without_last_error ** lacks[0] * hybrid.without_change ** lacks[1]
        own, waves, latents = memory.split([noise.linear_size, *hybrid.sizes(grid)], 1)
        random, latents = noise.random(own, noise.interval), hybrid.latent_amplitude * latents
    fine, coarse = network(seen(state), change, last_error, latents, grid)

    moved, carried, d = state, last_error, None
    if hybrid.moves:
        assert isinstance(perturbation, Transport)
        drift, gain = network.velocity(coarse if hybrid.squarings else fine, grid)
        w = applied(
            mean + _along_boundaries(hybrid.drifts * drift + (gain - 1) * random, grid) + random
        )
        d = (
            perturbation.displacement(w, dt)
            if noise.incompressible
            else exponential(w, grid, hybrid.squarings)
        )
        pullback = Pullback(d, grid, perturbation.folds)
        moved = perturbation.model.move(state, grid, pullback)
        if hybrid.squarings and hybrid.corrects and network.shape.reads_last_error:
            carried = last_error + (pullback.map.interpolate(last_error) - last_error) / share
    if not hybrid.corrects:
        return Outcome(moved, moved, d)

    shift, excess = seen(moved - state), torch.zeros_like(last_error)
    if hybrid.moves and hybrid.squarings and hybrid.free:
        excess = seen(_overstretched(moved, state, perturbation.model.schema(grid), grid))
        excess = excess * grid.broadcast(grid.table(np.logical_not(network.shape.fluxes)))
    unit = grid.broadcast(network.error_scale)[None]
    if noise.vector and (waves is None or hybrid.tail is None):
        random = state.new_zeros(len(state), network.shape.components, *grid.shape)
    elif noise.vector and waves is not None:
        random = hybrid.random_components(waves, grid, noise.interval)
    units = hybrid.by_component(unit)
    late = (shift - excess) / (share * unit), carried / unit, random / units
    drift, gain = network.remainder(fine, *late, grid)
    components = applied(hybrid.drifts * units * drift + hybrid.by_component(gain) * random)
    repeated = hybrid.drifts * grid.broadcast(network.persistence) * carried
    source = applied(repeated + hybrid.diffusion(seen(moved) - excess, grid))
    source = source - excess - hybrid.unwanted(shift, grid)
    if not noise.vector:
        return Outcome(state, state + (applied(mean) + source + components) * grid.wet, None)
    fields = list(range(state.shape[1]) if noise.inputs is None else noise.inputs)
    source, flux = _by_field(hybrid, source, components, fields, state)
    return Outcome(
        moved, add_remainder(moved, source * grid.wet, flux, perturbation.model, grid), d
    )


def centred(fields: Tensor, members: int) -> Tensor:
    """Less the mean of each group of `members` rows."""
    groups = fields.unflatten(0, (-1, members))
    return (groups - groups.mean(1, keepdim=True)).flatten(0, 1)


def _overstretched(moved: Tensor, state: Tensor, schema: Schema, grid: Grid) -> Tensor:
    """What the map has added to a vector or the like, beyond its largest size before.

    Long maps stretch such a field many times over in a few cells, and again in each interval. So
    the remainder takes that back, and new extremes are its own to make.
    """
    sizes, parts = [len(field.names) for field in schema.fields], []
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


def _along_boundaries(vectors: Tensor, grid: Grid) -> Tensor:
    """Slowed towards walls and coasts, and smooth over the poles and a northern fold."""
    if grid.north_fold is not None:
        vectors = grid.north_fold.joined(vectors)
    if any("pole" in axis.ends for axis in grid.axes):
        basis = basis_of(grid)
        vectors = basis.synthesise_vector(basis.analyse_vector(vectors))
    return vectors * Coast.of(grid).taper if grid.closed else vectors


def _by_field(
    hybrid: Hybrid, source: Tensor, components: Tensor, fields: list[int], state: Tensor
) -> tuple[Tensor, Tensor | None]:
    """The source and the flux of every channel of `state`, of which the network knows `fields`."""
    ndim, free = state.ndim - 2, len(hybrid.free)
    whole = torch.zeros_like(state)
    whole[:, fields] = source
    if free:
        whole[:, [fields[field] for field in hybrid.free]] += components[:, :free]
    if not hybrid.conserved:
        return whole, None
    flux = state.new_zeros(*state.shape[:2], ndim, *state.shape[2:])
    conserved = [fields[field] for field in hybrid.conserved]
    flux[:, conserved] = components[:, free:].unflatten(1, (-1, ndim))
    return whole, flux
