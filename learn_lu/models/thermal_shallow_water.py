"""Thermal shallow water on the periodic plane or in a channel."""

from functools import partial
from typing import Self

import torch
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.tensors import DENSITY, Schema
from learn_lu.kernels import backend, gpu, shallow_water
from learn_lu.kernels.fusion import fused
from learn_lu.kernels.stencil import HALO
from learn_lu.models.base import STAGE_WEIGHTS, Model, Operation, count_steps
from learn_lu.models.initial_states import jets
from learn_lu.units import StateUnits

_CONSERVED = Schema.all_of(DENSITY, ["mass", "energy", "momentum_x", "momentum_y"])
_CROSS = [(0, 0)] + [shift for o in (-2, -1, 1, 2) for shift in ((o, 0), (0, o))]


class ThermalShallowWater(Model):
    """Depth h, buoyancy Θ and velocity u = (u, v):

        ∂h/∂t = −∇·(h u)
        ∂Θ/∂t = −u·∇Θ − κ (hΘ − h₀Θ₀)
        ∂u/∂t = −u·∇u − f ẑ × u − ∇(hΘ) + ½ h ∇Θ

    with fourth-order centred differences and third-order Runge–Kutta steps. Walls are free-slip.

    Args:
        coriolis: f.
        kappa: κ, the paper's thermal forcing, towards `pressure`.
        pressure: h₀Θ₀.
        relaxation: The rate at which every variable relaxes to the zonal jets.
        damping: A speed c. Every variable gets −(c/Δx) δ⁴ along each axis, which is third order.
        step: The longest time step. By default it follows from the fastest wave in the state,
            which costs one wait for the GPU in each call.
    """

    steps_levels_alone = True

    def __init__(
        self,
        *,
        coriolis: float = 6.0,
        kappa: float = 0.0,
        pressure: float = 9.0,
        relaxation: float = 0.0,
        damping: float = 0.03,
        step: float | None = None,
    ) -> None:
        super().__init__()
        self.tensors = {"h": "density", "theta": "n_vector", "u": "scalar", "v": "scalar"}
        self.coriolis, self.kappa, self.pressure = coriolis, kappa, pressure
        self.relaxation, self.damping, self.step = relaxation, damping, step

    def in_units(self, units: StateUnits) -> Self:
        for name in ("u", "v"):
            if units.length and units.time and units.to_speed(name).changes:
                raise InputError(
                    f"Thermal shallow water needs one system of units, but {name!r} is in "
                    f"{units.fields[name]!r}, the axes in {units.length!r} and time in "
                    f"{units.time!r}. Convert the axes or the fields."
                )
        return self

    def forward(self, state: Tensor, grid: Grid, dt: float) -> Tensor:
        grid = grid.like(state)
        _check_grid(grid)
        if state.shape[1:] != (4, *grid.shape):
            raise InputError(
                f"Expected a state of shape (batch, 4, {grid.shape[0]}, {grid.shape[1]}), "
                f"got {tuple(state.shape)}."
            )
        steps = count_steps(dt, _stable_step(state, grid) if self.step is None else self.step)
        stages = self.stages(grid, dt / steps)
        if not (gpu.serves(state) or backend.runs_natively(state)):
            return _advance(stages, grid, state, steps)
        key = (shallow_water.Steps, dt / steps, self._physics)
        return grid.cached(key, lambda: _native_steps(stages, grid))(state, steps)

    def stages(self, grid: Grid, dt: float) -> list[dict]:
        """The keyword arguments of `stage` for the three stages of one step."""
        _check_grid(grid)
        physics = self._physics

        def build() -> list[dict]:
            target = jets(grid, coriolis=self.coriolis)[..., :1].contiguous()
            per_length = [1 / spacing for spacing in grid.spacings]
            # As a tensor, new values need no new compilation.
            constants = [grid.table([w, dt, *per_length, *physics]) for w in STAGE_WEIGHTS]
            return [{"constants": c, "target": target} for c in constants]

        return grid.cached((ThermalShallowWater, dt, physics), build)

    def invariants(self, state: Tensor, grid: Grid) -> dict[str, Tensor]:
        return dict(zip(_CONSERVED.names, _to_conserved(state).unbind(1), strict=True))

    def move(self, state: Tensor, grid: Grid, operation: Operation) -> Tensor:
        """Move h, E = ½(h|u|² + h²Θ) and hu as densities.

        In the continuum that is the same as moving each field by its type. On the grid it keeps
        all four totals to round-off.
        """
        # A pullback and a remainder have kernels for these variables.
        if fused_operation := getattr(operation, "fused", None):
            return fused_operation("shallow_water", state, _move_conserved)
        return _move_conserved(state, operation)

    @property
    def _physics(self) -> tuple[float, ...]:
        return self.coriolis, self.kappa, self.pressure, self.relaxation, self.damping


def _advance(stages: list[dict], grid: Grid, state: Tensor, steps: int) -> Tensor:
    for _ in range(steps):
        start = state
        for options in stages:
            later = stage(_pad(state, grid), start, **options)
            if grid.closed:
                _balance_walls(later, state, grid, options["constants"])
            state = later
    return state


def _native_steps(stages: list[dict], grid: Grid) -> shallow_water.Steps:
    constants = torch.stack([options["constants"] for options in stages])
    share = torch.ones_like(grid.wet)
    for dim, row, excess in _rows_beside_walls(grid):
        share.select(dim, row).add_(excess)
    coriolis, reference = constants[0, 4] * share, partial(_advance, stages, grid)
    return shallow_water.Steps(constants, stages[0]["target"], coriolis, grid.periodic, reference)


