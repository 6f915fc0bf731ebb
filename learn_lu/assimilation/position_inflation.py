"""Multiplicative inflation of positions: move each member's features further from the mean's."""

import torch
from torch import Tensor

from learn_lu.geometry.folds import Folds
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.lie import lie_derivative
from learn_lu.geometry.pullback import Pullback
from learn_lu.geometry.volume import from_swept
from learn_lu.models.base import Model
from learn_lu.transport.misfit import Misfit

# Anomalies hold no noise of observation, so their maps need little smoothing.
_SMOOTHNESS = 0.1
# The members on which a map's reach is measured, and the least reach that is made up for.
_SAMPLE, _LEAST_REACH = 4, 1 / 3


def inflate_positions(
    ensemble: Tensor, share: float, model: Model, grid: Grid, folds: Folds
) -> Tensor:
    """Pull each member back by the map that best adds `share` of its anomaly to it.

    One map serves all fields, and reaches only part of the change in each. So a field is asked for
    more by as much as a trial falls short in it.
    """
    grid = grid.like(ensemble)
    schema, wanted = model.schema(grid), share * (ensemble - ensemble.mean(0)) * grid.wet

    def closest(state: Tensor, change: Tensor) -> Tensor:
        misfit = Misfit.of(state, state + change, schema, grid, _SMOOTHNESS)
        return misfit.basis.synthesise_vector(misfit.newton_step(misfit.at(misfit.no_waves())))

    few, asked = ensemble[:_SAMPLE], wanted[:_SAMPLE]
    got = lie_derivative(few, closest(few, asked), schema, grid)
    products = torch.stack([got, asked]).double() * asked
    along, whole = (schema.pool(grid.mean(x)).sum(0) for x in products)
    reach = (along / whole).nan_to_num(1).clamp(_LEAST_REACH, 1).to(ensemble)
    d = from_swept(closest(ensemble, wanted / grid.broadcast(reach)), grid)
    while True:
        moved = model.move(ensemble, grid, Pullback(d, grid, folds))
        if not folds.replan():
            return moved
