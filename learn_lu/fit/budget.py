"""Keep the local network from feeding any scale more variance than the model's true errors do.

It sees a few cells, and its loss hardly weighs the long waves. So it may put twice the true
backscatter into them. That is a thousandth of their variance in each interval, which costs
forecasts little, and yet ends in another climate. Budgets show it within a few intervals.
"""

import logging
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.errors import BlowUp
from learn_lu.fit.descent.checkpoints import once
from learn_lu.fit.descent.processes import copy_from_first
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.problem import Problem
from learn_lu.fit.series import evenly, total
from learn_lu.geometry.channels import on_water
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.spectral import basis_of
from learn_lu.noise.filters import SpectralDamping
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.noise import Noise
from learn_lu.noise.tail import band_means

log = logging.getLogger(__name__)
# The network reads its own last perturbation, so the input of variance goes with up to the square
# of the gain. Each round multiplies the gain by a power of the ratio that it lacks. Members feed
# more once they have forgotten their true start, so the last rounds follow a spin-up.
_ROUNDS, _RATIOS = [(0.6, 0), (0.5, 0), (0.4, 0), (0.3, 0), (0.4, 1), (0.3, 1)], (0.01, 2.0)
# In units of a field's variance, the least that a combination of the fields is taken to have.
_LEAST_VARIANCE = 1e-3
# The gains may raise the validation CRPS by this fraction, which is about its sampling error.
_TOLERATED = 0.03
# Gains above this are not worth a transform in every step.
_WHOLE = 0.9


def fit_budget(noise: Noise, problem: Problem) -> Noise:
    """Damp each band of waves to the true budget of variance, unless that costs skill."""
    hybrid, settings = noise.hybrid, problem.options.calibration
    blind = not (problem.options.calibrate and problem.forecaster.model.differentiable)
    local = hybrid is not None and hybrid.corrects and hybrid.network.shape.scales == 1
    if not (local and (blind if settings.budget is None else settings.budget)):
        return noise
    held = replace(problem.held_out, patches=None)
    count = len(problem.held_out.whole_starts(settings.validation_starts))
    try:
        gains = budget_gains(problem.action(noise), held, count * settings.validation_members)
        if gains.min() > _WHOLE:
            return noise
        damped = noise.with_filter(SpectralDamping(gains))
        after, before = (problem.validation_moments(x)[0].mean() for x in (damped, noise))
        if (cost := float(after / before) - 1) <= _TOLERATED:
            return damped
        cause = f"The true budget of variance would raise the validation CRPS by {cost:.0%}"
    except BlowUp as error:
        cause = f"A validation forecast failed ({error})"
    # A baseline's long runs are nobody's result.
    level = logging.WARNING if noise.is_displacement else logging.DEBUG
    text = "%s, so the climate is not tuned. Check a long run with evaluate(climate=True)."
    log.log(level, text, cause)
    return noise


def budget_gains(perturbation: Perturbation, hindcasts: Hindcasts, forecasts: int) -> Tensor:
    """(band,): the gains with which so many `forecasts` have the truth's budget at their times."""
    noise, pairs, rows = perturbation.noise, hindcasts.pairs, evenly(hindcasts.starts, forecasts)

    def solve(_: object) -> Tensor:
        times = (rows + lead for lead in range(hindcasts.leads))
        truth = total(_products(pairs.truth[some], pairs.errors()[some], noise) for some in times)
        weights = _weights(truth[0])
        wanted, gains = _budget(truth, weights), truth.new_ones(len(weights))
        for power, spun_up in _ROUNDS:
            # An archive ends too soon for a spin-up.
            spin_up = hindcasts.leads * spun_up * (pairs.forcing is None)
            damped = noise.with_filter(SpectralDamping(gains.to(noise.a)))
            found = _forecast_products(
                replace(perturbation, noise=damped), hindcasts, rows, spin_up
            )
            inputs, variances = wanted / _budget(found, weights)
            # No band is left with less variance than the errors have.
            ratios = inputs.maximum(variances.sqrt()).nan_to_num(1).clamp(*_RATIOS)
            gains = (gains * ratios**power).clamp(max=1)
        # Forecasts part by round-off, and all processes must end with the same noise.
        copy_from_first([gains])
        return gains

    return once("the budgets of variance", solve).to(noise.a)


def _forecast_products(
    perturbation: Perturbation, hindcasts: Hindcasts, rows: np.ndarray, spin_up: int
) -> Tensor:
    forecaster, pairs = replace(hindcasts.forecaster, perturbation=perturbation), hindcasts.pairs
    start = pairs.members(rows, 1, forecaster.interval)
    draws = GaussianDraws.seeded(0, rows.tolist(), 1, start.state.device)
    forcing = None if pairs.forcing is None else pairs.forcing[rows]
    run = forecaster.run(start, draws, range(spin_up + 1, spin_up + hindcasts.leads + 1), forcing)
    return total(
        _products(members.state, members.last_error, perturbation.noise)
        for members in run
        if members.last_error is not None
    )


def _products(states: Tensor, changes: Tensor, noise: Noise) -> Tensor:
    """(3, band, channel, channel): Σ θθ, θδ and δδ, for the anomalies θ after the `changes` δ."""
    assert noise.hybrid is not None
    grid, layers, climate = noise.grid, Layers.of(noise.grid), noise.hybrid.network.climate

    def waves(fields: Tensor) -> Tensor:
        fields = on_water(fields - grid.broadcast(layers.mean(fields)), layers)
        return basis_of(grid).analyse(fields).double()

    def sums(first: Tensor, second: Tensor) -> Tensor:
        rows = [band_means((one[:, None] * second).sum(0), grid) for one in first.unbind(1)]
        return torch.stack(rows).movedim(-1, 0)

    theta, delta = waves(states if climate is None else states - climate), waves(changes)
    return torch.stack([sums(theta, theta), sums(theta, delta), sums(delta, delta)])


def _budget(products: Tensor, weights: Tensor) -> Tensor:
    """(2, band): the changes' input of variance, θ² − (θ − δ)², and their own variance."""
    _, along, own = (weights * products).sum((2, 3))
    return torch.stack([2 * along - own, own])


def _weights(covariances: Tensor) -> Tensor:
    """Their inverses, with which every uncorrelated combination of the channels counts alike.

    So one of little variance is heeded too, such as the barotropic mode of potential vorticity.
    """
    sizes = covariances.diagonal(0, 1, 2).sqrt()
    scales = sizes.where(sizes > 0, torch.inf)
    scales = scales[:, :, None] * scales[:, None]
    ridge = _LEAST_VARIANCE * torch.eye(sizes.shape[1]).to(sizes)
    return torch.linalg.inv(covariances / scales + ridge) / scales
