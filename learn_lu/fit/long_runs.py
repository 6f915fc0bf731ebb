"""Keep the local network's perturbations from growing in runs far longer than its training's.

It multiplies its inputs, so at a sharp front it can feed the front that it reads. Short roll-outs
do not show that. A bound on its hidden fields stops it, at some cost in skill. The bound comes
after the training, because a network that is trained under one learns to work round it.
"""

import copy
import logging
import math
from dataclasses import replace

import torch

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.errors import BlowUp
from learn_lu.fit.budget import with_true_budget
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.options import Calibration
from learn_lu.fit.series import evenly
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.noise import Noise

log = logging.getLogger(__name__)
_EARLY, _LATE = [4, 6, 8, 10], [50, 60, 70, 80]
_STARTS, _MEMBERS = 4, 2
_BOUNDS = (6, 5, 4, 3)
# The growth that is tolerated, and the factor by which a tighter bound must cut it to be taken.
_TOLERATED, _WORTHWHILE = 1.1, 1.05


def steadied(perturbation: Perturbation, validation: Hindcasts, settings: Calibration) -> Noise:
    """With the true budget, and the loosest bound under which the perturbations stop growing."""
    noise, hybrid = perturbation.noise, perturbation.noise.hybrid
    if hybrid is None or hybrid.network.shape.scales > 1:
        return noise
    loosest = replace(perturbation, noise=_with_bound(noise, _BOUNDS[0]))
    noise = with_true_budget(loosest, validation, settings)
    # An archive's forecasts end too soon to run freely.
    if validation.pairs.forcing is not None:
        return noise
    growths = {}
    for bound in _BOUNDS:
        growths[bound] = _growth(replace(perturbation, noise=_with_bound(noise, bound)), validation)
        log.debug("With the bound %d, perturbations grow %.2f-fold", bound, growths[bound])
        if growths[bound] <= _TOLERATED:
            break
    least = min(growths.values())
    if math.isinf(least):
        log.warning("Runs of %d intervals with this noise blew up. Check long ones.", _LATE[-1])
    return _with_bound(noise, next(x for x in growths if growths[x] <= _WORTHWHILE * least))


def steadied_like(noise: Noise, steady: Noise) -> Noise:
    """With the bound and the kept shares of another hybrid."""
    assert noise.hybrid is not None
    assert steady.hybrid is not None
    noise = replace(noise, hybrid=replace(noise.hybrid, kept=steady.hybrid.kept))
    return _with_bound(noise, steady.hybrid.network.shape.largest_hidden)


def _with_bound(noise: Noise, bound: int) -> Noise:
    assert noise.hybrid is not None
    network = copy.deepcopy(noise.hybrid.network)
    network.shape = replace(network.shape, largest_hidden=bound)
    return replace(noise, hybrid=replace(noise.hybrid, network=network))


@torch.no_grad()
def _growth(perturbation: Perturbation, validation: Hindcasts) -> float:
    """The perturbations' size late in free runs, as a multiple of their size early on."""
    hybrid, grid = perturbation.noise.hybrid, perturbation.noise.grid
    assert hybrid is not None
    forecaster = replace(validation.forecaster, perturbation=perturbation)
    rows, unit = evenly(validation.starts, _STARTS), grid.broadcast(hybrid.network.error_scale)
    start = validation.pairs.members(rows, _MEMBERS, forecaster.interval)
    draws = GaussianDraws.seeded(0, rows.tolist(), _MEMBERS, start.state.device)
    try:
        found = [members.last_error for members in forecaster.run(start, draws, _EARLY + _LATE)]
    except BlowUp:
        return math.inf
    sizes = [(x / unit).square().mean() for x in found if x is not None]
    early, late = torch.stack(sizes).view(2, -1).sum(1)
    return float((late / early).sqrt().nan_to_num(1))
