"""How sure a difference between two methods is."""

import math

import torch
from torch import Tensor


def block_interval(
    differences: Tensor, overlap: int, generator: torch.Generator, *, level: float = 0.95
) -> tuple[Tensor, Tensor] | None:
    """Bounds on the mean of `differences` (start, ...), or None with too few starts to tell.

    Forecasts from neighbouring starts share their weather, so whole blocks of starts are resampled,
    round a circle. A block spans the `overlap` starts that one forecast covers, or n^⅓ if longer,
    but never more than a third of the record.
    """
    starts = len(differences)
    if starts < max(4, 2 * overlap):
        return None
    length = max(1, min(max(overlap, round(starts ** (1 / 3))), starts // 3))
    blocks = math.ceil(starts / length)
    firsts = torch.randint(starts, (2000, blocks, 1), generator=generator)
    chosen = (firsts + torch.arange(length)).flatten(1)[:, :starts] % starts
    shares = torch.zeros(len(chosen), starts, dtype=differences.dtype)
    shares.scatter_add_(1, chosen, torch.full_like(shares, 1 / starts))
    centre = differences.mean(0)
    means = torch.tensordot(shares, differences, 1) - centre
    upper = (1 + level) / 2
    widen = _widening(upper, starts / length, length, max(overlap, 1))
    return centre + widen * means.quantile(1 - upper, 0), centre + widen * means.quantile(upper, 0)


def _widening(quantile: float, blocks: float, length: int, overlap: int) -> float:
    """By how much the plain percentiles are too narrow.

    Few blocks call for Student's t. And the cuts between blocks lose a part of the covariance of
    overlapping forecasts, which falls linearly with the distance between their starts.
    """
    from scipy.stats import norm, t  # Slow to import.

    few = t.ppf(quantile, blocks - 1) / norm.ppf(quantile) * math.sqrt(blocks / (blocks - 1))
    lags = map(abs, range(1 - overlap, overlap))
    kept = sum((1 - lag / overlap) * max(1 - lag / length, 0) for lag in lags) / overlap
    return few / math.sqrt(kept)
