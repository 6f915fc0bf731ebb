"""Runge–Kutta steps of thermal shallow water, one launch a stage. The model's `stage` defines it.

The terms along x and along y have one form, in the velocity `n` along that axis and the velocity
`t` across it. The adjoint gathers as the stage does, so it needs no atomics.

    state      (batch, 4, y, x): h, Θ, u and v
    constants  (stage, 9), as `stage` unpacks them
    target     (4, y, 1): what the fields relax to
    coriolis   (y, x)
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from learn_lu.kernels.cuda.cells import launch, neighbours, place, slope


@triton.jit
def _fields(state: tl.tensor, at: tl.tensor, cells: tl.tensor) -> Any:
    h = state + at
    return tl.load(h), tl.load(h + cells), tl.load(h + 2 * cells), tl.load(h + 3 * cells)


@triton.jit
def _around(
    state: tl.tensor, at: tl.tensor, sign: tl.tensor, cells: tl.tensor, AXIS: tl.constexpr
) -> Any:
    """h, Θ, n and t at the neighbours along an axis."""
    q = _fields(state, at, cells)
    return q[0], q[1], q[2 + AXIS] * sign, q[3 - AXIS]


@triton.jit
def _rough(values: tl.tensor, own: tl.tensor) -> tl.tensor:
    """The fourth difference, which is its own transpose."""
    tap = tl.arange(0, 4)[:, None]
    return tl.sum((values - own[None, :]) * tl.where(tap % 3 == 0, 1, -4), 0)


@triton.jit
def _terms(own: tl.tuple, around: tl.tuple, damping: tl.tensor) -> Any:
    """What one axis adds to the tendencies of h, Θ, n and t, for cells of unit width."""
    h, theta, n, t = own
    hs, thetas, ns, ts = around
    # With the cell's own value taken off, a large mean adds no rounding.
    theta_slope = slope(thetas - theta[None, :])
    pressure_slope = slope(hs * thetas - (h * theta)[None, :])
    return (
        -slope(hs * ns) - damping * _rough(hs, h),
        -n * theta_slope - damping * _rough(thetas, theta),
        -n * slope(ns) - pressure_slope + 0.5 * h * theta_slope - damping * _rough(ns, n),
        -n * slope(ts) - damping * _rough(ts, t),
    )


@triton.jit
def _adjoint_terms(
    own: tl.tuple, around: tl.tuple, grad: tl.tuple, grads: tl.tuple, damping: tl.tensor
) -> Any:
    """The transpose of the derivative of `_terms`, applied to `grad`."""
    h, theta, n, _t = own
    hs, thetas, ns, ts = around
    g_h, g_theta, g_n, g_t = grad
    gs_h, gs_theta, gs_n, gs_t = grads
    of_flux, of_pressure = slope(gs_h), slope(gs_n)
    theta_slope = slope(thetas - theta[None, :])
    advected = g_theta * theta_slope + g_n * slope(ns) + g_t * slope(ts)
    of_theta = h * of_pressure + slope(ns * gs_theta - 0.5 * hs * gs_n)
    return (
        n * of_flux + theta * of_pressure + 0.5 * g_n * theta_slope - damping * _rough(gs_h, g_h),
        of_theta - damping * _rough(gs_theta, g_theta),
        h * of_flux - advected + slope(ns * gs_n) - damping * _rough(gs_n, g_n),
        slope(ns * gs_t) - damping * _rough(gs_t, g_t),
    )


@triton.jit(do_not_specialize=["stage"])
def stage_kernel(
    state: tl.tensor,
    start: tl.tensor,
    constants: tl.tensor,
    target: tl.tensor,
    coriolis: tl.tensor,
    out: tl.tensor,
    stage: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    PERIODIC_X: tl.constexpr,
    PERIODIC_Y: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    cells = ny * nx
    member, cell, live = place(cells, BLOCK)
    at_x, sign_x, at_y, sign_y = neighbours(cell, ny, nx, PERIODIC_X, PERIODIC_Y)
    weight, dt, per_x, per_y = _fields(constants, 9 * stage, 1)
    kappa, pressure, relaxation, damping = _fields(constants, 9 * stage + 5, 1)
    first = member * 4 * cells
    h, theta, u, v = _fields(state + first, cell, cells)
    x = _terms((h, theta, u, v), _around(state + first, at_x, sign_x, cells, 0), damping)
    y = _terms((h, theta, v, u), _around(state + first, at_y, sign_y, cells, 1), damping)
    f = tl.load(coriolis + cell)
    rates = (
        per_x * x[0] + per_y * y[0],
        per_x * x[1] + per_y * y[1] - kappa * (h * theta - pressure),
        per_x * x[2] + per_y * y[3] + f * v,
        per_x * x[3] + per_y * y[2] - f * u,
    )
    own = h, theta, u, v
    for c in tl.static_range(4):
        at = first + c * cells + cell
        old = tl.load(start + at)
        rate = rates[c] + relaxation * (tl.load(target + c * ny + cell // nx) - own[c])
        tl.store(out + at, old + weight * (own[c] - old + dt * rate), live)


@triton.jit(do_not_specialize=["stage"])
def adjoint_kernel(
    state: tl.tensor,
    grad: tl.tensor,
    constants: tl.tensor,
    coriolis: tl.tensor,
    so_far: tl.tensor,
    of_start: tl.tensor,
    out: tl.tensor,
    stage: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    PERIODIC_X: tl.constexpr,
    PERIODIC_Y: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`of_start` is the gradient of the step's start, from this stage and `so_far` later ones."""
    cells = ny * nx
    member, cell, live = place(cells, BLOCK)
    at_x, sign_x, at_y, sign_y = neighbours(cell, ny, nx, PERIODIC_X, PERIODIC_Y)
    weight, dt, per_x, per_y = _fields(constants, 9 * stage, 1)
    kappa, _pressure, relaxation, damping = _fields(constants, 9 * stage + 5, 1)
    first = member * 4 * cells
    state += first
    grad += first
    h, theta, u, v = _fields(state, cell, cells)
    g = _fields(grad, cell, cells)
    around, grads = _around(state, at_x, sign_x, cells, 0), _around(grad, at_x, sign_x, cells, 0)
    x = _adjoint_terms((h, theta, u, v), around, g, grads, damping)
    around, grads = _around(state, at_y, sign_y, cells, 1), _around(grad, at_y, sign_y, cells, 1)
    y = _adjoint_terms((h, theta, v, u), around, (g[0], g[1], g[3], g[2]), grads, damping)
    f = tl.load(coriolis + cell)
    rates = (
        per_x * x[0] + per_y * y[0] - kappa * theta * g[1],
        per_x * x[1] + per_y * y[1] - kappa * h * g[1],
        per_x * x[2] + per_y * y[3] - f * g[3],
        per_x * x[3] + per_y * y[2] + f * g[2],
    )
    stages = stage + tl.zeros_like(cell)
    for c in tl.static_range(4):
        at = first + c * cells + cell
        total = tl.load(so_far + at, live & (stages < 2), 0.0) + (1 - weight) * g[c]
        tl.store(of_start + at, total, live)
        of_state = weight * (g[c] + dt * (rates[c] - relaxation * g[c]))
        tl.store(out + at, tl.where(stages == 0, of_state + total, of_state), live)


