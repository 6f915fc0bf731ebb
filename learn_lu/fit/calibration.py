"""The descent on the CRPS of short ensembles, through the model and the perturbation."""

from dataclasses import replace

from torch import Tensor

from learn_lu.fit.descent.loop import descend
from learn_lu.fit.gains import Gains
from learn_lu.fit.hindcasts import WITHOUT_CHANGE, WITHOUT_LAST_ERROR
from learn_lu.fit.pairs import Pairs
from learn_lu.fit.problem import Problem
from learn_lu.fit.spread import fit_spread
from learn_lu.noise.noise import Noise

# With no network there are only a few dozen factors to tune, and they settle sooner.
_STEPS_FOR_GAINS = 100


def calibrate(noise: Noise, problem: Problem) -> Noise:
    """Descend on the training period, and keep what validates best."""
    options, settings = problem.options, problem.options.calibration
    steps = (settings.steps or 0) if options.calibrate or noise.hybrid else 0
    steps = steps if noise.flow_dependent else min(steps, _STEPS_FOR_GAINS)
    if not steps:
        return noise
    if noise.hybrid is None:
        # Maps alone may be several times too small, which is further than the gains can go.
        noise = noise.scaled(fit_spread([noise], [problem]))
    rate = settings.learning_rate or 0.0
    return descend_crps("calibration", noise, problem, problem.training, steps, rate)


def descend_crps(
    label: str,
    noise: Noise,
    problem: Problem,
    pairs: Pairs,
    steps: int,
    rate: float,
    *,
    validated: bool = True,
) -> Noise:
    """Train the network in place on roll-outs from `pairs`, and adjust the noise's gains."""
    settings, random, hybrid = problem.options.calibration, problem.random, noise.hybrid is not None
    gains, perturbation = Gains(noise), problem.action(noise)
    roll_outs = replace(problem.roll_outs(pairs), gains=gains)
    # A hybrid descends on the CRPS alone. Its spread in the sample is not the one that counts.
    spread_weight = 0.0 if hybrid else settings.spread_weight

    def training_loss() -> Tensor:
        rows, seed = random.choice(roll_outs.starts, settings.starts), int(random.integers(2**31))
        batch = roll_outs
        if hybrid:
            batch = replace(
                batch,
                forecaster=replace(
                    batch.forecaster, shows_change=random.random() >= WITHOUT_CHANGE
                ),
                leads=int(random.integers(batch.leads)) + 1,
                shows_last_error=random.random() >= WITHOUT_LAST_ERROR,
            )
        return batch.loss(perturbation, rows, settings.members, seed, spread_weight)

    network = problem.options.network
    network = replace(network, learning_rate=rate, weight_decay=hybrid * network.weight_decay)
    problem.best_steps[label] = descend(
        gains.groups(noise, network),
        training_loss,
        (lambda: problem.validation_loss(gains(noise), spread_weight)) if validated else None,
        steps,
        problem.progress(label, steps),
        average=hybrid,
        checks=3 if hybrid else 10,
        random=random,
        folds=perturbation.folds,
    )
    return gains.applied(noise)
