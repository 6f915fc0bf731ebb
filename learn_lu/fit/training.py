"""The whole training, the same for our perturbation and for each baseline.

A warm start, the `STAGES`, a factor on the spread, and for a short record a refit.
"""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from learn_lu.fit.budget import fit_budget
from learn_lu.fit.calibration import calibrate, descend_crps
from learn_lu.fit.descent.loop import evaluate
from learn_lu.fit.drift import train_drift
from learn_lu.fit.moments import Fit, refit_moments
from learn_lu.fit.problem import Problem
from learn_lu.fit.spread import fit_missing_inputs, fit_spread, held_out_loss
from learn_lu.fit.vertical import fit_vertical_correlation
from learn_lu.fit.warm_start import warm_start
from learn_lu.noise.noise import Noise
from learn_lu.noise.presets import constrain

log = logging.getLogger(__name__)
#: Each returns the noise itself if it does not apply. docs/results.md says what each is worth.
STAGES: list[Callable[[Noise, Problem], Noise]] = [
    calibrate,
    fit_vertical_correlation,
    fit_budget,
    fit_missing_inputs,
]
# A validation period of fewer pairs is joined by so many blocks of the training period in turn.
_FEWEST_HELD_OUT, _FURTHER_FOLDS = 16, 2
# On such a record the network is trained only if that lowers the held-out loss by this fraction.
_WORTH_A_NETWORK = 0.1
# A network that has seen each training pair this often is short of data, and not of steps.
_EPOCHS_OF_A_SHORT_RECORD = 4
# The fraction of the learning rate in a refit by roll-outs. At the whole rate, a short one undoes
# more than it learns, and no validation is left to notice.
_REFIT_RATE = 0.3


def learn(problem: Problem, start: Callable[[Problem], Fit] = warm_start) -> Fit:
    """Train a noise. Its validation scores are those from before any refit."""
    options, folds = problem.options, _folds(problem)
    fit, loss = _tuned(folds, start)
    if options.network.frozen is None and len(folds) > 1:
        options = replace(options, network=replace(options.network, frozen=True))
        folds = [replace(fold, options=options) for fold in folds]
        plain, plain_loss = _tuned(folds, start)
        log.debug("The held-out loss is %.4f with a network, and %.4f without", loss, plain_loss)
        if loss > (1 - _WORTH_A_NETWORK) * plain_loss:
            log.info("The record is too short to train a network on, so the noise has none.")
            fit, problem = plain, folds[0]

    def finished(noise: Noise) -> Noise:
        # Tuning changes e_i, so the constraints on a are met again afterwards.
        return constrain(noise.scaled(fit.amplitude), options.preset, options.incompressible)

    ours, theirs = (
        problem.validation_moments(noise)[0] * problem.held_out.reference
        for noise in (finished(fit.noise), None)
    )
    log.debug("Validation CRPS after fit_spread: %.4f", (ours / theirs).mean())
    noise = finished(refit(fit.noise, problem))
    return replace(fit, noise=noise, validation=ours, validation_reference=theirs)


def _tuned(folds: list[Problem], start: Callable[[Problem], Fit]) -> tuple[Fit, float]:
    """The first fold's fit, with the amplitude that suits all. Several also give their loss."""
    fits, given = [start(fold) for fold in folds], folds[0].options.amplitude
    noises = [run_stages(fit.noise, fold) for fit, fold in zip(fits, folds, strict=True)]
    amplitude = fit_spread(noises, folds) if isinstance(given, str) else given
    loss = held_out_loss(noises, folds, amplitude) if len(folds) > 1 else 0.0
    return replace(fits[0], noise=noises[0], amplitude=amplitude), loss


def run_stages(noise: Noise, problem: Problem) -> Noise:
    def logged(noise: Noise, stage: str) -> Noise:
        crps = evaluate(lambda: problem.validation_moments(noise)[0].mean())
        log.debug("Validation CRPS after %s: %.4f", stage, crps)
        return noise

    options = problem.options
    noise = logged(constrain(noise, options.preset, options.incompressible), "warm_start")
    for stage in STAGES:
        if (changed := stage(noise, problem)) is not noise:
            noise = logged(changed, stage.__name__)
    return noise


def _folds(problem: Problem) -> list[Problem]:
    """The problem itself, and others if its validation period is too short to tune a hybrid on."""
    count, held = len(problem.training.truth), len(problem.validation.truth)
    if not (problem.options.is_hybrid and held < _FEWEST_HELD_OUT <= count):
        return [problem]
    size = max(held, count // 3)
    firsts = np.linspace(0, count - size, _FURTHER_FOLDS).astype(int).tolist()
    return [problem, *(problem.holding_out(first, first + size) for first in firsts)]


def refit(noise: Noise, problem: Problem) -> Noise:
    """Learn from the validation pairs too, now that they have nothing left to decide.

    Errors are smaller in the sample than out of it, so the factor on the spread is put on after.
    """
    options, settings, best = problem.options, problem.options.network, problem.best_steps
    if settings.refit and not (noise.is_displacement or noise.flow_dependent):
        return refit_moments(noise, problem.increments)
    seen = (settings.steps or 0) * (settings.batch or 0)
    if not noise.flow_dependent or seen < _EPOCHS_OF_A_SHORT_RECORD * len(problem.training.truth):
        return noise
    if noise.hybrid is not None and noise.hybrid.filters:
        # The network would learn to undo its filters.
        return noise
    pairs = problem.training.then(problem.validation)
    if noise.hybrid is not None and (steps := round(settings.refit * best.get("calibration", 0))):
        rate = _REFIT_RATE * (options.calibration.learning_rate or 0)
        return descend_crps("refit", noise, problem, pairs, steps, rate, validated=False)
    steps = round(settings.refit * best.get("network", 0))
    return train_drift("refit", noise, problem, pairs, steps) if steps else noise
