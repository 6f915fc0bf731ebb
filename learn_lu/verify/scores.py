"""Scores of ensembles (start, member, channel, *space) against truths (start, channel, *space).

Statistics come first, for each start, as area-weighted means. Roots and ratios are taken only
after averaging over starts, since the mean of a ratio is biased.
"""

import math

import torch
from torch import Tensor

STATISTICS = ("crps", "squared_error", "variance", "bias", "energy_score")
METRICS = ("crps", "rmse", "spread", "spread_skill", "bias", "energy_score")


def fair_crps(ensemble: Tensor, truth: Tensor) -> Tensor:
    """At each point: E|X − y| − ½ E|X − X′|, without pairing a member with itself.

    That makes it unbiased for any number of members. With one, it is the absolute error.
    """
    errors = ensemble - truth.unsqueeze(1)
    members = errors.shape[1]
    score = errors.abs().mean(1)
    if members == 1:
        return score
    if members <= 8:
        gaps = sum((errors[:, i:] - errors[:, :-i]).abs().sum(1) for i in range(1, members))
    else:
        ranks = torch.arange(1 - members, members, 2, dtype=errors.dtype, device=errors.device)
        gaps = errors.movedim(1, -1).contiguous().sort(-1).values @ ranks
    return score - gaps / (members * (members - 1))


def energy_score(ensemble: Tensor, truth: Tensor, weights: Tensor) -> Tensor:
    """The fair CRPS of whole fields, with the root mean square as distance: (start, channel).

    Unlike the CRPS, it sees whether errors have the right pattern in space.
    """
    members = ensemble.shape[1]
    errors = (ensemble - truth.unsqueeze(1)) * weights.sqrt()
    points = errors.flatten(3).transpose(1, 2).double()
    apart = torch.cdist(points, points).sum((2, 3)) / max(members * (members - 1), 1)
    return (points.norm(dim=3).mean(2) - apart / 2).to(truth.dtype)


def statistics(ensemble: Tensor, truth: Tensor, weights: Tensor) -> dict[str, Tensor]:
    """What can be averaged over starts, as (start, channel) in float64. `weights` sum to one."""
    ensemble, truth, weights = ensemble.double(), truth.double(), weights.double()
    mean = ensemble.mean(1)
    pointwise = {
        "crps": fair_crps(ensemble, truth),
        "squared_error": (mean - truth).square(),
        "variance": ensemble.var(1) if ensemble.shape[1] > 1 else torch.zeros_like(mean),
        "bias": mean - truth,
    }
    means = {name: values.flatten(2) @ weights.flatten() for name, values in pointwise.items()}
    return means | {"energy_score": energy_score(ensemble, truth, weights)}


def metrics(means: dict[str, Tensor], members: int) -> dict[str, Tensor]:
    """METRICS from statistics that were averaged over starts.

    The mean of M members misses by √((M + 1)/M) spreads, so that factor makes 1 the calibrated
    spread/skill. An ensemble with neither spread nor error counts as calibrated.
    """
    rmse, spread = means["squared_error"].sqrt(), means["variance"].sqrt()
    ratio = math.sqrt((members + 1) / members) * spread / rmse
    return {
        "crps": means["crps"],
        "rmse": rmse,
        "spread": spread,
        "spread_skill": torch.where((rmse == 0) & (spread == 0), 1, ratio),
        "bias": means["bias"],
        "energy_score": means["energy_score"],
    }
