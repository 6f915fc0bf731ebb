"""Fields carried by the winds or currents that are among them."""

import copy
import logging
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.geometry.curvilinear import Curvilinear
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.pullback import pull
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.sphere import Sphere
from learn_lu.geometry.tensors import DENSITY, NAMED_TYPES, SCALAR, Field, Schema, Tensors, join
from learn_lu.models.base import Model, count_steps
from learn_lu.models.options import non_negative, positive_or_none
from learn_lu.models.trajectories import MOST_STRAIN, Departure, departure, strain_rate
from learn_lu.units import StateUnits

log = logging.getLogger(__name__)
# More steps would only resolve draws, which real winds do not form.
MOST_STEPS = 8


class Advection(Model):
    """∂θ/∂t = −L_w θ for every field θ by its own type, with w = share × smoothed velocity.

    The velocity is part of the state and is carried too. As two scalars, each parcel keeps its
    components, which suits a plane or a region but has no meaning on a pole. As a `vector` it is
    steady unless smoothed, since L_u u = 0. There is no pressure and no Coriolis force.

    Steps are semi-Lagrangian and second order, with no CFL limit. Paths stop at coasts, and what
    flows in at an open edge has the value of that edge. A scalar stays within its range, and the
    top speed never grows. Densities do pile up where the flow converges or meets a coast, so
    pressure and temperature are best carried as scalars. A velocity that is not two scalars
    stretches itself, which is accurate while a step's path is within a cell or `smoothing`.
    Unsmoothed, it forms draws, where a density in an open box can grow without limit.

    Args:
        tensors: The fields and their types, the velocity among them.
        velocity: The names of its components, x first. On the sphere they point east and
            north. Without `units`, they are in the axes' length per time; m/s on the sphere.
        share: The part of the velocity at which features move.
        smoothing: The standard deviation of a Gaussian filter on w, as a length; metres on the
            sphere. About an eddy's size makes eddies drift with their surroundings, where the
            local velocity would wind them up. On a globe, a velocity that changes is smoothed over
            half a cell at least.
        step: The longest time step. By default each member takes up to eight, as its own shear
            asks, which costs one wait for the GPU in each call.
    """

    steps_levels_alone = True

    def __init__(
        self,
        tensors: Tensors,
        *,
        velocity: Sequence[str] = ("u", "v"),
        share: float = 1.0,
        smoothing: float = 0.0,
        step: float | None = None,
    ) -> None:
        super().__init__()
        self.tensors = tensors
        self.velocity = _component_names(velocity)
        self.share = non_negative("share", share)
        self.smoothing = non_negative("smoothing", smoothing)
        self.step = positive_or_none("step", step)
        #: What turns each component into the axes' length per time.
        self.scales = (1.0,) * len(self.velocity)
        names = Schema.parse(tensors, len(self.velocity)).names
        if missing := [name for name in self.velocity if name not in names]:
            raise InputError(
                f"Advection needs the velocity {missing} among the fields, which are {names}. "
                "Add it to them, or name its components, x first, in `velocity` (model.velocity)."
            )

    def in_units(self, units: StateUnits) -> Self:
        given = [units.fields.get(name) for name in self.velocity]
        if any(given) and None in (units.length, units.time):
            log.warning(
                "The velocity is in %s, but the %s have no units, so they are taken to be in %s.",
                next(filter(None, given)),
                *(("axes", "metres") if units.length is None else ("times", "seconds")),
            )
        model = copy.copy(self)
        model.scales = tuple(units.to_speed(name).scale for name in self.velocity)
        return model

    def forward(self, state: Tensor, grid: Grid, dt: float) -> Tensor:
        if len(self.velocity) != grid.ndim:
            raise InputError(
                f"The grid is {grid.ndim}-D, but `velocity` (model.velocity) is "
                f"{list(self.velocity)}. Name one component an axis, x first."
            )
        grid, schema = grid.like(state), self.schema(grid)
        schema.split(state)  # Names the channels if some are missing.
        turns = isinstance(grid, Curvilinear) and not grid.metric.is_aligned
        if turns and self.velocity not in [field.names for field in schema.fields]:
            raise InputError(
                f"On a curvilinear grid the velocity {list(self.velocity)} must be one field. Give "
                "its components one type in `tensors` (data.tensors), as in {'u,v': 'vector'}."
            )
        steering = self._steering(state, schema, grid)
        if self.step is None:
            counts = (strain_rate(steering, grid) * dt / MOST_STRAIN).ceil().clamp(1, MOST_STEPS)
            rounds = int(counts.max())
        else:
            rounds = count_steps(dt, self.step)
            counts = state.new_full((len(state),), rounds)
        counts = grid.broadcast(counts[:, None])

        carriers = Schema(tuple(f for f in schema.fields if set(f.names) & set(self.velocity)))
        for done in range(rounds):
            if done:
                steering = self._steering(state, schema, grid)
            half_back = Departure(steering * (-dt / 2 / counts), grid)
            halfway = self._carry(_channels(state, schema, carriers.names), half_back, carriers)
            travel = self._steering(halfway, carriers, grid) * (dt / counts)
            moved = self._carry(state, departure(travel, grid), schema)
            state = torch.where(counts > done, moved, state)
        return state

    def _carry(self, before: Tensor, map_: Departure, schema: Schema) -> Tensor:
        """The pullback, without the growth that would compound where winds collide."""
        grid, moved = map_.grid, pull(before, map_, schema)
        fields = []
        for field in schema.fields:
            new, old = (_channels(state, schema, field.names) for state in (moved, before))
            if field.kind == SCALAR:
                least = old.masked_fill(grid.wet == 0, torch.inf).amin(grid.dims, keepdim=True)
                most = old.masked_fill(grid.wet == 0, -torch.inf).amax(grid.dims, keepdim=True)
                new = new.clamp(least, most)
            elif field.names == self.velocity and self._is_steady(schema):
                # L_u u = 0. Its two terms cancel badly over long steps.
                new = old
            elif field.kind == DENSITY and any("open" in axis.ends for axis in grid.axes):
                new = _within_budget(new, old, map_)
            elif field.kind.rank and set(field.names) & set(self.velocity):
                most = (old * grid.wet).square().sum(1, keepdim=True).amax(grid.dims, keepdim=True)
                new = new * (new.square().sum(1, keepdim=True) / (most + 1e-18)).clamp(1).rsqrt()
            fields.append(new)
        bounded = join(fields)
        return torch.where(grid.wet > 0, bounded, before) if grid.has_land else bounded

    def _is_steady(self, schema: Schema) -> bool:
        return not self.smoothing and Field(self.velocity, NAMED_TYPES["vector"]) in schema.fields

    def _steering(self, state: Tensor, schema: Schema, grid: Grid) -> Tensor:
        velocity = _channels(state, schema, self.velocity)
        if any(scale != 1 for scale in self.scales):
            scales = grid.cached((Advection, self.scales), lambda: grid.table(self.scales))
            velocity = velocity * grid.broadcast(scales)
        width = self.smoothing
        if "pole" in grid.axes[-1].ends and not self._is_steady(schema):
            # A velocity that stretches itself is unstable on the narrow cells round a pole.
            width = max(width, grid.spacings[1] / 2)
        if width:
            velocity = _smooth_vector(velocity, grid, width)
        return self.share * grid.wet * velocity


