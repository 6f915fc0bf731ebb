"""The mean daily cycle of sub-daily data."""

import numpy as np
import torch
from torch import Tensor

from learn_lu.fit.series import Series
from learn_lu.geometry.grid import Grid
from learn_lu.noise.noise import DAY

_FEWEST_DAYS = 5


def daily_means(series: Series, interval: float, grid: Grid) -> tuple[Tensor, Tensor] | None:
    """The mean at each time of day less the day's, and how far it stands out for each channel.

    The second is its variance over what chance would give. The first is (slot, channel, *space),
    with slots evenly spaced from midnight. None if the series has no dates, or too few days.
    """
    slots = round(DAY / interval)
    if series.clock is None or slots < 2 or abs(slots * interval - DAY) > 1:
        return None
    # Steps at 03:00, 09:00 and so on fall on the slots of a day divided twice as finely.
    fine = np.round(series.clock / interval * 2).astype(int) % (2 * slots)
    between = int(np.round(np.mean(fine % 2)))
    slot = fine // 2
    counts = np.bincount(slot, minlength=slots)
    if counts.min() < _FEWEST_DAYS:
        return None

    sample = series[[0]].double()
    sums, squares = sample.new_zeros(slots, *sample.shape[1:]), torch.zeros_like(sample[0])
    for rows, chunk in series.chunks():
        sums.index_add_(0, torch.as_tensor(slot[rows], device=sums.device), chunk.double())
        squares += chunk.double().square().sum(0)
    days = grid.broadcast(sums.new_tensor(counts)[:, None])
    means = sums / days
    scatter = grid.mean(squares - (sums * means).sum(0)).clamp(min=0) / (len(series) - slots)
    cycle = means - means.mean(0)
    signal = grid.mean((days * cycle.square()).sum(0)) / (slots - 1)
    if between:
        halves = (cycle + cycle.roll(1, 0)) / 2
        cycle = torch.stack([halves, cycle], 1).flatten(0, 1)
    return cycle, (signal / scatter).nan_to_num(0, posinf=1e30)


def daily_drift(increments: Series, interval: float, grid: Grid) -> Tensor | None:
    """The daily cycle of `increments` per time, if it is well above chance."""
    found = daily_means(increments, interval, grid)
    if found is None or found[1].mean() < 3:
        return None
    return found[0] / interval


def daily_cycle(changes: Series, interval: float, grid: Grid) -> Tensor | None:
    """The daily cycle of fields, from their `changes` over each interval.

    Changes are used because a trend or a gap leaks into them far less than into the fields.
    """
    found = daily_means(changes, interval, grid)
    if found is None:
        return None
    steps = found[0]
    stride = round(len(steps) * interval / DAY)
    cycle = steps.unflatten(0, (-1, stride)).cumsum(0)
    return (cycle - cycle.mean(0)).flatten(0, 1)
