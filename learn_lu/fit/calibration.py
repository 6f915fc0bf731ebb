"""Tune noise by the CRPS of the ensembles that it makes."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.fit.descent import descend, evaluate
from learn_lu.fit.drift import parameter_groups
from learn_lu.fit.hindcasts import WITHOUT_CHANGE, WITHOUT_LAST_ERROR, Hindcasts
from learn_lu.fit.options import Calibration, CalibrationDescent
from learn_lu.fit.series import evenly
from learn_lu.noise.noise import Noise
from learn_lu.noise.tail import Tail


class _TailGains(nn.Module):
    def __init__(self, tail: Tail) -> None:
        super().__init__()
        parts, bands = (
            tail.amplitude.new_zeros(2, *tail.amplitude[:, :n].shape) for n in (1, None)
        )
        self.parts, self.bands = nn.Parameter(parts), nn.Parameter(bands)

    def forward(self, tail: Tail) -> Tail:
        size, time = (self.parts + self.bands).exp()
        return replace(
            tail, amplitude=tail.amplitude * size, correlation_time=tail.correlation_time * time
        )


class Gains(nn.Module):
    """Logarithms of factors on the fitted drift, amplitudes and correlation times."""

    def __init__(self, noise: Noise) -> None:
        super().__init__()
        # The components of a displacement share one factor on each level.
        self._axes = noise.grid.ndim if noise.vector else 1
        shapes = {"drift": (), "modes": (len(noise.a) // self._axes,), "mode_times": ()}
        self.logs = nn.ParameterDict({k: noise.a.new_zeros(shape) for k, shape in shapes.items()})
        tails = {"tail": noise.tail, "remainder": noise.hybrid and noise.hybrid.tail}
        self.tails = nn.ModuleDict({k: _TailGains(tail) for k, tail in tails.items() if tail})

    def forward(self, noise: Noise) -> Noise:
        gain, hybrid = {name: value.exp() for name, value in self.logs.items()}, noise.hybrid
        if hybrid is not None and hybrid.tail is not None:
            hybrid = replace(hybrid, tail=self.tails["remainder"](hybrid.tail))
        return replace(
            noise,
            # A hybrid has a drift of its own to adjust.
            a=noise.a if hybrid else noise.a * gain["drift"],
            e=noise.e * noise.grid.broadcast(gain["modes"].repeat(self._axes)),
            correlation_time=noise.correlation_time * gain["mode_times"],
            tail=noise.tail and self.tails["tail"](noise.tail),
            hybrid=hybrid,
        )


def calibrate(
    perturbation: Perturbation,
    training: Hindcasts,
    validation: Hindcasts | None,
    settings: Calibration,
    descent: CalibrationDescent,
    random: np.random.Generator,
    tick: Callable[[], Any],
) -> tuple[Perturbation, int]:
    """Descend the CRPS of training roll-outs, through the model and the perturbation.

    Also returns the step that validated best.
    """
    noise, gains = perturbation.noise, Gains(perturbation.noise)
    groups: list[dict[str, Any]] = [{"params": list(gains.parameters()), "lr": descent.gain_rate}]
    if (network := noise.hybrid.network if noise.hybrid else noise.network) is not None:
        assert settings.learning_rate is not None
        groups += parameter_groups(network, settings.learning_rate, descent.weight_decay)
    settings = settings if descent.penalises_spread else replace(settings, spread_weight=0.0)

    training = replace(training, gains=gains)

    def training_loss() -> Tensor:
        rows, seed = random.choice(training.starts, settings.starts), int(random.integers(2**31))
        batch = _varied(training, random) if descent.varied else training
        return batch.loss(perturbation, rows, settings.members, seed, settings.spread_weight)

    def validation_loss() -> Tensor:
        assert validation is not None
        return _held(perturbation, replace(validation, gains=gains), settings)

    check = None if validation is None else validation_loss
    assert settings.steps is not None
    best = descend(
        groups,
        training_loss,
        check,
        settings.steps,
        tick,
        average=descent.average,
        checks=descent.checks,
        random=random,
        folds=perturbation.folds,
    )
    with torch.no_grad():
        return replace(perturbation, noise=gains(noise)), best


def _varied(training: Hindcasts, random: np.random.Generator) -> Hindcasts:
    return replace(
        training,
        forecaster=replace(training.forecaster, shows_change=random.random() >= WITHOUT_CHANGE),
        leads=int(random.integers(training.leads)) + 1,
        shows_last_error=random.random() >= WITHOUT_LAST_ERROR,
    )


def tune_amplitude(
    perturbation: Perturbation, validation: Hindcasts, settings: Calibration
) -> float:
    """The factor on the perturbation's random part that validates best."""

    @cache
    def loss(half_octaves: int) -> float:
        scaled = replace(perturbation, noise=perturbation.noise.scaled(2 ** (half_octaves / 2)))
        return evaluate(lambda: _held(scaled, validation, settings))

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
    return 2**octaves


def _held(perturbation: Perturbation, validation: Hindcasts, settings: Calibration) -> Tensor:
    """On fixed starts and random numbers, so that two noises can be compared."""
    rows = evenly(validation.starts, settings.validation_starts)
    return validation.loss(
        perturbation, rows, settings.validation_members, 0, settings.spread_weight
    )
