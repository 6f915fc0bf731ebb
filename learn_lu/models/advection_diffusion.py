"""Advection by a given steady flow, with diffusion: the paper's example of a 0-form."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.geometry.curvilinear import Curvilinear
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.pullback import pull
from learn_lu.geometry.sphere import Sphere
from learn_lu.geometry.tensors import Tensors
from learn_lu.models.base import Model, count_steps, runge_kutta
from learn_lu.models.options import non_negative, positive_or_none
from learn_lu.models.trajectories import Departure, departure, strain_rate

# The midpoint rule then misplaces a parcel by 0.2% of its path.
STRAIN_PER_STEP = 0.1


class AdvectionDiffusion(Model):
    """∂θ/∂t + L_w θ = D ∇²θ, which for a scalar is ∂f/∂t + w·∇f = D ∇²f.

    Advection is semi-Lagrangian, between two half steps of diffusion, so the scheme is second
    order in time and stable at any step. Nothing diffuses through a wall or a coast, and what
    flows in at an open edge has the value of that edge.

    Args:
        tensors: The fields and their types; by default one scalar, `f`. Vectors diffuse component
            by component, which is refused on the sphere.
        velocity: w in length/time, x first; on the sphere, m/s east and north. Each component is
            a number or an array over the grid, and may be NaN on land.
        diffusivity: D in length²/time.
        step: The longest time step. By default it follows from the shear of `velocity`.
    """

    steps_levels_alone = True
    velocity: Tensor

    def __init__(
        self,
        tensors: Tensors | None = None,
        *,
        velocity: Any = (0, 0),
        diffusivity: float = 0.0,
        step: float | None = None,
    ) -> None:
        super().__init__()
        self.tensors = {"f": "scalar"} if tensors is None else tensors
        self.register_buffer("velocity", _stack_components(velocity))
        self.diffusivity = non_negative("diffusivity", diffusivity)
        self.step = positive_or_none("step", step)

    def forward(self, state: Tensor, grid: Grid, dt: float) -> Tensor:
        schema = self.schema(grid)
        has_slots = any(kind.rank for kind, _ in schema.split(state))
        if self.diffusivity and has_slots and (isinstance(grid, Sphere) or _is_curved(grid)):
            raise InputError(
                "On the sphere, advection_diffusion diffuses only scalars, densities and "
                "n-vectors. Set diffusivity=0, or leave out the fields that have components."
            )
        # At rest the number of components is moot, which lets the default serve 1-D and 3-D.
        if not self.velocity.any() and not self.velocity.requires_grad:
            return self._diffuse(state, grid, dt)
        velocity = self._velocity_on(grid)
        longest = self.step or STRAIN_PER_STEP / max(float(strain_rate(velocity, grid)), 1e-30)
        steps = count_steps(dt, longest)
        back = departure(velocity.to(state) * (dt / steps), grid).displacement
        map_ = Departure(back.expand(len(state), *back.shape[1:]), grid)
        for _ in range(steps):
            state = pull(self._diffuse(state, grid, dt / steps / 2), map_, schema)
            state = self._diffuse(state, grid, dt / steps / 2)
        return state

    def _velocity_on(self, grid: Grid) -> Tensor:
        """w as (1, axis, *space), left on its own device so that the checks stall no other."""
        velocity = self.velocity if self.velocity.ndim > 1 else grid.broadcast(self.velocity)
        sizes = zip(velocity.shape[1:], grid.shape, strict=True)
        if (len(velocity), velocity.ndim - 1) != (grid.ndim, grid.ndim) or any(
            size not in (1, wanted) for size, wanted in sizes
        ):
            raise InputError(
                f"Expected a `velocity` of shape {(grid.ndim,)} or {(grid.ndim, *grid.shape)}, "
                f"got {tuple(self.velocity.shape)}. Give one component an axis, x first."
            )
        velocity = torch.where(grid.like(velocity).wet > 0, velocity, 0)
        if not velocity.isfinite().all():
            raise InputError("`velocity` is NaN or infinite over water. Fill or mask those cells.")
        return grid.along_axes(velocity[None]) if isinstance(grid, Curvilinear) else velocity[None]

    def _diffuse(self, state: Tensor, grid: Grid, dt: float) -> Tensor:
        if not self.diffusivity:
            return state
        # The differences see |k| up to 1.37/Δx, and the steps are stable to D k² Δt = 2.5.
        longest = 1 / (self.diffusivity * sum(width**-2 for width in _narrowest(grid)))
        if dt > 1e6 * longest:
            raise InputError(
                f"A diffusivity of {self.diffusivity:g} needs {dt / longest:.1e} steps on this "
                "grid. Check that it is in length²/time, which is m²/s on the sphere."
            )

        def tendency(fields: Tensor) -> Tensor:
            return self.diffusivity * grid.divergence(grid.gradient(fields))

        return runge_kutta(tendency, state, dt, count_steps(dt, longest))


def _is_curved(grid: Grid) -> bool:
    return isinstance(grid, Curvilinear) and grid.metric.radius is not None


def _narrowest(grid: Grid) -> list[float]:
    if isinstance(grid, Curvilinear):
        return grid.metric.widths[:, grid.mask].min(1).tolist()
    if not isinstance(grid, Sphere):
        return grid.spacings
    highest = np.abs(grid.latitudes[~grid.on_pole]).max()
    return [grid.radius * grid.lon.spacing * math.cos(highest), grid.spacings[1]]


def _stack_components(velocity: Any) -> Tensor:
    try:
        parts = [
            part.double() if isinstance(part, Tensor) else torch.from_numpy(np.array(part, float))
            for part in velocity
        ]
        device = max(parts, key=Tensor.numel).device
        return torch.stack(torch.broadcast_tensors(*(part.to(device) for part in parts)))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            "`velocity` (model.velocity) must list one number or one array over the grid for each "
            f"axis, x first, as in [1.0, 0.5]: {error}"
        ) from error
