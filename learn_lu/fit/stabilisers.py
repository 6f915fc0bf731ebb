"""Fit the filters that keep the local network right in runs far longer than its training's."""

import logging
from dataclasses import replace

import torch

from learn_lu.errors import BlowUp
from learn_lu.fit.budget import budget_gains
from learn_lu.fit.descent.loop import evaluate
from learn_lu.fit.problem import Problem
from learn_lu.fit.series import sample_rows
from learn_lu.geometry.layers import Layers
from learn_lu.noise.filters import Clip, SpectralDamping
from learn_lu.noise.noise import Noise

log = logging.getLogger(__name__)
# A filter may raise the validation CRPS by this fraction, which is about its sampling error.
_TOLERATED = 0.03
# Gains above this are not worth a transform in every step.
_WHOLE = 0.9


def fit_clip(noise: Noise, problem: Problem) -> Noise:
    """Clip each cell's change at the true errors' usual peak, or if that costs skill their largest.

    The network is quadratic in the gradients, so it can sharpen a front without bound.
    """
    if not _is_local(noise):
        return noise
    pairs, grid = problem.validation, noise.grid
    rows = sample_rows(len(pairs.truth), 64, grid.mask.size)
    errors = (pairs.errors()[some] * Layers.of(grid).wet for some in rows[:, None])
    peaks = torch.cat([x.abs().amax(grid.dims) for x in errors])
    tight, loose = (noise.with_filter(Clip(x)) for x in (peaks.median(0).values, peaks.amax(0)))
    return loose if _cost(tight, loose, problem) > _TOLERATED else tight


def fit_budget(noise: Noise, problem: Problem) -> Noise:
    """Damp each band of waves to the true budget of variance, unless that costs skill."""
    if not _is_local(noise):
        return noise
    settings, held = problem.options.calibration, replace(problem.held_out, patches=None)
    starts = problem.held_out.whole_starts(settings.validation_starts)
    try:
        gains = budget_gains(problem.action(noise), held, len(starts) * settings.validation_members)
        damped = noise.with_filter(SpectralDamping(gains))
        if gains.min() > _WHOLE:
            return noise
        if (cost := _cost(damped, noise, problem)) <= _TOLERATED:
            return damped
        cause = f"The true budget of variance would raise the validation CRPS by {cost:.0%}"
    except BlowUp as error:
        cause = f"A validation forecast failed ({error})"
    # A baseline's long runs are nobody's result.
    level = logging.WARNING if noise.is_displacement else logging.DEBUG
    text = "%s, so the climate is not tuned. Check a long run with evaluate(climate=True)."
    log.log(level, text, cause)
    return noise


def _is_local(noise: Noise) -> bool:
    return bool(noise.hybrid and noise.hybrid.corrects and noise.hybrid.network.shape.scales == 1)


def _cost(noise: Noise, other: Noise, problem: Problem) -> float:
    """The fraction by which its validation CRPS exceeds the `other`'s."""

    def crps(noise: Noise) -> float:
        return evaluate(lambda: problem.validation_moments(noise)[0].mean())

    return crps(noise) / max(crps(other), 1e-30) - 1