def _channels(state: Tensor, schema: Schema, names: Sequence[str]) -> Tensor:
    return torch.stack([state[:, schema.names.index(name)] for name in names], 1)


def _within_budget(new: Tensor, old: Tensor, map_: Departure) -> Tensor:
    """What came from inside an open box cannot exceed what was there. Scale down gains until so."""
    grid, inside = map_.grid, map_.share_inside[:, None] == 1
    excess = grid.mean(new.abs() * inside - old.abs()).clamp(min=0)
    gains = (new.abs() - old.abs()).clamp(min=0) * inside
    cut = excess / torch.where(excess > 0, grid.mean(gains), 1)
    return new - new.sign() * gains * grid.broadcast(cut)


def _smooth_vector(vector: Tensor, grid: Grid, width: float) -> Tensor:
    if isinstance(grid, Curvilinear) and grid.metric.radius:
        return grid.along_axes(_smooth_in_space(grid.east_north(vector), grid, width))
    if isinstance(grid, Sphere):
        return _smooth_in_space(vector, grid, width)
    return basis_of(grid).smooth(vector, width)


def _smooth_in_space(vector: Tensor, grid: Grid, width: float) -> Tensor:
    # East and north turn from cell to cell, so it is the components in 3-D that are averaged.
    frame = grid.cached("east and north in 3-D", lambda: _frame(grid))
    smoothed = basis_of(grid).smooth((vector[:, :, None] * frame).sum(1), width)
    return (smoothed[:, None] * frame).sum(2)


def _frame(grid: Grid) -> Tensor:
    lon, lat = grid.coordinates
    east = torch.stack([-lon.sin(), lon.cos(), torch.zeros_like(lon)])
    north = torch.stack([-lat.sin() * lon.cos(), -lat.sin() * lon.sin(), lat.cos()])
    return torch.stack([east, north])


def _component_names(velocity: Sequence[str]) -> tuple[str, ...]:
    names = [n.strip() for n in velocity.split(",")] if isinstance(velocity, str) else velocity
    listed = isinstance(names, Sequence) and all(isinstance(name, str) for name in names)
    if not listed or not 0 < len(set(names)) == len(names):
        raise InputError(
            "`velocity` (model.velocity) must name a different field for each axis, as in [u, v]; "
            f"got {velocity!r}. For a velocity given as numbers, use advection_diffusion."
        )
    return tuple(names)
