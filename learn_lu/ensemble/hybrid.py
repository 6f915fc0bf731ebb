"""One step of the hybrid noise: the map moves the fields, and the remainder corrects them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from learn_lu.ensemble import fused
from learn_lu.ensemble.exchange import Inputs, Outcome
from learn_lu.ensemble.perturbations import Perturbation, Transport
from learn_lu.ensemble.remainder import add_remainder
from learn_lu.geometry.channels import on_water, placed, taken
from learn_lu.geometry.coast import Coast
from learn_lu.geometry.exponential import exponential
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers, level_by_level
from learn_lu.geometry.maps import can_peek
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.tensors import DENSITY, SCALAR, Schema
from learn_lu.noise.architecture import is_absent
from learn_lu.noise.hybrid import Hybrid
from learn_lu.noise.noise import Noise


def hybrid_step(
    perturbation: Perturbation, given: Inputs, memory: Tensor | None, dt: float, centre: int = 0
) -> Outcome:
    """Take the share dt / interval of a whole interval's perturbation.

    With no `memory` there is only the drift. `centre` is the size of the groups of members whose
    mean perturbation is taken away, or 0.
    """
    noise, hybrid = perturbation.noise, perturbation.noise.hybrid
    assert hybrid is not None
    last_error = _times(hybrid.network.shape.reads_last_error, noise.seen(given.last_error))
    change = _times(hybrid.network.shape.reads_change, noise.seen(given.change))
    given = replace(given, change=change, last_error=last_error)
    if memory is not None:
        memory = _widened(memory, hybrid, last_error, change)
    if memory is None or centre or not fused.serves(perturbation, given, memory):
        return _in_parts(perturbation, given, memory, dt, centre)
    outcome, done = fused.step(perturbation, given, memory, dt)
    if not done.all():
        others = _in_parts(perturbation, given.rows(~done), memory[~done], dt, centre)
        for name, values in vars(others).items():
            getattr(outcome, name)[~done] = values
    return outcome


def _in_parts(
    perturbation: Perturbation, given: Inputs, memory: Tensor | None, dt: float, centre: int
) -> Outcome:
    """The step itself. The change and the last error have only the channels that are read."""
    noise, hybrid = perturbation.noise, perturbation.noise.hybrid
    assert hybrid is not None
    mean = noise.increment(None, given.state, noise.interval, given.clock)
    waves, latents = None, None
    if memory is None:
        random = torch.zeros_like(mean)
    else:
        own, waves, latents = memory.split([noise.linear_size, *hybrid.sizes(noise.grid)], 1)
        random, latents = noise.random(own, noise.interval), hybrid.latent_amplitude * latents
    read = noise.seen(given.state), given.change, given.last_error
    state, change, last_error = map(noise.input_layers.extended, read)
    hidden = hybrid.network(state, change, last_error, latents, noise.grid)

    step = _Step(perturbation, hybrid, given.state, dt, centre, mean, random)
    moved, carried, d = given.state, last_error, None
    if hybrid.moves:
        start = hidden.for_long_map if hybrid.squarings else hidden.for_short_map
        moved, carried, d = _map(step, start, last_error)
    if not hybrid.corrects:
        return Outcome(moved, moved, d)
    return Outcome(moved, _remainder(step, hidden.for_remainder, moved, carried, waves), d)


@dataclass(frozen=True)
class _Step:
    """What the map and the remainder both need."""

    perturbation: Perturbation
    hybrid: Hybrid
    state: Tensor
    dt: float
    centre: int
    #: The noise's own increments over one interval, from `a` and from the modes and the tail.
    mean: Tensor
    random: Tensor

    @property
    def share(self) -> float:
        return self.dt / self.perturbation.noise.interval

    def applied(self, fields: Tensor) -> Tensor:
        """This step's part of a whole interval's `fields`."""
        return _times(self.share, centred(fields, self.centre) if self.centre else fields)


def _map(step: _Step, hidden: Tensor, last_error: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The moved state, the last error carried along with it, and the displacement."""
    transport, hybrid, noise = step.perturbation, step.hybrid, step.perturbation.noise
    assert isinstance(transport, Transport)
    drift, gain = hybrid.network.velocity(hidden, noise.grid)
    learnt = torch.addcmul(_times(hybrid.drifts, drift), gain - 1, step.random)
    w = step.applied(step.mean + _along_boundaries(learnt, noise.grid) + step.random)
    if noise.incompressible:
        d = transport.displacement(w, step.dt)
    else:
        d = exponential(w, noise.grid, hybrid.squarings)
    pullbacks, carried = transport.pullbacks(d), last_error
    moved = transport.pulled(step.state, pullbacks)
    if hybrid.squarings and hybrid.corrects and hybrid.network.shape.reads_last_error:
        parts = zip(pullbacks, noise.input_layers.split(last_error), strict=True)
        whole = noise.input_layers.join([by.map.interpolate(part) for by, part in parts])
        carried = last_error + (whole - last_error) / step.share
    return moved, carried, d


