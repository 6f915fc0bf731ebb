"""Networks before their training: their shape and their scales, from the data."""

import logging
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from learn_lu.ensemble.conservation import conserved_fields
from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.fit.options import NetworkOptions, NoiseOptions
from learn_lu.fit.pairs import Pairs
from learn_lu.fit.series import Series, evenly, sample_rows
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.tensors import DENSITY, Schema
from learn_lu.models.base import Model
from learn_lu.noise.hybrid import Hybrid, network_of
from learn_lu.noise.networks.base import Architecture, HybridNetwork
from learn_lu.noise.networks.flow import Network
from learn_lu.noise.tail import analyse, synthesise

log = logging.getLogger(__name__)
# Maps whose root mean square is over this many cells are composed from shorter ones.
_LONG_MAP = 0.2
# Errors whose correlation between neighbours is below 1 minus this lie at the grid scale.
_ROUGH = 0.25
_FEW_FIELDS = 8
# Estimated maps merely mimic such errors. So the network's own is learnt in units of this fraction
# of their size, lest the optimiser's jitter alone disturb a density.
_LOCAL_MAP_UNIT = 0.2


def new_hybrid(
    perturbation: Perturbation,
    increments: Series,
    pairs: Pairs,
    options: NoiseOptions,
    random: np.random.Generator,
) -> Hybrid:
    """Untrained, and scaled to the `pairs` that it reads and the `increments` of their noise."""
    noise, grid, settings = perturbation.noise, perturbation.noise.grid, options.network
    rows = sample_rows(len(pairs.truth), 32, grid.mask.size)
    layers, unit = Layers.of(grid), pairs.error_size(grid)
    found = pairs.forecast[rows], _changes(pairs, rows), pairs.errors()[rows]
    states, changes, errors = map(layers.extended, found)
    dynamic = bool(changes.any())
    fluxes = conserved_fields(states[:1], perturbation.model, grid)
    scales = network_scales(pairs, grid, settings.scales)
    shape = Architecture(
        ndim=grid.ndim,
        fluxes=fluxes if noise.is_displacement else (False,) * len(fluxes),
        width=_width(settings.width, len(fluxes), scales),
        scales=scales,
        blocks=settings.blocks,
        # The errors of a dynamical model are largest at the grid scale.
        fine_blocks=int(dynamic) if scales > 1 else max(1, settings.blocks - 1),
        climate=settings.climate,
        reads_change=dynamic and options.model_change,
        reads_last_error=options.last_error,
        maps=layers.depth if noise.is_displacement else 1,
    )
    if settings.frozen:
        shape = replace(shape, width=2, scales=min(scales, 2), blocks=1)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(random.integers(2**31)))
        climate = layers.extended(pairs.forecast.mean()) if settings.climate else None
        network = network_of(shape, climate).to(states).requires_grad_(not settings.frozen)
    features = network.features(states.double(), changes.double(), errors.double(), grid)
    _standardise(network, features, states, grid)
    network.error_scale.copy_(unit)
    if not noise.is_displacement:
        return Hybrid(network, moves=False)
    maps, vectors = increments[rows], Layers.of_vectors(grid)
    squares = vectors.by_level(vectors.mean((maps - noise.interval * noise.a).square()))
    sizes = squares.mean((0, 2)).sqrt() * (_LOCAL_MAP_UNIT if scales == 1 else 1)
    network.map_scale.copy_(
        sizes[0] if len(sizes) == 1 else grid.broadcast(sizes.repeat(grid.ndim))
    )
    long = vectors.mean(maps.square()).mean().sqrt() > _LONG_MAP * grid.cell_size
    # A remainder would change the densities that an incompressible map leaves alone.
    corrects = options.remainder and not (options.incompressible and options.map)
    if corrects:
        _warn_of_lost_invariants(layers.split(states[:1])[0], perturbation.model, layers.grids[0])
    # Such maps are those of errors of position, which the next pair is likely to repeat.
    weight = unit.new_ones(()) if long and options.map and options.last_error else None
    # A field that varies by more than its mean, and yet is never negative, is mostly near zero.
    bounded = layers.channels(noise.non_negative)
    intermittent = tuple(c for c in bounded if network.centre[c] < network.unit[c])
    hybrid = Hybrid(network, options.map, corrects, int(long))
    return replace(hybrid, last_map_weight=weight, intermittent=intermittent)


def _warn_of_lost_invariants(state: Tensor, model: Model, grid: Grid) -> None:
    fluxes = conserved_fields(state[:1], model, grid)
    free = grid.broadcast(state.new_tensor([not flux for flux in fluxes]))
    before, after = (model.invariants(x, grid) for x in (state, state + free * (1 + state.abs())))
    if lost := [name for name in before if not torch.equal(before[name], after[name])]:
        log.warning(
            "The remainder will not keep %s, since the model does not move it as a density. "
            "Override the model's `move` to do so, or choose noise=flow.",
            ", ".join(lost),
        )


