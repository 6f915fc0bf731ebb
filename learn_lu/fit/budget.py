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
from learn_lu.fit.checkpoints import once
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.processes import copy_from_first
from learn_lu.fit.series import evenly, total
from learn_lu.geometry.channels import on_water
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.spectral import basis_of
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.noise import Noise
from learn_lu.noise.tail import band_means

log = logging.getLogger(__name__)
# The network reads its own last perturbation, so the input of variance goes with up to the square
# of the share that is kept. Each round takes that share times a power of the ratio it lacks.
_POWERS, _RATIOS = [0.6, 0.5, 0.4, 0.3], (0.01, 2.0)
# In units of a field's variance, the least that a combination of the fields is taken to have.
_LEAST_VARIANCE = 1e-3


def true_shares(perturbation: Perturbation, hindcasts: Hindcasts, forecasts: int) -> Tensor:
    """(band,): the shares to keep, from so many `forecasts`. They refine any that the noise has."""

    def shares(_: object) -> Tensor:
        found = _shares(perturbation, hindcasts, evenly(hindcasts.starts, forecasts))
        # Forecasts part by round-off, and all processes must end with the same noise.
        copy_from_first([found])
        return found

    return once("the budgets of variance", shares)


def _shares(perturbation: Perturbation, hindcasts: Hindcasts, rows: np.ndarray) -> Tensor:
    """(band,): with which the forecasts from `rows` have the budget of the truth at their times."""
    noise, pairs = perturbation.noise, hindcasts.pairs
    times = (rows + lead for lead in range(hindcasts.leads))
    truth = total(_products(pairs.truth[some], pairs.errors()[some], noise) for some in times)
    weights = _weights(truth[0])
    wanted, kept, powers = _budget(truth, weights), truth.new_ones(len(weights)), _POWERS
    spin_up = 0
    if noise.hybrid is not None and noise.hybrid.kept is not None:
        kept, powers = noise.hybrid.kept.double(), _POWERS[-2:]
        # Members feed more once they have forgotten their true start. An archive ends too soon.
        spin_up = hindcasts.leads * (pairs.forcing is None)
    for power in powers:
        acting = replace(perturbation, noise=keeping(noise, kept))
        found = _budget(_forecast_products(acting, hindcasts, rows, spin_up), weights)
        inputs, variances = wanted / found
        # No band is left with less variance than the errors have.
        ratios = inputs.maximum(variances.sqrt()).nan_to_num(1).clamp(*_RATIOS)
        kept = (kept * ratios**power).clamp(max=1)
        log.debug("Inputs %s, sizes %s", 1 / inputs, variances.rsqrt())
    return kept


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


def keeping(noise: Noise, shares: Tensor) -> Noise:
    return replace(noise, hybrid=noise.hybrid and replace(noise.hybrid, kept=shares.to(noise.a)))
