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
    if can_peek(state) and state.detach()[:, channels].min() >= 0:
        return state
    fields, coast = list(state.unbind(1)), Coast.of(grid)
    for channel in channels:
        raised = fields[channel].clamp(min=0)
        if channel in densities:
            wanted, found = coast.integrate(fields[channel]), coast.integrate(raised)
            raised = raised * coast.fill(wanted.clamp(min=0) / found.where(found > 0, 1))
        bounded = (before[:, channel] * grid.wet).amin(grid.dims, keepdim=True) >= 0
        fields[channel] = raised.where(bounded, fields[channel])
    return torch.stack(fields, 1)
