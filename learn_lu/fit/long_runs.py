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
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.series import evenly
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.noise import Noise

log = logging.getLogger(__name__)
_EARLY, _LATE = [4, 6, 8, 10], [50, 60, 70, 80]
_STARTS, _MEMBERS = 4, 2
_BOUNDS = (6, 5, 4, 3)
# The growth that is tolerated, and the factor by which a tighter bound must cut it to be taken.
_TOLERATED, _WORTHWHILE = 1.1, 1.05


def steady_bound(perturbation: Perturbation, validation: Hindcasts) -> int | None:
    """The loosest bound under which the perturbations stop growing. None for other networks."""
    noise, hybrid = perturbation.noise, perturbation.noise.hybrid
    if hybrid is None or hybrid.network.shape.scales > 1:
        return None
    # An archive's forecasts end too soon to run freely.
    if validation.pairs.forcing is not None:
        return _BOUNDS[0]
    growths = {}
    for bound in _BOUNDS:
        growths[bound] = _growth(replace(perturbation, noise=with_bound(noise, bound)), validation)
        log.debug("With the bound %d, perturbations grow %.2f-fold", bound, growths[bound])
        if growths[bound] <= _TOLERATED:
            break
    least = min(growths.values())
    if math.isinf(least):
        log.warning("Runs of %d intervals with this noise blew up. Check long ones.", _LATE[-1])
    return next(bound for bound in growths if growths[bound] <= _WORTHWHILE * least)


def with_bound(noise: Noise, bound: int | None) -> Noise:
    if bound is None or noise.hybrid is None:
        return noise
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
