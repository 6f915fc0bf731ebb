"""Semi-Lagrangian steps: ∂θ/∂t = −L_w θ is the pullback by the map to the departure points."""

from functools import cached_property

import torch
from torch import Tensor

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.maps import Map

# Below 1 no eigenvalue of I + ∇d reaches zero, and at this value none is under ½.
MOST_STRAIN = 0.5


class Departure(Map):
    """A map whose ∇d is capped cell by cell, so that it can be applied however rough it is.

    Where winds collide within a step, fields are still read at the departure point, but are
    stretched only as by a strain of MOST_STRAIN. A check for folds would refuse real winds.
    """

    @cached_property
    def jacobian(self) -> Tensor:
        jacobian = self.grid.jacobian(self.displacement)
        excess = jacobian.square().sum((1, 2), keepdim=True) / MOST_STRAIN**2
        return jacobian * (excess.clamp(min=1).rsqrt() * self.share_inside[:, None, None])

    @cached_property
    def nearness(self) -> Tensor:
        """Always interpolate. Path integrals damp less, but grow under a persistent flow."""
        return torch.zeros_like(self.offsets[:, :1])

    def compose(self, fields: Tensor, rank: int = 0) -> Tensor:
        return self.interpolate(fields, rank)

    @cached_property
    def share_inside(self) -> Tensor:
        """How much of each path lies within the open edges.

        An edge that fluid enters feeds itself, so any stretching there would compound for ever.
        """
        share = torch.ones_like(self.offsets[:, 0])
        for p, (axis, offset) in enumerate(
            zip(self.grid.axes, self.offsets.unbind(1), strict=True)
        ):
            cell = torch.arange(axis.size, device=offset.device).view(-1, *[1] * p)
            for end, room, reach in zip(
                axis.ends, (cell, cell.flip(0)), (-offset, offset), strict=True
            ):
                if end == "open":
                    beyond = (reach - room).clamp(min=0)
                    share = share * (1 - beyond / reach.clamp(min=1e-6))
        return share


def departure(travel: Tensor, grid: Grid) -> Departure:
    """Where each cell's fluid came from, by the midpoint rule, for `travel` = w Δt."""
    return Departure(-Map(-travel / 2, grid).interpolate(travel, rank=1), grid)


def strain_rate(velocity: Tensor, grid: Grid) -> Tensor:
    """The largest |∇w| of each member of (batch, axis, *space), with 0 for what is not finite."""
    squared = grid.jacobian(velocity.detach()).square().sum((1, 2))
    return squared.nan_to_num(0, 0, 0).flatten(1).amax(1).sqrt()
