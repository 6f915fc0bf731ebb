"""The forecast that nothing changes."""

from torch import Tensor

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.tensors import Tensors
from learn_lu.models.base import Model


class Persistence(Model):
    """∂θ/∂t = 0, which leaves all of the motion for the maps to learn."""

    def __init__(self, tensors: Tensors) -> None:
        super().__init__()
        self.tensors = tensors

    def forward(self, state: Tensor, grid: Grid, dt: float) -> Tensor:
        return state
