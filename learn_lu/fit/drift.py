"""Train the network's drift to mend one interval's error."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.fit.descent import descend
from learn_lu.fit.hindcasts import WITHOUT_CHANGE, WITHOUT_LAST_ERROR, Pairs, power_mean
from learn_lu.fit.options import NetworkOptions
from learn_lu.fit.patches import Patch, Patches, chosen_places
from learn_lu.fit.processes import shared_sum
from learn_lu.fit.series import Series, evenly, sample_rows, total
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.tensors import DENSITY, Schema
from learn_lu.noise.architecture import HybridNetwork
from learn_lu.noise.local import LocalNetwork
from learn_lu.noise.network import Network
from learn_lu.noise.tail import analyse, synthesise

# The absolute error is rounded off below this share of the usual error.
_ROUNDED = 0.1
# In a hybrid, Muon's layers take this multiple of the learning rate, and Adam's this fraction.
_MUON = 2
# The local network has few weights, and bears this multiple of all its rates.
_LOCAL = 2
# The multiple for the U-Net's linear paths.
_LINEAR = 3
# In all the pairs on which a hybrid is validated.
_MOST_CELLS = 2**18
# The weight of the error that the map alone leaves, so that the map takes what it can explain.
# Errors at the grid scale are hardly of position, and the local network has few weights to spare.
_MAP_ALONE, _LOCAL_MAP_ALONE = 0.2, 0.05


#: (perturbation, pairs, rows, shown) → the forecasts as the drift mends them, and perhaps as its
#: map alone does. In training, `shown` (2, row) says which may read the change and the last error.
Misfits = Callable[[Perturbation, Pairs, np.ndarray, np.ndarray | None], list[Tensor]]


def train_drift(
    network: nn.Module,
    mended: Misfits,
    perturbation: Perturbation,
    pairs: Pairs,
    validation: Pairs,
    settings: NetworkOptions,
    random: np.random.Generator,
    tick: Callable[[], Any],
    patches: Patches | None = None,
) -> int:
    """Train the `network` in place to bring forecasts to the truth. Returns the best step."""
    batch, steps, grid = settings.batch or 1, settings.steps or 0, perturbation.noise.grid
    unit, hybrid = grid.broadcast(error_size(pairs, grid)), isinstance(network, HybridNetwork)
    map_alone = _LOCAL_MAP_ALONE if isinstance(network, LocalNetwork) else _MAP_ALONE
    weights, folds = unit.new_tensor([1.0, map_alone]), perturbation.folds

    def sums(
        pairs: Pairs, rows: np.ndarray, shown: np.ndarray | None, patch: Patch | None
    ) -> Tensor:
        """(outcome, field): the size of each outcome's error, and last of the model's own."""
        pairs = pairs if patch is None else pairs.on(patch)
        acting = perturbation if patch is None else patch.perturbation(perturbation)
        states = mended(acting, pairs, rows, shown)
        errors = torch.stack([*states, pairs.forecast[rows]]) - pairs.truth[rows]
        squares = (pairs.masked(errors, rows) / unit).square()
        if settings.robust:
            squares = (squares + (_ROUNDED / (1 + 4 * hybrid)) ** 2).sqrt()
        return (patch or Layers.of(grid)).mean(squares).sum(1)

    def misfit(means: Tensor) -> Tensor:
        """The weighted share of each field's error that the drift leaves."""
        sizes = means if settings.robust else (means + 1e-4).sqrt()
        # A calm batch, as on a dry day, must not outweigh the others.
        shares = sizes[:-1] / (sizes[-1].clamp(min=0.5) if hybrid else sizes[-1])
        return weights[: len(shares)] @ shares

    def validation_loss() -> Tensor:
        cells = grid.mask.size if patches is None else patches.cells
        most = max(4, min(48, _MOST_CELLS // cells)) if hybrid else 48
        rows = evenly(np.arange(len(validation.truth)), most)
        places = chosen_places(patches, 0, len(rows))
        parts = np.split(np.arange(len(rows)), range(batch, len(rows), batch))

        def misfit_of(part: np.ndarray) -> Tensor:
            each = (partial(sums, validation, rows[i], None, patch) for patch, i in places(part))
            return misfit(total(map(folds.settled, each)) / len(part))

        def terms(own: np.ndarray) -> Tensor:
            return torch.stack([misfit_of(parts[i]) for i in own]).sum(0)

        return power_mean(shared_sum(terms, len(parts), unit) / len(parts))

    def training_loss() -> Tensor:
        rows, shown = random.integers(len(pairs.truth), size=batch), np.ones((2, batch), bool)
        if hybrid:
            shown = random.random((2, batch)) >= [[WITHOUT_CHANGE], [WITHOUT_LAST_ERROR]]
        places = chosen_places(patches, random, batch)

        def terms(own: np.ndarray) -> Tensor:
            return total(sums(pairs, rows[i], shown[:, i], patch) for patch, i in places(own))

        return power_mean(misfit(shared_sum(terms, batch, unit) / batch))

    groups = parameter_groups(network, settings.learning_rate, settings.weight_decay)
    return descend(
        groups,
        training_loss,
        validation_loss,
        steps,
        tick,
        average=settings.average,
        random=random,
        folds=folds,
    )


def parameter_groups(network: nn.Module, rate: float, decay: float) -> list[dict[str, Any]]:
    """A hybrid's hidden weights take Muon's steps, which need far fewer than Adam's."""
    if not isinstance(network, HybridNetwork):
        return [{"params": list(network.parameters()), "lr": rate, "weight_decay": decay}]
    hidden, stencils, linear = network.hidden_weights(), network.stencils(), network.linear_paths()
    special = hidden + stencils + linear
    others = [p for p in network.parameters() if not any(p is q for q in special)]
    rate = rate * _LOCAL if stencils else rate
    return [
        *([{"params": stencils, "lr": rate * _MUON}] if stencils else []),
        *([{"params": linear, "lr": rate * _LINEAR}] if linear else []),
        {"params": others, "lr": rate / _MUON, "weight_decay": decay * _MUON},
        {"params": hidden, "lr": rate * _MUON, "weight_decay": decay / _MUON, "muon": True},
    ]


def flow_misfits(
    perturbation: Perturbation, pairs: Pairs, rows: np.ndarray, shown: np.ndarray | None
) -> list[Tensor]:
    noise, dt, forecast = perturbation.noise, perturbation.noise.interval, pairs.forecast[rows]
    drift = noise.drift(forecast, pairs.truth.clock_at(rows, forecast))
    return [perturbation.apply(forecast, dt * drift, forecast, dt)]


def error_size(pairs: Pairs, grid: Grid) -> Tensor:
    """(channel,): the root mean square over one interval."""
    errors = pairs.errors()[sample_rows(len(pairs.truth), 64, grid.mask.size)]
    squares = Layers.of(grid).mean(errors.double().square())
    return pairs.as_unit(squares.mean(0).sqrt().to(errors), grid)


def standardise(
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
    standardise(network, network.features(sample.double(), grid), sample, grid)
    if noise.vector:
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
