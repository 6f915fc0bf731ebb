"""Standard states of thermal shallow water, each (h, Θ, u, v) × (y, x) on a square box."""

import math

import torch
from torch import Tensor

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.spectral import basis_of

GRAVITY = 9.80616
CORIOLIS = 6.147e-5
VORTEX_BOX = 5e6
BALANCE_BOX = 2 * math.pi * 6_371_120


def jets(grid: Grid, *, coriolis: float = 6.0) -> Tensor:
    """Four unstable zonal jets near geostrophic balance, on a box of side 2π."""
    y = grid.coordinates[1]
    psi = 0.8 * (torch.cos(2 * y) ** 3 / 3 - torch.cos(2 * y))
    h, theta = 1 - 0.7 * coriolis * psi / 9, 9 - 0.6 * coriolis * psi
    return torch.stack([h, theta, 1.6 * torch.sin(2 * y) ** 3, torch.zeros_like(y)])


def double_vortex(grid: Grid, *, coriolis: float = CORIOLIS) -> Tensor:
    """Two geostrophic vortices that merge under a warm patch, in SI units, on VORTEX_BOX."""
    side = grid.axes[0].length
    sigma, place = 3 * side / 40, grid.coordinates
    h = torch.full_like(place[0], 750 + 75 * 4 * math.pi * (sigma / side) ** 2)
    slope = torch.zeros_like(place)
    for centre in (0.4, 0.6):
        phase = math.pi * (place / side - centre)
        distance = side / (math.pi * sigma) * phase.sin()
        bump = 75 * torch.exp(-distance.square().sum(0) / 2)
        h, slope = h - bump, slope + bump * distance * phase.cos() / sigma
    patch = torch.exp(-(place - side / 2).square().sum(0) / (side / 6) ** 2)
    v, minus_u = GRAVITY / coriolis * slope
    return torch.stack([h, GRAVITY * (1 + 0.05 * patch), -minus_u, v])


def thermogeostrophic_balance(grid: Grid, *, coriolis: float = CORIOLIS) -> Tensor:
    """An exactly steady zonal flow, in SI units, on BALANCE_BOX."""
    radius, depth, speed = grid.axes[1].length / (2 * math.pi), 5960.0, 20.0
    angle = grid.coordinates[1] / radius
    h = depth - speed * radius * coriolis / GRAVITY * angle.sin()
    theta = GRAVITY * (1 + 0.05 * (depth / h) ** 2)
    return torch.stack([h, theta, speed * angle.cos(), torch.zeros_like(h)])


def stirred(state: Tensor, grid: Grid, share: float, generator: torch.Generator) -> Tensor:
    """Add large random eddies, with `share` of the largest speed, to start an instability."""
    basis = basis_of(grid)
    waves = torch.randn(1, 2, *basis.shape, generator=generator, dtype=state.dtype).to(state.device)
    waves[:, 0] = 0
    turns = basis.wavenumber * grid.axes[0].length / (2 * math.pi)
    eddies = basis.synthesise_vector(waves * ((turns > 0) & (turns < 6.5)))[0]
    speed = share * state[2:].abs().max() / eddies.square().mean().sqrt()
    return torch.cat([state[:2], state[2:] + speed * eddies])


INITIAL_STATES = {
    "jets": jets,
    "double_vortex": double_vortex,
    "thermogeostrophic_balance": thermogeostrophic_balance,
}
