"""The factor on the spread, from forecasts that the noise was not trained on.

The CRPS of training roll-outs cannot give it: errors are smaller in the sample than out of it.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from torch import Tensor

from learn_lu.errors import BlowUp
from learn_lu.fit.descent.loop import evaluate
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.problem import Problem
from learn_lu.fit.series import evenly, total
from learn_lu.noise.hybrid import Hybrid
from learn_lu.noise.noise import Noise

_LARGEST_FACTOR = 4.0


def fit_spread(noises: Sequence[Noise], folds: Sequence[Problem]) -> float:
    """The one factor on the random part with which `noises` validate best, each in its own fold.

    It walks downhill from 1 in half-octaves, and ends at the vertex of a parabola.
    """
    weight = folds[0].options.calibration.spread_weight
    loss = cache(lambda steps: held_out_loss(noises, folds, 2 ** (steps / 2), weight))
    best = 0
    while abs(best) < 10:
        down = loss(best - 1) < loss(best) or math.isinf(loss(best))
        if not down and loss(best + 1) >= loss(best):
            break
        best += -1 if down else 1
    low, middle, high = loss(best - 1), loss(best), loss(best + 1)
    bend = low + high - 2 * middle
    vertex = (low - high) / (2 * bend) if 0 < bend < math.inf else 0.0
    return 2 ** ((best + max(-0.5, min(0.5, vertex))) / 2)


def held_out_loss(
    noises: Sequence[Noise], folds: Sequence[Problem], factor: float, spread_weight: float = 0.0
) -> float:
    cases = zip(noises, folds, strict=True)
    losses = (fold.validation_loss(noise.scaled(factor), spread_weight) for noise, fold in cases)
    return evaluate(lambda: total(losses)) / len(folds)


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
