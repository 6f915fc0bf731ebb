"""Keep the local network's perturbations from growing in runs far longer than its training's.

It multiplies its inputs, so at a sharp front it can feed the front that it reads. Short roll-outs
do not show that. A tighter bound on its hidden fields stops it, at some cost in skill and spread.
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
_TOLERATED, _TIGHTER = 1.25, (4, 3)
# A bound that leaves more than this share of the growth has missed its cause, and is not taken.
_WORTHWHILE = 0.9


def with_steady_size(perturbation: Perturbation, validation: Hindcasts) -> Noise:
    """The noise with the loosest bound that clearly stops its perturbations from growing."""
    noise, hybrid = perturbation.noise, perturbation.noise.hybrid
    # An archive's forecasts end too soon to run freely.
    if hybrid is None or hybrid.network.shape.scales > 1 or validation.pairs.forcing is not None:
        return noise
    least = first = _growth(perturbation, validation)
    for bound in _TIGHTER:
        if least <= _TOLERATED:
            break
        network = copy.deepcopy(hybrid.network)
        network.shape = replace(network.shape, largest_hidden=bound)
        tighter = replace(noise, hybrid=replace(hybrid, network=network))
        growth = _growth(replace(perturbation, noise=tighter), validation)
        if growth < min(least, _WORTHWHILE * first):
            noise, least = tighter, growth
    if math.isinf(least):
        log.warning("Runs of %d intervals with this noise blew up. Check long ones.", _LATE[-1])
    return noise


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
