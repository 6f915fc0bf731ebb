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
from learn_lu.fit.trials import Pairs
from learn_lu.noise.network import Network
from learn_lu.noise.tail import analyse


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
        forecast = pairs.forecast[rows]
        drift, _ = noise.drift(forecast, pairs.truth.clock_at(rows, forecast))
        mended = perturbation.apply(forecast, dt * drift, forecast, dt)
        # The root of each field's error, so that no one field or storm takes over.
        return (grid.mean(((mended - pairs.truth[rows]) / unit).square()) + 1e-8).sqrt().mean()

    def validation_loss() -> Tensor:
        rows = evenly(np.arange(len(validation.truth)), 48)
        parts = np.split(rows, range(settings.batch, len(rows), settings.batch))
        return torch.stack([misfit(validation, part) for part in parts]).mean()

    def training_loss() -> Tensor:
        return misfit(training, random.integers(len(increments), size=settings.batch))

    group = {"lr": settings.learning_rate, "weight_decay": settings.weight_decay}
    groups = [{"params": list(network.parameters()), **group}]
    history = descend(groups, training_loss, validation_loss, settings.steps, tick)
    print(np.round(history, 3))  # DEBUG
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
            grid.ndim, sample.shape[1], len(noise.a), width=settings.width, blocks=settings.blocks
        ).to(sample)
    features = Network.features(sample.double(), grid)
    network.centre.copy_(grid.mean(features).mean(0))
    unit = grid.mean((features - grid.spread(network.centre)).square()).mean(0).sqrt()
    rounding = 1e-6 * sample.abs().amax((0, *grid.dims)).repeat(2 * grid.ndim + 1)
    network.unit.copy_(unit.where(unit > rounding, rounding + (rounding == 0)))
    power = analyse(targets, grid.like(targets), noise.vector).square().flatten(2).sum(2)
    network.scale.copy_(power.mean(0).sqrt())
    return network
