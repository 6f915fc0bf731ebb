"""Give a hybrid's ensembles the right spread at every lead and scale, and with inputs missing.

The CRPS of training roll-outs cannot do this alone: errors are smaller in the sample than out of
it, and they last longer than the network expects.
"""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.errors import BlowUp
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.options import Calibration
from learn_lu.fit.series import evenly, total
from learn_lu.noise import memory
from learn_lu.noise.noise import Noise
from learn_lu.noise.tail import Tail
from learn_lu.verify.diagnostics import spectrum

# The lengthening of the memory that is tried, and the range of those that are chosen.
_TRIED, _RANGE = 0.3, (-0.3, 0.6)
_LARGEST_FACTOR = 4.0
# The shortest wave whose variance is matched, in cells, and the log excess there that is left.
_SHORTEST, _TOLERATED, _TRIED_DIFFUSIVITY = 4, 0.15, 0.04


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


def with_diffusion(
    perturbation: Perturbation, validation: Hindcasts, settings: Calibration
) -> Noise:
    """The noise with the diffusivities that give the last lead the truth's variance at short waves.

    A field whose members have little more than the truth gets none.
    """
    noise, hybrid, grid = perturbation.noise, perturbation.noise.hybrid, perturbation.noise.grid
    if hybrid is None or not hybrid.corrects:
        return noise
    rows = validation.whole_starts(settings.validation_starts)
    lengths, actual = spectrum(validation.pairs.truth[rows + validation.leads - 1], grid)
    shortness = (_SHORTEST * grid.cell_size / lengths) ** 2
    shortness = shortness * (shortness <= 1.001)

    def diffusing(rates: Tensor) -> Noise:
        return replace(noise, hybrid=replace(hybrid, diffusivity=rates))

    def excess(noise: Noise) -> Tensor:
        """(field,): the log ratio of the variances at the shortest wave, by a fit to k²."""
        ends = validation.final_states(replace(perturbation, noise=noise), rows, 2)
        ratios = (total(spectrum(end, grid)[1].mean(0) for end in ends) / actual.sum(0)).log()
        return (ratios.nan_to_num(0, 0, 0) @ shortness / shortness.square().sum()).nan_to_num(0)

    with contextlib.suppress(BlowUp):
        now = excess(noise)
        if (needy := now > _TOLERATED).any():
            tried = _TRIED_DIFFUSIVITY * needy.to(now)
            rates = (tried * now / (now - excess(diffusing(tried)))).nan_to_num(0)
            return diffusing(rates.clamp(0, 1 / (4 * grid.ndim)))
    return noise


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
