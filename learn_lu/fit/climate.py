"""Give long runs the truth's variance at each scale, by a weak damping that a free run finds.

A noise that adds a thousandth too much energy in each interval forecasts well, and yet ends in
another climate. So members run freely while a controller damps each band of waves that has too
much variance, and feeds each that has too little. Its mean rates are then kept as constants, as
in the run-time bias correction of Kharin and Scinocca (2012).
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.errors import BlowUp
from learn_lu.fit.checkpoints import once
from learn_lu.fit.hindcasts import Hindcasts, Pairs
from learn_lu.fit.options import Calibration
from learn_lu.fit.processes import copy_from_first
from learn_lu.fit.series import evenly, sample_rows, total
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.spectral import basis_of
from learn_lu.noise.hybrid import Hybrid
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.noise import Noise
from learn_lu.noise.tail import band_means

log = logging.getLogger(__name__)
_MEMBERS, _UPDATES = 4, 200
# The controller's two gains, in units of the run's length. Its first third is left out of the mean.
_PROPORTIONAL, _INTEGRAL = 20.0, 200.0
# The largest rate an interval. Then, in units of the truth's variance, the largest excess that the
# controller heeds, and the least variance that a mode is taken to have.
_FASTEST, _LARGEST_EXCESS, _LEAST_VARIANCE = 0.02, 4.0, 1e-3
# Forecasts may lose this share of their CRPS. More means that the record has no steady climate.
_TOLERATED = 0.05


@torch.no_grad()
def with_damping(
    perturbation: Perturbation, record: Pairs, validation: Hindcasts, settings: Calibration
) -> Noise:
    """The noise with the damping that keeps `settings.free_run` intervals near the `record`."""
    noise, hybrid = perturbation.noise, perturbation.noise.hybrid
    if not (settings.free_run and hybrid and hybrid.corrects and record.forcing is None):
        return noise
    rows, whole = (
        validation.whole_starts(settings.validation_starts),
        replace(validation, patches=None),
    )

    def crps(noise: Noise) -> Tensor:
        acting = replace(perturbation, noise=noise)
        return whole.moments(acting, rows, settings.validation_members, 0)[0].mean()

    def rates(_: object) -> Tensor:
        found = _mean_rates(perturbation, record, validation, settings.free_run)
        # Free runs part by round-off, and all processes must end with the same noise.
        copy_from_first([found])
        return found

    try:
        damped = _damped(noise, once(f"a free run of {settings.free_run}", rates))
        damped = _with_restoring(damped, record, min(_FASTEST, _PROPORTIONAL / settings.free_run))
        if crps(damped) <= (1 + _TOLERATED) * crps(noise):
            return damped
        log.info("No damping holds the record's variance without spoiling forecasts. None is used.")
    except BlowUp as error:
        log.warning("A free run with this noise failed, so do not use it for long ones. %s", error)
    return noise


def _mean_rates(
    perturbation: Perturbation, record: Pairs, validation: Hindcasts, intervals: int
) -> Tensor:
    noise, hybrid, forecaster = perturbation.noise, perturbation.noise.hybrid, validation.forecaster
    assert hybrid is not None
    each = [(_covariances(x, hybrid, noise), len(x)) for x in _samples(record, noise)]
    truth = total(sums for sums, _ in each) / sum(count for _, count in each)
    weights = _weights(truth)

    starts = evenly(np.arange(len(record.truth)), _MEMBERS)
    members = record.members(starts, 1, forecaster.interval)
    draws = GaussianDraws.seeded(0, starts.tolist(), 1, members.state.device)
    stride = math.ceil(intervals / _UPDATES)
    updates, fastest = math.ceil(intervals / stride), min(_FASTEST, 0.5 / stride)
    rates = integral = truth.new_zeros(len(truth))
    wanted, losses, variances = (weights * truth).sum((1, 2)), [], []
    for _ in range(updates):
        acting = replace(perturbation, noise=_damped(noise, rates))
        members = next(replace(forecaster, perturbation=acting).run(members, draws, [stride]))
        own = (weights * _covariances(members.state, hybrid, noise)).sum((1, 2)) / len(starts)
        losses.append(rates * own)
        variances.append(own)
        excess = ((own - wanted) / wanted.clamp(min=1e-30)).clamp(max=_LARGEST_EXCESS)
        integral = (integral + _INTEGRAL / (updates * intervals) * excess).clamp(-fastest, fastest)
        rates = (integral + _PROPORTIONAL / intervals * excess).clamp(-fastest, fastest)
    # The rates were highest when the variance was, so their plain mean would take away too little.
    loss, variance = (torch.stack(x[updates // 3 :]).mean(0) for x in (losses, variances))
    return (loss / variance).nan_to_num(0)


def _with_restoring(noise: Noise, record: Pairs, gain: float) -> Noise:
    """With gain × (a member's whole variance / the record's − 1) added to every rate.

    A network feeds a flow in proportion to its strength. That can leave nothing to pull the
    variance back, and constant rates then let it drift for years.
    """
    hybrid, layers = noise.hybrid, Layers.of(noise.grid)
    assert hybrid is not None
    assert hybrid.damping is not None
    anomalies = (hybrid.anomalies(states, layers) for states in _samples(record, noise))
    variances = torch.cat([layers.mean(x.square()) for x in anomalies]).mean(0)
    varies = variances > 0
    restoring = (gain / (varies.sum() * variances)).where(varies, 0)
    damping = hybrid.damping - gain
    return replace(noise, hybrid=replace(hybrid, damping=damping, restoring=restoring))


def _samples(record: Pairs, noise: Noise) -> Iterator[Tensor]:
    """Batches of true states from all over the record."""
    rows = sample_rows(len(record.truth), 512, noise.grid.mask.size)
    return (record.truth[part] for part in np.array_split(rows, math.ceil(len(rows) / 16)))


def _covariances(states: Tensor, hybrid: Hybrid, noise: Noise) -> Tensor:
    """(band, channel, channel): of the anomalies, summed over the states."""
    grid = noise.grid
    waves = basis_of(grid).analyse(hybrid.anomalies(states, Layers.of(grid))).double()
    rows = [band_means((one[:, None] * waves).sum(0), grid) for one in waves.unbind(1)]
    return torch.stack(rows).movedim(-1, 0)


def _weights(covariances: Tensor) -> Tensor:
    """Their inverses, with which every uncorrelated mode of the channels counts alike.

    So a mode of little variance is heeded too, such as the barotropic one of potential vorticity.
    """
    sizes = covariances.diagonal(0, 1, 2).sqrt()
    scales = sizes.where(sizes > 0, math.inf)
    scales = scales[:, :, None] * scales[:, None]
    ridge = _LEAST_VARIANCE * torch.eye(sizes.shape[1]).to(sizes)
    return torch.linalg.inv(covariances / scales + ridge) / scales


def _damped(noise: Noise, rates: Tensor) -> Noise:
    return replace(noise, hybrid=noise.hybrid and replace(noise.hybrid, damping=rates.to(noise.a)))