def forward(state: Tensor, steps: int, *tables: Any) -> Tensor:
    state = state.contiguous()
    for _ in range(steps):
        start = state
        for stage in range(3):
            state = _stage(state, start, stage, *tables)
    return state


def backward(
    grad: Tensor,
    state: Tensor,
    steps: int,
    constants: Tensor,
    target: Tensor,
    coriolis: Tensor,
    periodic: Sequence[bool],
) -> tuple[Tensor]:
    """The stages are computed again, so the forward pass keeps none of them."""
    states = [state.contiguous()]
    for done in range(3 * steps - 1):
        start, stage = states[done - done % 3], done % 3
        states.append(_stage(states[-1], start, stage, constants, target, coriolis, periodic))
    so_far, of_start = torch.empty_like(grad), torch.empty_like(grad)
    while states:
        state, out = states.pop(), torch.empty_like(grad)
        tensors = grad, constants, coriolis, so_far, of_start, out
        _launch(adjoint_kernel, state, tensors, len(states) % 3, periodic)
        grad, so_far, of_start = out, of_start, so_far
    return (grad,)


def _stage(
    state: Tensor,
    start: Tensor,
    stage: int,
    constants: Tensor,
    target: Tensor,
    coriolis: Tensor,
    periodic: Sequence[bool],
) -> Tensor:
    out = torch.empty_like(state)
    _launch(stage_kernel, state, (start, constants, target, coriolis, out), stage, periodic)
    return out


def _launch(
    kernel: Any, state: Tensor, tensors: Sequence[Tensor], stage: int, periodic: Sequence[bool]
) -> None:
    batch, _, ny, nx = state.shape
    fixed = {"PERIODIC_X": periodic[0], "PERIODIC_Y": periodic[1]}
    launch(kernel, batch, ny * nx, state, *tensors, stage, ny, nx, **fixed)