@fused
def stage(padded: Tensor, start: Tensor, *, constants: Tensor, target: Tensor) -> Tensor:
    """One Runge–Kutta stage, on slices of the padded state so that it fuses into one loop."""
    weight, dt, per_x, per_y, f, kappa, pressure, relaxation, damping = constants.unbind()
    near = {(i, j): _shifted(padded, i, j).unbind(1) for i, j in _CROSS}
    h, theta, u, v = near[0, 0]

    def slopes(*factors: int) -> tuple[Tensor, Tensor]:
        def at(i: int, j: int) -> Tensor:
            first, *rest = (near[i, j][c] for c in factors)
            return first * rest[0] if rest else first

        along_x = (8 * (at(1, 0) - at(-1, 0)) - (at(2, 0) - at(-2, 0))) * (per_x / 12)
        along_y = (8 * (at(0, 1) - at(0, -1)) - (at(0, 2) - at(0, -2))) * (per_y / 12)
        return along_x, along_y

    (t_x, t_y), (u_x, u_y), (v_x, v_y), (p_x, p_y) = slopes(1), slopes(2), slopes(3), slopes(0, 1)
    dynamics = [
        -slopes(0, 2)[0] - slopes(0, 3)[1],
        -u * t_x - v * t_y - kappa * (h * theta - pressure),
        -u * u_x - v * u_y + f * v - p_x + h * t_x * 0.5,
        -u * v_x - v * v_y - f * u - p_y + h * t_y * 0.5,
    ]
    fields = []
    for c, (tendency, old) in enumerate(zip(dynamics, start.unbind(1), strict=True)):
        q = {shift: values[c] for shift, values in near.items()}
        rough_x = q[2, 0] + q[-2, 0] - 4 * (q[1, 0] + q[-1, 0]) + 6 * q[0, 0]
        rough_y = q[0, 2] + q[0, -2] - 4 * (q[0, 1] + q[0, -1]) + 6 * q[0, 0]
        forcing = relaxation * (target[c] - q[0, 0]) - damping * (per_x * rough_x + per_y * rough_y)
        fields.append(old + weight * (q[0, 0] - old + dt * (tendency + forcing)))
    return torch.stack(fields, 1)


def _shifted(padded: Tensor, i: int = 0, j: int = 0) -> Tensor:
    ny, nx = padded.shape[-2:]
    return padded[..., HALO + j : ny - HALO + j, HALO + i : nx - HALO + i]


def _pad(state: Tensor, grid: Grid) -> Tensor:
    if not grid.closed:
        return grid.pad(state)
    parts = (state[:, :2], None), (state[:, 2:3], 0), (state[:, 3:], 1)
    return torch.cat([grid.pad(part, odd=odd) for part, odd in parts], 1)


def _balance_walls(later: Tensor, state: Tensor, grid: Grid, constants: Tensor) -> None:
    """Scale a stage's Coriolis force beside each wall, in place."""
    weight, dt, _, _, f, *_ = constants.unbind()
    turn = weight * dt * f
    for dim, row, excess in _rows_beside_walls(grid):
        old, new = state.select(dim, row), later.select(dim, row)
        new[:, 2:] += excess * turn * torch.stack([old[:, 3], -old[:, 2]], 1)


def _rows_beside_walls(grid: Grid) -> list[tuple[int, int, float]]:
    """Each such row's dimension and index, and the share by which f is raised there.

    A current along a wall tilts the surface, and the mirror puts a kink in it. The differences
    then see 7/12 and 13/12 of the slope in the first two rows, so f must match to balance it.
    """
    rows = ((0, -5 / 12), (1, 1 / 12), (-2, 1 / 12), (-1, -5 / 12))
    return [(-1 - p, *row) for p, axis in enumerate(grid.axes) if not axis.periodic for row in rows]


def _check_grid(grid: Grid) -> None:
    if not grid.is_plain_box:
        raise InputError(
            "Thermal shallow water runs on an even plane with no land, periodic or between walls. "
            "Pass periodic=('x', 'y') or periodic=('x',), or choose another model."
        )


def _stable_step(state: Tensor, grid: Grid) -> float:
    if backend.runs_natively(state):
        speeds = shallow_water.fastest_wave(state)
    else:
        h, theta, u, v = state.detach().unbind(1)
        speeds = ((h * theta).abs().sqrt() + torch.hypot(u, v)).nan_to_num(0, 0, 0)
    return 0.7 * min(grid.spacings) / max(float(speeds.max()), 1e-30)


def _move_conserved(state: Tensor, operation: Operation) -> Tensor:
    conserved = shallow_water.converted(_to_conserved, state, back=False)
    return shallow_water.converted(_from_conserved, operation(conserved, _CONSERVED), back=True)


def _to_conserved(state: Tensor) -> Tensor:
    if state.shape[1] == 4 and gpu.serves(state):
        return gpu.run("conserved", _densities_of, [state], False)
    return _densities_of(state)


def _from_conserved(conserved: Tensor) -> Tensor:
    if conserved.shape[1] == 4 and gpu.serves(conserved):
        return gpu.run("conserved", _state_of, [conserved], True)
    return _state_of(conserved)


def _densities_of(state: Tensor) -> Tensor:
    h, theta, u, v = state.unbind(1)
    return torch.stack([h, h * (u * u + v * v + h * theta) / 2, h * u, h * v], 1)


def _state_of(conserved: Tensor) -> Tensor:
    h, energy, along_x, along_y = conserved.unbind(1)
    u, v = along_x / h, along_y / h
    return torch.stack([h, (2 * energy / h - u * u - v * v) / h, u, v], 1)
