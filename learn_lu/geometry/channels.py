"""Pick and place channels, with no copy where none is needed and no wait for a GPU."""

from collections.abc import Sequence

import torch
from torch import Tensor

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers


def taken(values: Tensor, channels: Sequence[int], grid: Grid) -> Tensor:
    """values[:, channels]."""
    first = channels[0] if channels else 0
    if list(channels) == list(range(first, first + len(channels))):
        whole = len(channels) == values.shape[1]
        return values if whole else values.narrow(1, first, len(channels))
    return values.index_select(1, _index(channels, grid))


def placed(values: Tensor, channels: Sequence[int], count: int, grid: Grid) -> Tensor:
    """`count` channels, of which these hold the `values` and the others zero."""
    if list(channels) == list(range(count)):
        return values
    whole = values.new_zeros(len(values), count, *values.shape[2:])
    return whole.index_copy(1, _index(channels, grid), values)


def on_water(values: Tensor, layers: Layers) -> Tensor:
    """Zero on each level's land."""
    grid = layers.grid
    dry = grid.has_land or (grid.levels is not None and any(g.has_land for g in grid.levels.grids))
    return values * layers.wet if dry else values


def _index(channels: Sequence[int], grid: Grid) -> Tensor:
    key = _index, tuple(channels)
    return grid.cached(key, lambda: torch.tensor(channels, dtype=torch.long, device=grid.device))
