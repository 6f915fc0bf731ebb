"""Give a U-Net's ensembles the right spread at every lead, and when an input is missing.

The CRPS of training roll-outs cannot do this alone: errors are smaller in the sample than out of
it, and they last longer than the network expects.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.errors import BlowUp
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.options import Calibration
from learn_lu.fit.series import evenly
from learn_lu.noise import memory
from learn_lu.noise.noise import Noise
from learn_lu.noise.tail import Tail

# The lengthening of the memory that is tried, and the range of those that are chosen.
_TRIED, _RANGE = 0.3, (-0.3, 0.6)
_LARGEST_FACTOR = 4.0


@dataclass(frozen=True)
class SpreadTuning:
    #: Each correlation ρ over one interval becomes ρ + lengthening × (1 − ρ).
    lengthening: float = 0.0
    amplitude: float = 1.0
    without_last_error: float = 1.0
    without_change: float = 1.0

    def __call__(self, noise: Noise) -> Noise:
        noise = noise.scaled(self.amplitude)
        if (hybrid := noise.hybrid) is None:
            return noise

        def longer(times: Tensor) -> Tensor:
            kept = memory.correlation(noise.interval, times)
            kept = kept + self.lengthening * (1 - kept)
            return memory.correlation_time(kept, noise.interval) if self.lengthening else times

        def with_longer(tail: Tail | None) -> Tail | None:
            return tail and replace(tail, correlation_time=longer(tail.correlation_time))

        hybrid = replace(
            hybrid,
            tail=with_longer(hybrid.tail),
            latent_correlation_time=float(longer(torch.tensor(hybrid.latent_correlation_time))),
            without_last_error=self.without_last_error,
            without_change=self.without_change,
        )
        times = longer(noise.correlation_time)
        return replace(noise, correlation_time=times, tail=with_longer(noise.tail), hybrid=hybrid)


def tune_memory(perturbation: Perturbation, validation: Hindcasts, settings: Calibration) -> float:
    """The lengthening with which spread/skill neither rises nor falls with the lead."""
    if validation.leads < 2:
        return 0.0
    leads = np.log(np.arange(1, validation.leads + 1))

    def slope(lengthening: float) -> float:
        noise = SpreadTuning(lengthening)(perturbation.noise)
        ratios = _log_spread_skill(replace(perturbation, noise=noise), validation, settings)
        return float(ratios @ (leads - leads.mean()))

    now, tried = slope(0.0), slope(_TRIED)
    return float(np.clip(_TRIED * now / (now - tried), *_RANGE)) if tried > now else 0.0


def tune_missing_inputs(
    perturbation: Perturbation, tuning: SpreadTuning, validation: Hindcasts, settings: Calibration
) -> SpreadTuning:
    """With the factors that keep the first lead's spread/skill when inputs are left out."""
    assert perturbation.noise.hybrid is not None
    shape = perturbation.noise.hybrid.network.shape
    known = replace(validation, leads=1, starts=np.flatnonzero(validation.pairs.truth.follows))
    known = known if len(known.starts) else replace(validation, leads=1)
    settings = replace(settings, validation_starts=2 * (settings.validation_starts or 1))

    def ratio(tuning: SpreadTuning, hindcasts: Hindcasts) -> float:
        tuned = replace(perturbation, noise=tuning(perturbation.noise))
        return float(_log_spread_skill(tuned, hindcasts, settings)[0])

    def factor(tuning: SpreadTuning, hindcasts: Hindcasts) -> float:
        short = np.exp(np.nan_to_num(wanted - ratio(tuning, hindcasts)))
        return float(np.clip(short, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR))

    wanted, lone = ratio(tuning, known), replace(known, shows_last_error=False)
    if shape.reads_last_error:
        tuning = replace(tuning, without_last_error=factor(tuning, lone))
    if shape.reads_change:
        lone = replace(lone, forecaster=replace(lone.forecaster, shows_change=False))
        tuning = replace(tuning, without_change=factor(tuning, lone))
    return tuning


def _log_spread_skill(
    perturbation: Perturbation, hindcasts: Hindcasts, settings: Calibration
) -> np.ndarray:
    """(lead,): its mean over the fields, but for a constant. NaN if the members blow up."""
    rows = evenly(hindcasts.starts, settings.validation_starts)
    try:
        _, error, variance = hindcasts.moments(perturbation, rows, settings.validation_members, 0)
    except BlowUp:
        return np.full(hindcasts.leads, np.nan)
    return ((variance + 1e-4) / (error + 1e-4)).log().mean(1).cpu().numpy() / 2
