"""Train the network's drift to mend one interval's error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.fit.descent import descend
from learn_lu.fit.series import Series, evenly
from learn_lu.fit.trials import Pairs, pooled
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.tensors import DENSITY, Schema
from learn_lu.noise.network import Network
from learn_lu.noise.tail import analyse, synthesise


@dataclass
class Training:
    """The network's size, and how long its drift is trained before the calibration."""

    width: int = 32
    #: Each block is two convolutions, and sees two more cells in every direction.
    blocks: int = 2
    steps: int = 1000
    batch: int = 4
    learning_rate: float = 5e-3
    weight_decay: float = 0.05
    #: Show it the anomalies from the training mean too. Useful where geography matters.
    climate: bool = False


def train_drift(
    perturbation: Perturbation,
    increments: Series,
    training: Pairs,
    validation: Pairs,
    settings: Training,
    random: np.random.Generator,
    tick: Callable[[], Any],
) -> Network:
    """A network whose drift, added to the mean of `increments`, brings forecasts to the truth."""
    base, grid, dt = perturbation.noise, perturbation.noise.grid, perturbation.noise.interval
    network = _new_network(perturbation, increments, training.forecast, settings, random)
    noise = replace(base, network=network)
    errors = training.errors()[evenly(np.arange(len(increments)), 64)]
    size = grid.mean(errors.double().square()).mean(0).sqrt().to(errors)
    rounding = 100 * torch.finfo(size.dtype).eps * grid.mean(training.truth[[0]][0].abs())
    unit = grid.spread(size.maximum(rounding).clamp(min=1e-30))

    def misfit(pairs: Pairs, rows: np.ndarray) -> Tensor:
        """The share of each field's error that the drift leaves."""
        forecast = pairs.forecast[rows]
        drift = noise.drift(forecast, pairs.truth.clock_at(rows, forecast))
        mended = perturbation.apply(forecast, dt * drift, forecast, dt)
        errors = (torch.stack([mended, forecast]) - pairs.truth[rows]) / unit
        after, before = grid.mean(errors.square()).mean(1) + 1e-4
        return (after / before).sqrt()

    def validation_loss() -> Tensor:
        rows = evenly(np.arange(len(validation.truth)), 48)
        parts = np.split(rows, range(settings.batch, len(rows), settings.batch))
        shares = torch.stack([misfit(validation, part) for part in parts]).mean(0)
        return pooled(shares)

    def training_loss() -> Tensor:
        rows = random.integers(len(increments), size=settings.batch)
        return pooled(misfit(training, rows))

    group = {"lr": settings.learning_rate, "weight_decay": settings.weight_decay}
    groups = [{"params": list(network.parameters()), **group}]
    descend(groups, training_loss, validation_loss, settings.steps, tick)
    return network


def _new_network(
    perturbation: Perturbation,
    increments: Series,
    states: Series,
    settings: Training,
    random: np.random.Generator,
) -> Network:
    noise, grid = perturbation.noise, perturbation.noise.grid
    rows = evenly(np.arange(len(states)), 32)
    sample, targets = states[rows], increments[rows].double() / noise.interval - noise.a
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(random.integers(2**31)))
        network = Network(
            grid.ndim,
            sample.shape[1],
            len(noise.a),
            width=settings.width,
            blocks=settings.blocks,
            climate=states.mean() if settings.climate else None,
        ).to(sample)
    features = network.features(sample.double(), grid)
    network.centre.copy_(grid.mean(features).mean(0))
    unit = grid.mean((features - grid.spread(network.centre)).square()).mean(0).sqrt()
    rounding = 1e-6 * sample.abs().amax((0, *grid.dims)).repeat(len(unit) // sample.shape[1])
    network.unit.copy_(unit.where(unit > rounding, rounding + (rounding == 0)))
    if noise.vector:
        _scale_parts(network, targets, grid.like(targets))
        _start_from_density(network, sample, perturbation.model.schema(grid))
    else:
        network.scale.copy_(grid.mean(targets.square()).mean(0).sqrt())
    return network


def _scale_parts(network: Network, velocities: Tensor, grid: Grid) -> None:
    waves = analyse(velocities, grid, True)
    for part in range(grid.ndim):
        alone = torch.zeros_like(waves)
        alone[:, part] = waves[:, part]
        network.scale[part] = alone.square().flatten(1).sum(1).mean().sqrt()
        network.reach[part] = 1.5 * synthesise(alone, grid, True).abs().max()


def _start_from_density(network: Network, states: Tensor, schema: Schema) -> None:
    """Make the inertia the first density, if that is positive. Without one, it stays 1."""
    kinds = [field.kind for field in schema.fields for _ in field.names]
    if DENSITY in kinds and states[:, channel := kinds.index(DENSITY)].min() > 0:
        network.weighting.data[channel] = network.unit[channel] / network.centre[channel]
    else:
        network.weighting.requires_grad_(False)
