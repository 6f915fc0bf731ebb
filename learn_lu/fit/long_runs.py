"""Fit the local network for runs far longer than its training's.

It multiplies its inputs, so at a sharp front it can feed the front that it reads, until the model
blows up. Short roll-outs do not show that. So its perturbation is limited, in each cell, to the
size of the true errors' peaks. Then each band is cut to the true budget of variance.
"""

import logging
from dataclasses import replace

import torch

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.errors import BlowUp
from learn_lu.fit.budget import keeping, true_shares
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.options import Calibration
from learn_lu.fit.series import sample_rows
from learn_lu.geometry.layers import Layers
from learn_lu.noise.noise import Noise

log = logging.getLogger(__name__)
# Forecasts may lose this share of their CRPS to each step, which is about its sampling error.
_TOLERATED = 0.03
# Shares above this are not worth a transform in every step.
_WHOLE = 0.9


@torch.no_grad()
def steadied(perturbation: Perturbation, validation: Hindcasts, settings: Calibration) -> Noise:
    """With a limit and the kept shares, as far as forecasts allow. Earlier shares are refined."""
    noise, hybrid = perturbation.noise, perturbation.noise.hybrid
    if hybrid is None or not hybrid.corrects or hybrid.network.shape.scales > 1:
        return noise
    whole, members = replace(validation, patches=None), settings.validation_members
    rows = validation.whole_starts(settings.validation_starts)

    def crps(noise: Noise) -> float:
        return float(whole.moments(replace(perturbation, noise=noise), rows, members, 0)[0].mean())

    # A baseline's long runs are nobody's result.
    level = logging.WARNING if noise.vector else logging.DEBUG
    try:
        if hybrid.limit is None:
            peaks = _peaks(whole)
            noise, looser = (
                replace(noise, hybrid=replace(hybrid, limit=x))
                for x in (peaks.median(0).values, peaks.amax(0))
            )
            # Errors that come in rare bursts need the looser limit.
            if crps(noise) > (1 + _TOLERATED) * crps(looser):
                noise = looser
        kept = true_shares(replace(perturbation, noise=noise), whole, len(rows) * members)
        if kept.min() > _WHOLE:
            return noise
        cut = keeping(noise, kept)
        loss = crps(cut) / crps(noise) - 1
    except BlowUp as error:
        log.log(level, "A validation forecast failed, so the climate is not tuned. %s", error)
        return noise
    log.debug("Keeping %s of each band changes the CRPS by %.1f%%", kept, 100 * loss)
    if loss <= _TOLERATED:
        return cut
    log.log(
        level,
        "The true budget of variance would raise the validation CRPS by %.0f%%, so the climate is "
        "not tuned. Check a long run with evaluate(climate=True).",
        100 * loss,
    )
    return noise


def steadied_like(noise: Noise, steady: Noise) -> Noise:
    """With the limit and the kept shares of another hybrid."""
    assert noise.hybrid is not None
    assert steady.hybrid is not None
    hybrid = replace(noise.hybrid, limit=steady.hybrid.limit, kept=steady.hybrid.kept)
    return replace(noise, hybrid=hybrid)


def _peaks(hindcasts: Hindcasts) -> torch.Tensor:
    """(pair, channel): the largest error on the water, in a sample of the pairs."""
    pairs, grid = hindcasts.pairs, hindcasts.forecaster.grid
    rows = sample_rows(len(pairs.truth), 64, grid.mask.size)
    errors = (pairs.errors()[some] * Layers.of(grid).wet for some in rows[:, None])
    return torch.cat([x.abs().amax(grid.dims) for x in errors])
