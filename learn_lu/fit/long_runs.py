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
    trial = _Trial(perturbation, validation, settings)
    try:
        score = None
        if hybrid.limit is None:
            # The tighter limit stays if the forecasts fail.
            noise, looser = _limited(noise, trial.hindcasts)
            score, loose = trial.crps(noise), trial.crps(looser)
            # Errors that come in rare bursts need the looser limit.
            if score > (1 + _TOLERATED) * loose:
                noise, score = looser, loose
        return _within_budget(noise, score, trial)
    except BlowUp as error:
        _report(noise, "A validation forecast failed", str(error))
        return noise


class _Trial:
    """The validation forecasts, on whole states."""

    def __init__(
        self, perturbation: Perturbation, validation: Hindcasts, settings: Calibration
    ) -> None:
        self.perturbation, self.hindcasts = perturbation, replace(validation, patches=None)
        self.rows = validation.whole_starts(settings.validation_starts)
        self.members = settings.validation_members

    def crps(self, noise: Noise) -> float:
        acting = replace(self.perturbation, noise=noise)
        return float(self.hindcasts.moments(acting, self.rows, self.members, 0)[0].mean())

    def shares(self, noise: Noise) -> torch.Tensor:
        acting = replace(self.perturbation, noise=noise)
        return true_shares(acting, self.hindcasts, len(self.rows) * self.members)


def _limited(noise: Noise, hindcasts: Hindcasts) -> list[Noise]:
    """With a limit at the usual peak of the true errors, and with one at the largest."""
    assert noise.hybrid is not None
    peaks = _peaks(hindcasts)
    limits = peaks.median(0).values, peaks.amax(0)
    return [replace(noise, hybrid=replace(noise.hybrid, limit=limit)) for limit in limits]


def _within_budget(noise: Noise, score: float | None, trial: _Trial) -> Noise:
    """With the true shares, unless they spoil its CRPS, which is `score` if that is known."""
    kept = trial.shares(noise)
    if kept.min() > _WHOLE:
        return noise
    cut = keeping(noise, kept)
    loss = trial.crps(cut) / (score or trial.crps(noise)) - 1
    log.debug("Keeping %s of each band changes the CRPS by %.1f%%", kept, 100 * loss)
    if loss <= _TOLERATED:
        return cut
    cause = f"The true budget of variance would raise the validation CRPS by {100 * loss:.0f}%"
    _report(noise, cause, "Check a long run with evaluate(climate=True).")
    return noise


def _report(noise: Noise, cause: str, remedy: str) -> None:
    tuned = noise.hybrid is not None and noise.hybrid.kept is not None
    outcome = "keeps its first, rough tuning" if tuned else "is not tuned"
    # A baseline's long runs are nobody's result.
    level = logging.WARNING if noise.vector else logging.DEBUG
    log.log(level, "%s, so the climate %s. %s", cause, outcome, remedy)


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
