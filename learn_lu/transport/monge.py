"""Brenier's map, from the Monge–Ampère equation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.geometry import matrices
from learn_lu.geometry.curvilinear import Curvilinear
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.maps import Map
from learn_lu.geometry.pullback import pull
from learn_lu.geometry.solvers import conjugate_gradients
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.tensors import DENSITY, Schema
from learn_lu.transport.base import (
    Estimate,
    Estimator,
    assess,
    check_limits,
    find_density,
    match_mass,
)

_ONE_DENSITY = Schema.all_of(DENSITY, ["density"])


@dataclass(frozen=True)
class Monge(Estimator):
    """Solve det(I + ∇²ψ) forecast(x + ∇ψ) = truth for d = ∇ψ, by damped Newton steps.

    Each step solves div(T*forecast F⁻¹ δ) = truth − T*forecast for a gradient δ, by conjugate
    gradients on its Fourier coefficients, at O(N log N) an iteration.

    Args:
        field: The density to match; by default the first.
        tolerance: How far the flux that is still missing must fall.
        iterations: The most Newton steps.
    """

    field: str | None = None
    tolerance: float = 1e-3
    iterations: int = 40

    def __post_init__(self) -> None:
        check_limits(self.tolerance, self.iterations)

    def check(self, schema: Schema, grid: Grid) -> None:
        if isinstance(grid, Curvilinear):
            raise InputError(
                "`monge` solves by FFT and cannot take a curvilinear or uneven grid. Use `tensor`."
            )
        find_density("monge", self.field, schema, grid)
        if grid.has_land:
            raise InputError("`monge` solves by FFT and cannot take land. Use `tensor` or `pot`.")

    def __call__(
        self,
        forecast: Tensor,
        truth: Tensor,
        schema: Schema,
        grid: Grid,
        observed: Tensor | None = None,
    ) -> Estimate:
        self.check(schema, grid)
        grid = grid.like(forecast)
        channel = find_density("monge", self.field, schema, grid)
        name, target = schema.names[channel.start], truth[:, channel]
        source, rescaled = match_mass("monge", name, forecast[:, channel], target, grid)
        unit = grid.broadcast(grid.mean(target))
        d, converged = self._solve(source / unit, target / unit, grid)
        map_ = Map(d, grid)
        return assess(
            map_, forecast, truth, schema, converged, observed, fitted=channel, rescaled=rescaled
        )

    def _solve(self, source: Tensor, target: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        basis = basis_of(grid)
        # The differences cannot see the shortest waves, so no displacement can mend them.
        seen = basis.resolved > 0.3 * basis.wavenumber
        inverse_laplacian = -seen.to(source.dtype) / basis.resolved.where(seen, 1).square()
        gradients = torch.stack([seen] + [torch.zeros_like(seen)] * (grid.ndim - 1)).to(
            source.dtype
        )

        def missing_flux(misfit: Tensor) -> Tensor:
            potential = basis.synthesise(inverse_laplacian * basis.analyse(misfit[:, 0]))
            return gradients * basis.analyse_vector(grid.gradient(potential))

        def newton_step(mobility: Tensor, flux: Tensor) -> Tensor:
            def operator(c: Tensor) -> Tensor:
                carried = matrices.apply(mobility, basis.synthesise_vector(c))
                return gradients * basis.analyse_vector(carried)

            solution, _ = conjugate_gradients(operator, flux, tolerance=0.02, iterations=50)
            return basis.synthesise_vector(solution)

        flux = missing_flux(target - source)
        size = flux.flatten(1).norm(dim=1)
        goal = (self.tolerance * size).clamp(min=torch.finfo(size.dtype).eps * grid.cell_size)
        d = source.new_zeros(len(source), grid.ndim, *grid.shape)
        mobility = source[:, None] * matrices.identity_like(d[:, None].transpose(1, 2))
        damping = torch.ones_like(size)
        for _ in range(self.iterations):
            open_ = ((size > goal) & (damping > 1e-3)).nonzero()[:, 0]
            if not len(open_):
                break
            step = newton_step(mobility[open_], flux[open_]) * grid.broadcast(damping[open_, None])
            trial = Map(d[open_] + step, grid)
            moved = pull(source[open_], trial, _ONE_DENSITY)
            trial_flux = missing_flux(target[open_] - moved)
            trial_size = trial_flux.flatten(1).norm(dim=1)
            better = (trial_size < size[open_]) & ~trial.folded
            damping[open_] = (damping[open_] * torch.where(better, 2, 0.25)).clamp(max=1)
            undo = trial.inverse_deformation
            trial_mobility = moved[:, None] / 2 * (undo + undo.transpose(1, 2))
            news = (trial.displacement, trial_flux, trial_size, trial_mobility)
            for old, new in zip((d, flux, size, mobility), news, strict=True):
                old[open_[better]] = new[better]
        return d, size <= goal