def _remainder(
    step: _Step, hidden: Sequence[Tensor], moved: Tensor, carried: Tensor, waves: Tensor | None
) -> Tensor:
    """The `moved` state with its amplitudes corrected. `waves` are the tail's random numbers."""
    noise, model, hybrid = step.perturbation.noise, step.perturbation.model, step.hybrid
    grid, network, state = noise.grid, hybrid.network, step.state
    layers, inputs = Layers.of(grid), noise.input_layers
    shift, excess = noise.seen(moved - state), None
    if hybrid.moves and hybrid.squarings and hybrid.free:
        excess = _excess(noise, model.schema(grid), moved, state, hybrid.free)
    if not noise.vector:
        random = step.random
    elif waves is None or hybrid.tail is None:
        random = state.new_zeros(len(state), network.shape.components, *grid.shape)
    else:
        random = hybrid.random_components(waves, grid, noise.interval)

    rate = inputs.extended(_times(1 / step.share, _less(shift, excess)))
    drift, gain = network.remainder(hidden, rate, inputs.extended(carried), random, grid)
    components = step.applied(hybrid.components(_times(hybrid.drifts, drift), gain, random, grid))
    source = grid.broadcast(hybrid.drifts * network.persistence) * carried
    if hybrid.diffusivity is not None:
        source = source + hybrid.diffusion(_less(noise.seen(moved), excess), inputs)
    source = _less(step.applied(source), excess)
    if not noise.vector:
        source = source + step.applied(step.mean)
    source = _trimmed(step, shift, source, components)
    if not noise.vector:
        return state + on_water(source + components, layers)

    known = list(range(state.shape[1])) if noise.inputs is None else layers.channels(noise.inputs)
    source, flux = _by_field(hybrid, source, components, known, state.shape[1], grid)
    return add_remainder(moved, on_water(source, layers), flux, model, grid)


def _trimmed(step: _Step, shift: Tensor, source: Tensor, components: Tensor) -> Tensor:
    """The `source` less what is unwanted of the whole change, in its waves and in its cells."""
    hybrid, layers = step.hybrid, step.perturbation.noise.input_layers
    whole = hybrid.kept is not None or hybrid.limit is not None
    rest, unwanted = _sum(hybrid, source, components, layers) if whole else None, None
    if hybrid.taken_back is not None or hybrid.kept is not None:
        unwanted = hybrid.unwanted(shift, rest, layers)
    if hybrid.limit is not None and rest is not None:
        change, limit = shift + rest, layers.grid.broadcast(_times(step.share, hybrid.limit))
        unwanted = change - _less(change, unwanted).clamp(-limit, limit)
    return _less(source, unwanted)


def _sum(hybrid: Hybrid, source: Tensor, components: Tensor, layers: Layers) -> Tensor:
    """The remainder's change, to first order where the model moves other variables."""
    count = source.shape[1]
    source, flux = _by_field(hybrid, source, components, list(range(count)), count, layers.grid)
    return (
        source if flux is None else source + layers.map(lambda on, x: on.face_divergence(x), flux)
    )


def _times(factor: float, fields: Tensor) -> Tensor:
    return fields if factor == 1 else factor * fields


def _less(fields: Tensor, part: Tensor | None) -> Tensor:
    return fields if part is None else fields - part


def _widened(memory: Tensor, hybrid: Hybrid, last_error: Tensor, change: Tensor) -> Tensor:
    """Each member's random numbers, scaled for the inputs that it lacks."""
    factors = hybrid.without_last_error, hybrid.without_change
    for factor, fields in zip(factors, (last_error, change), strict=True):
        if factor != 1:
            lacks = is_absent(fields).view(-1, 1)
            if not can_peek(lacks) or lacks.any():
                memory = memory * factor ** lacks.to(memory)
    return memory


def centred(fields: Tensor, members: int) -> Tensor:
    """Less the mean of each group of `members` rows."""
    groups = fields.unflatten(0, (-1, members))
    return (groups - groups.mean(1, keepdim=True)).flatten(0, 1)


def _excess(
    noise: Noise, schema: Schema, moved: Tensor, state: Tensor, free: list[int]
) -> Tensor | None:
    """`_overstretched` in the `free` channels that the network reads. None if there can be none."""
    if all(field.kind in (SCALAR, DENSITY) for field in schema.fields):
        return None
    found = noise.seen(Layers.of(noise.grid).map(partial(_overstretched, schema), moved, state))
    return placed(taken(found, free, noise.grid), free, found.shape[1], noise.grid)


def _overstretched(schema: Schema, grid: Grid, moved: Tensor, state: Tensor) -> Tensor:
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


def _by_field(
    hybrid: Hybrid, source: Tensor, components: Tensor, known: list[int], count: int, grid: Grid
) -> tuple[Tensor, Tensor | None]:
    """The source and the flux of all `count` channels, of which the network reads the `known`."""
    free, flux = len(hybrid.free), None
    if free:
        source = source + placed(components[:, :free], hybrid.free, len(known), grid)
    if hybrid.conserved:
        fluxes = (components[:, free:] if free else components).unflatten(1, (-1, grid.ndim))
        flux = placed(fluxes, [known[field] for field in hybrid.conserved], count, grid)
    return placed(source, known, count, grid), flux
