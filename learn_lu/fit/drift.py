"""Train the network's drift to mend one interval's error."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.fit.descent import descend
from learn_lu.fit.hindcasts import Pairs, power_mean
from learn_lu.fit.series import Series, evenly
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.tensors import DENSITY, Schema
from learn_lu.noise.network import Network
from learn_lu.noise.tail import analyse, synthesise

# The absolute error is rounded off below this share of the usual error.
_ROUNDED = 0.1


@dataclass
class NetworkOptions:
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
    #: Minimise the absolute error, as the CRPS does, lest a few storms outweigh all else.
    robust: bool = False
    #: Keep a running mean of the weights, which evens out the noise of small batches.
    average: bool = False
    #: For a short record: once all else is tuned, take this share of `steps` again, on the
    #: validation pairs too.
    refit: float = 0.0


def train_drift(
    perturbation: Perturbation,
    periods: Sequence[Pairs],
    validation: Pairs,
    settings: NetworkOptions,
    random: np.random.Generator,
    tick: Callable[[], Any],
) -> None:
    """Train the noise's network in place, until its drift brings forecasts to the truth."""
    noise, grid, dt = perturbation.noise, perturbation.noise.grid, perturbation.noise.interval
    assert noise.network is not None
    unit = grid.broadcast(_error_size(periods[0], grid))
    borders = np.cumsum([0, *(len(pairs.truth) for pairs in periods)])

    def misfit(pairs: Pairs, rows: np.ndarray) -> Tensor:
        """The share of each field's error that the drift leaves."""
        forecast = pairs.forecast[rows]
        drift = noise.drift(forecast, pairs.truth.clock_at(rows, forecast))
        mended = perturbation.apply(forecast, dt * drift, forecast, dt)
        squares = ((torch.stack([mended, forecast]) - pairs.truth[rows]) / unit).square()
        if settings.robust:
            after, before = grid.mean((squares + _ROUNDED**2).sqrt()).mean(1)
            return after / before
        after, before = grid.mean(squares).mean(1) + 1e-4
        return (after / before).sqrt()

    def loss(batches: Iterable[tuple[Pairs, np.ndarray]]) -> Tensor:
        return power_mean(
            torch.stack([misfit(*batch) for batch in batches if len(batch[1])]).mean(0)
        )

    def validation_loss() -> Tensor:
        rows = evenly(np.arange(len(validation.truth)), 48)
        parts = np.split(rows, range(settings.batch, len(rows), settings.batch))
        return loss((validation, part) for part in parts)

    def training_loss() -> Tensor:
        rows = random.integers(borders[-1], size=settings.batch)
        return loss(
            (pairs, rows[(first <= rows) & (rows < end)] - first)
            for pairs, (first, end) in zip(periods, pairwise(borders), strict=True)
        )

    group = {"lr": settings.learning_rate, "weight_decay": settings.weight_decay}
    groups = [{"params": list(noise.network.parameters()), **group}]
    descend(groups, training_loss, validation_loss, settings.steps, tick, average=settings.average)


def _error_size(pairs: Pairs, grid: Grid) -> Tensor:
    errors = pairs.errors()[evenly(np.arange(len(pairs.truth)), 64)]
    return pairs.as_unit(grid.mean(errors.double().square()).mean(0).sqrt().to(errors), grid)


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
    unit = grid.mean((features - grid.broadcast(network.centre)).square()).mean(0).sqrt()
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
    """Start the divisor as the first density, if that is positive. Without one, it stays 1."""
    kinds = [field.kind for field in schema.fields for _ in field.names]
    if DENSITY in kinds and states[:, channel := kinds.index(DENSITY)].min() > 0:
        network.weighting.data[channel] = network.unit[channel] / network.centre[channel]
    else:
        network.weighting.requires_grad_(False)
