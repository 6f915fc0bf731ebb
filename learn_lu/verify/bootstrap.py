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
    from scipy.stats import norm, t  # Slow to import.

    starts = len(differences)
    if starts < 4:
        return None
    length = max(1, min(max(overlap, round(starts ** (1 / 3))), starts // 3))
    blocks = math.ceil(starts / length)
    firsts = torch.randint(starts, (2000, blocks, 1), generator=generator)
    chosen = (firsts + torch.arange(length)).flatten(1)[:, :starts] % starts
    shares = torch.zeros(len(chosen), starts, dtype=differences.dtype)
    shares.scatter_add_(1, chosen, torch.full_like(shares, 1 / starts))
    centre = differences.mean(0)
    means = torch.tensordot(shares, differences, 1) - centre
    # With few blocks the plain percentiles are too narrow, by as much as Student's t is wider.
    upper, count = (1 + level) / 2, starts / length
    widen = t.ppf(upper, count - 1) / norm.ppf(upper) * math.sqrt(count / (count - 1))
    return centre + widen * means.quantile(1 - upper, 0), centre + widen * means.quantile(upper, 0)
