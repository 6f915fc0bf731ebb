"""The factor on the spread, from forecasts that the noise was not trained on.

The CRPS of training roll-outs cannot give it: errors are smaller in the sample than out of it.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from learn_lu.errors import BlowUp
from learn_lu.fit.descent.loop import evaluate
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.problem import Problem
from learn_lu.fit.series import evenly, total
from learn_lu.noise.hybrid import Hybrid
from learn_lu.noise.noise import Noise

_LARGEST_FACTOR = 4.0


@dataclass(frozen=True)
class Spread:
    #: On the whole random part.
    amplitude: float = 1.0
    #: (channel,): on each field's random remainder besides. Their geometric mean is 1.
    by_field: Tensor | None = None

    def __call__(self, noise: Noise) -> Noise:
        hybrid = noise.hybrid
        if self.by_field is not None and hybrid is not None and hybrid.tail is not None:
            tail = replace(hybrid.tail, amplitude=self.by_field[:, None] * hybrid.tail.amplitude)
            noise = replace(noise, hybrid=replace(hybrid, tail=tail))
        return noise.scaled(self.amplitude)


def fit_spread(noises: Sequence[Noise], folds: Sequence[Problem]) -> tuple[Spread, float]:
    """One factor for all `noises`, each validated in its own fold, and the mean loss with it."""
    options, cases = folds[0].options, list(zip(noises, folds, strict=True))
    weight, by_field = options.calibration.spread_weight, None
    if weight and noises[0].hybrid and noises[0].hybrid.tail:
        logs = torch.stack([_log_spread_skill(*case) for case in cases]).mean(0)
        by_field = (logs.mean() - logs).clamp(-1, 1).exp()

    def loss(amplitude: float, weight: float = weight) -> float:
        spread = Spread(amplitude, by_field)
        return evaluate(lambda: total(f.validation_loss(spread(n), weight) for n, f in cases)) / len(
            cases
        )

    given = options.amplitude
    amplitude = _least(loss) if isinstance(given, str) else given
    return Spread(amplitude, by_field), loss(amplitude, 0.0) if len(cases) > 1 else 0.0


def fit_missing_inputs(noise: Noise, problem: Problem) -> Noise:
    """Widen the members that lack an input, until their first lead's spread/skill is as with it."""
    if (hybrid := noise.hybrid) is None:
        return noise
    known, settings = replace(problem.held_out, leads=1), problem.options.calibration
    starts = np.flatnonzero(problem.validation.truth.follows)
    rows = evenly(starts if len(starts) else known.starts, 2 * (settings.validation_starts or 1))

    def ratio(hybrid: Hybrid, hindcasts: Hindcasts) -> Tensor:
        acting = problem.action(replace(noise, hybrid=hybrid))
        _, error, variance = hindcasts.moments(acting, rows, settings.validation_members, 0)
        return ((variance + 1e-4) / (error + 1e-4)).log().mean() / 2

    def factor(hybrid: Hybrid, hindcasts: Hindcasts) -> float:
        lacking = (wanted - ratio(hybrid, hindcasts)).nan_to_num(0).exp()
        return float(lacking.clamp(1 / _LARGEST_FACTOR, _LARGEST_FACTOR))

    with contextlib.suppress(BlowUp):
        wanted, lone = ratio(hybrid, known), replace(known, shows_last_error=False)
        if hybrid.network.shape.reads_last_error:
            hybrid = replace(hybrid, without_last_error=factor(hybrid, lone))
        if hybrid.network.shape.reads_change:
            lone = replace(lone, forecaster=replace(lone.forecaster, shows_change=False))
            hybrid = replace(hybrid, without_change=factor(hybrid, lone))
    return replace(noise, hybrid=hybrid)


def _log_spread_skill(noise: Noise, problem: Problem) -> Tensor:
    """(channel,): its mean over the leads, but for a constant."""
    try:
        _, error, variance = problem.validation_moments(noise)
    except BlowUp:
        return torch.zeros_like(problem.held_out.reference[0])
    return ((variance + 1e-4) / (error + 1e-4)).log().mean(0).nan_to_num(0, 0, 0) / 2


def _least(loss: Callable[[float], float]) -> float:
    """Walk downhill from 1 in half-octaves, and end at the vertex of a parabola."""
    at = cache(lambda half_octaves: loss(2 ** (half_octaves / 2)))
    best = 0
    while abs(best) < 10:
        down = at(best - 1) < at(best) or math.isinf(at(best))
        if not down and at(best + 1) >= at(best):
            break
        best += -1 if down else 1
    low, middle, high = at(best - 1), at(best), at(best + 1)
    bend = low + high - 2 * middle
    vertex = (low - high) / (2 * bend) if 0 < bend < math.inf else 0.0
    return 2 ** ((best + max(-0.5, min(0.5, vertex))) / 2)