def _changes(pairs: Pairs, rows: np.ndarray) -> Tensor:
    """The model's change, or 0 where that is round-off, as it is after persistence."""
    forecast = pairs.forecast[rows]
    change = forecast - pairs.initial[rows]
    rounding = 8 * torch.finfo(change.dtype).eps * forecast.abs().flatten(2).amax(2)
    moved = (change.abs().flatten(2).amax(2) > rounding).any()
    return change * moved


def _roughness(errors: Tensor, grid: Grid) -> float:
    """1 less the correlation between neighbouring cells, for the median field."""
    squares = grid.mean(grid.face_slopes(errors).square()).mean((0, 2))
    return float((squares / (2 * grid.mean(errors.square()).mean(0))).nanmedian())


def network_scales(pairs: Pairs, grid: Grid, asked: int | None) -> int:
    """One, for the local network, if a model's errors lie at the grid scale.

    A U-Net goes down to about eight cells a side, but has three scales if the last keeps three.
    """
    halvings, rows = math.log2(min(grid.shape)), sample_rows(len(pairs.truth), 32, grid.mask.size)
    if asked is not None:
        return min(asked, max(2, int(halvings - 0.1)))
    errors = Layers.of(grid).extended(pairs.errors()[rows])
    if _changes(pairs, rows).any() and _roughness(errors, grid) > _ROUGH:
        return 1
    return max(2, min(5, max(int(halvings) - 2, min(3, int(halvings - 0.1)))))


def _width(width: int, fields: int, scales: int) -> int:
    """Many fields need more channels, up to twice the setting."""
    if scales > 1:
        return width if fields <= _FEW_FIELDS else 2 * width
    # The local network's blocks double their channels.
    return max(1, width // 2, min(5 * fields, 2 * width))


def _standardise(
    network: Network | HybridNetwork, features: Tensor, states: Tensor, grid: Grid
) -> None:
    """Set the mean and the deviation of the `features` of these `states`."""
    network.centre.copy_(grid.mean(features).mean(0))
    unit = grid.mean((features - grid.broadcast(network.centre)).square()).mean(0).sqrt()
    rounding = 1e-6 * states.abs().amax((0, *grid.dims)).repeat(len(unit) // states.shape[1])
    network.unit.copy_(unit.where(unit > rounding, rounding + (rounding == 0)))


def new_network(
    perturbation: Perturbation,
    increments: Series,
    states: Series,
    settings: NetworkOptions,
    random: np.random.Generator,
) -> Network:
    """An untrained network, scaled to the `states` that it reads and the `increments` it gives."""
    noise, grid = perturbation.noise, perturbation.noise.grid
    rows = evenly(np.arange(len(states)), 32)
    layers, targets = Layers.of(grid), increments[rows].double() / noise.interval - noise.a
    sample = layers.extended(states[rows])
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(random.integers(2**31)))
        network = Network(
            grid.ndim,
            sample.shape[1],
            len(noise.a),
            width=settings.width,
            blocks=settings.blocks,
            climate=layers.extended(states.mean()) if settings.climate else None,
        ).to(sample)
    _standardise(network, network.features(sample.double(), grid), sample, grid)
    if noise.is_displacement:
        _scale_parts(network, targets, grid.like(targets))
        _start_from_density(network, sample, perturbation.model.schema(grid), layers)
    else:
        network.scale.copy_(layers.mean(targets.square()).mean(0).sqrt())
    return network


def _scale_parts(network: Network, velocities: Tensor, grid: Grid) -> None:
    waves = analyse(velocities * Layers.of_vectors(grid).wet, grid, True)
    for part in range(waves.shape[1]):
        alone = torch.zeros_like(waves)
        alone[:, part] = waves[:, part]
        network.scale[part] = alone.square().flatten(1).sum(1).mean().sqrt()
        network.largest[part] = 1.5 * synthesise(alone, grid, True).abs().max()


def _start_from_density(network: Network, states: Tensor, schema: Schema, layers: Layers) -> None:
    """Start the divisor as the first density, if that is positive. Without one, it stays 1."""
    kinds = [field.kind for field in schema.fields for _ in field.names]
    first = layers.channels([kinds.index(DENSITY)]) if DENSITY in kinds else []
    if first and states[:, first].min() > 0:
        network.weighting.data[first] = network.unit[first] / network.centre[first]
    else:
        network.weighting.requires_grad_(False)
