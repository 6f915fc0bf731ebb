"""Keep fields such as rain from turning negative."""

from collections.abc import Sequence

import torch
from torch import Tensor

from learn_lu.geometry.coast import Coast
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.maps import can_peek


def non_negative(
    state: Tensor, before: Tensor, channels: Sequence[int], densities: Sequence[int], grid: Grid
) -> Tensor:
    """Raise these `channels` to zero, in the members that were nowhere negative `before`.

    One of the `densities` is then scaled back to its total in each basin.
    """
    if can_peek(state) and all(state.detach()[:, c].amin() >= 0 for c in channels):
        return state
    grid, raised, count = grid.like(state), state.clamp(min=0), state.shape[1]
    if balanced := [channel for channel in channels if channel in densities]:
        coast = Coast.of(grid)
        wanted, found = coast.integrate(state), coast.integrate(raised)
        shares = torch.where(found > 0, wanted.clamp(min=0) / found.where(found > 0, 1), 1)
        raised = raised * coast.fill(shares).where(_among(balanced, count, grid), 1)
    bounded = (before * grid.wet).amin(grid.dims, keepdim=True) >= 0
    return raised.where(bounded & _among(channels, count, grid), state)


def _among(channels: Sequence[int], count: int, grid: Grid) -> Tensor:
    def build() -> Tensor:
        return grid.broadcast(grid.table([channel in channels for channel in range(count)]) > 0)

    return grid.cached((_among, tuple(channels), count), build)
