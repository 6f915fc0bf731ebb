"""What a deterministic model offers, and the Runge–Kutta steps that ours share."""

import math
from collections.abc import Callable
from typing import Self

from torch import Tensor, nn

from learn_lu.errors import InputError
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.tensors import DENSITY, Schema, Tensors
from learn_lu.units import StateUnits

Operation = Callable[[Tensor, Schema], Tensor]
# Shu and Osher's third-order scheme, as x ← x₀ + weight (x − x₀ + dt f(x)).
STAGE_WEIGHTS = (1.0, 1 / 4, 2 / 3)


class Model(nn.Module):
    """Deterministic dynamics. A subclass sets `tensors` and writes `forward`.

    States are (batch, channel, *space), with the channels in the order of `tensors`. If the grid
    has `levels`, a field on them has a channel for each, at `grid.levels.channels(name)`. `move`
    and `invariants` are always given one level at a time.
    """

    #: Each field's tensor type, as in `{"h": "density", ("u", "v"): "vector"}`.
    tensors: Tensors
    #: False has training take the identity for the model in the backward pass.
    differentiable: bool = True
    #: True gives `forward` one level at a time, with the surface fields, on that level's own grid.
    steps_levels_alone: bool = False

    def forward(self, state: Tensor, grid: Grid, dt: float) -> Tensor:
        """The state `dt` later."""
        raise NotImplementedError(f"{type(self).__name__} needs a method forward(state, grid, dt).")

    def in_units(self, units: StateUnits) -> Self:
        """This model for data in these units. Override it to convert them, or to refuse them."""
        return self

    def schema(self, grid: Grid) -> Schema:
        return Schema.parse(self.tensors, grid.ndim)

    def invariants(self, state: Tensor, grid: Grid) -> dict[str, Tensor]:
        """The densities (batch, *space) whose totals `move` keeps to round-off."""
        schema = self.schema(grid)
        return {
            field.names[0]: state[:, schema.names.index(field.names[0])]
            for field in schema.fields
            if field.kind == DENSITY
        }

    def move(self, state: Tensor, grid: Grid, operation: Operation) -> Tensor:
        """Apply a pullback. Override this to move other variables than those of the state."""
        return operation(state, self.schema(grid))


def count_steps(dt: float, longest: float) -> int:
    """The fewest equal steps, none longer than `longest`, that make up `dt`."""
    if not longest > 0 or dt / longest > 1e7:
        raise InputError(
            f"The model's step is {longest:g} and the interval {dt:g}. Set a positive step "
            "(model.step) in the units of the interval, which are seconds for dates."
        )
    return max(1, math.ceil(dt / longest - 1e-6))


def runge_kutta(
    tendency: Callable[[Tensor], Tensor], state: Tensor, dt: float | Tensor, steps: int
) -> Tensor:
    """Advance dx/dt = tendency(x) by `dt` in `steps` third-order steps."""
    for _ in range(steps):
        start = state
        for weight in STAGE_WEIGHTS:
            state = start + weight * (state - start + dt / steps * tendency(state))
    return state
