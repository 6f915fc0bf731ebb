"""A map described by the volume that it sweeps through each face, instead of by where it leads.

x + d changes volumes at second order even if div d = 0, and a nearly uniform density feels that
long before other fields move. In terms of the swept volume w = d + ½ (d div d − d·∇d), the change
is div w alone: exactly so in 2-D, on the grid as well. A rotational w then moves no mass aside.
"""

from torch import Tensor

from learn_lu.geometry import matrices
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import level_by_level


def to_swept(d: Tensor, grid: Grid) -> Tensor:
    return d + _second_order(d, grid)


def from_swept(w: Tensor, grid: Grid) -> Tensor:
    """The displacement, with an error of fourth order in ∇w."""
    return w - _second_order(w - _second_order(w, grid), grid)


@level_by_level
def _second_order(d: Tensor, grid: Grid) -> Tensor:
    jacobian = grid.jacobian(d)
    return (matrices.trace(jacobian).unsqueeze(1) * d - matrices.apply(jacobian, d)) / 2
