"""Tune noise by the CRPS of the ensembles that it makes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.fit.descent import descend, evaluate
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.series import evenly
from learn_lu.noise.noise import Noise


@dataclass
class Calibration:
    """How much work goes into tuning through the model."""

    #: Gradient steps. With 0, only the overall amplitude is tuned.
    steps: int = 150
    #: Intervals in each roll-out, and its starts and members in each gradient step.
    leads: int = 4
    starts: int = 1
    members: int = 3
    #: The network's learning rate.
    learning_rate: float = 7e-4
    #: The weight of the penalty on a spread/skill far from 1. Baselines minimise their CRPS alone.
    spread_weight: float = 2.0
    #: The size of the validation ensembles.
    validation_leads: int = 8
    validation_starts: int = 8
    validation_members: int = 4


class Gains(nn.Module):
    """Logarithms of factors on the fitted drift, amplitudes and correlation times."""

    def __init__(self, noise: Noise) -> None:
        super().__init__()
        components = 1 if noise.vector else len(noise.a)
        parts, bands = noise.tail.amplitude.shape if noise.tail else (1, 1)
        shapes = {
            "drift": (),
            "modes": (components,),
            "mode_times": (),
            "parts": (parts, 1),
            "bands": (parts, bands),
            "part_times": (parts, 1),
            "band_times": (parts, bands),
        }
        self.logs = nn.ParameterDict({k: noise.a.new_zeros(shape) for k, shape in shapes.items()})

    def forward(self, noise: Noise) -> Noise:
        gain = {name: value.exp() for name, value in self.logs.items()}
        tail = noise.tail and replace(
            noise.tail,
            amplitude=noise.tail.amplitude * gain["parts"] * gain["bands"],
            correlation_time=noise.tail.correlation_time * gain["part_times"] * gain["band_times"],
        )
        return replace(
            noise,
            a=noise.a * gain["drift"],
            e=noise.e * noise.grid.broadcast(gain["modes"]),
            correlation_time=noise.correlation_time * gain["mode_times"],
            tail=tail,
        )


def calibrate(
    perturbation: Perturbation,
    training: Hindcasts,
    validation: Hindcasts,
    settings: Calibration,
    random: np.random.Generator,
    tick: Callable[[], Any],
) -> Perturbation:
    """Descend the CRPS of training roll-outs, through the model and the perturbation."""
    noise, gains = perturbation.noise, Gains(perturbation.noise)
    groups: list[dict[str, Any]] = [{"params": list(gains.parameters()), "lr": 0.06}]
    if noise.network is not None:
        groups.append({"params": list(noise.network.parameters()), "lr": settings.learning_rate})

    def current() -> Perturbation:
        return replace(perturbation, noise=gains(noise))

    def training_loss() -> Tensor:
        rows, seed = random.choice(training.starts, settings.starts), int(random.integers(2**31))
        return training.loss(current(), rows, settings.members, seed, settings.spread_weight)

    descend(
        groups, training_loss, lambda: _held(current(), validation, settings), settings.steps, tick
    )
    with torch.no_grad():
        return current()


def tune_amplitude(
    perturbation: Perturbation, validation: Hindcasts, settings: Calibration
) -> tuple[Perturbation, float]:
    """The perturbation with the factor on its random part that validates best, and that factor."""

    def scaled(octaves: float) -> Perturbation:
        return replace(perturbation, noise=perturbation.noise.scaled(2**octaves))

    @cache
    def loss(half_octaves: int) -> float:
        return evaluate(lambda: _held(scaled(half_octaves / 2), validation, settings))

    best = 0
    while abs(best) < 10:
        down = loss(best - 1) < loss(best) or math.isinf(loss(best))
        if not down and loss(best + 1) >= loss(best):
            break
        best += -1 if down else 1
    low, middle, high = loss(best - 1), loss(best), loss(best + 1)
    bend = low + high - 2 * middle
    vertex = (low - high) / (2 * bend) if 0 < bend < math.inf else 0.0
    octaves = (best + max(-0.5, min(0.5, vertex))) / 2
    return scaled(octaves), 2**octaves


def _held(perturbation: Perturbation, validation: Hindcasts, settings: Calibration) -> Tensor:
    """On fixed starts and random numbers, so that two noises can be compared."""
    rows = evenly(validation.starts, settings.validation_starts)
    return validation.loss(
        perturbation, rows, settings.validation_members, 0, settings.spread_weight
    )
