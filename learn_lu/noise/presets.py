"""Noise without training: the drifts of SALT and LU, incompressible noise, and stated spectra."""

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from learn_lu.errors import InputError, NumericalWarning
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import level_by_level
from learn_lu.geometry.lie import self_advection
from learn_lu.geometry.spectral import basis_of, divergence_free
from learn_lu.noise.noise import Noise
from learn_lu.noise.tail import synthesise

# a as a multiple of c = Σ (e_i·∇) e_i.
PRESETS = {"salt": 0.5, "lu": 1.0}


def constrain(noise: Noise, preset: str | None = None, incompressible: bool = False) -> Noise:
    """Set a from e_i by a preset, and make e_i and a − c/2 divergence-free if asked."""
    if preset is not None and preset not in PRESETS:
        raise InputError(f"{preset!r} is not a preset drift. Choose from {', '.join(PRESETS)}.")
    if preset is None and not incompressible:
        return noise
    e = solenoidal(noise.e, noise.grid) if incompressible else noise.e
    c = self_advection(e, noise.grid).sum(0)
    if preset is not None:
        noise = replace(noise, a=PRESETS[preset] * c, preset=preset, daily_drift=None, network=None)  # type: ignore[arg-type]
    a = c / 2 + solenoidal((noise.a - c / 2)[None], noise.grid)[0] if incompressible else noise.a
    return replace(noise, a=a, e=e, incompressible=incompressible)


def step_drifts(noise: Noise, dt: float) -> tuple[Tensor, Tensor]:
    """What to add to a for steps of `dt`, and the drift ½ Σ c_i Var(Δη_i)/dt of a mere flow.

    Noise that is smooth in time already tends to the Stratonovich equation. So SALT's drift is
    c/2 only for white noise, and fades as the steps shorten. A drift that was given or learnt is
    left alone, unless the flow must be incompressible.
    """
    c = self_advection(noise.e, noise.grid)
    rates = noise.variance_rates(dt)
    of_flow = torch.tensordot(rates / 2, c, 1)
    extra = torch.zeros_like(of_flow)
    if noise.preset is not None:
        extra = of_flow - c.sum(0) / 2
    if noise.preset == "lu":
        # Memory makes a mode diffuse by coth(interval / 2τ) times its white-noise rate.
        diffusion = 1 / torch.tanh(noise.interval / (2 * noise.correlation_time))
        extra = extra + torch.tensordot((diffusion - 1) / 2, c, 1)
    if noise.incompressible:
        velocity = solenoidal((noise.a + extra - of_flow)[None], noise.grid)[0]
        extra = velocity + of_flow - noise.a
    return extra, of_flow


@level_by_level
def solenoidal(vectors: Tensor, grid: Grid) -> Tensor:
    """The divergence-free part of each vector field."""
    if not len(vectors):
        return vectors
    free, converged = divergence_free(vectors, grid)
    if not converged.all():
        warnings.warn(
            "The projection on divergence-free fields did not converge, so volumes will change a "
            "little. Use float64 or a coarser grid.",
            NumericalWarning,
            stacklevel=2,
        )
    return free


def draw_modes(
    grid: Grid,
    generator: torch.Generator,
    *,
    modes: int,
    amplitude: float,
    slope: float,
    wavelengths: tuple[float, float] | None,
    divergent_share: float,
) -> Tensor:
    """Random e_i whose summed energy per unit wavenumber goes as k^slope.

    The mean of Σ |e_i|² is amplitude². By default wavelengths run from four cells upwards.
    """
    basis = basis_of(grid)
    shortest, longest = sorted(wavelengths or (4 * max(grid.spacings), math.inf))
    k = basis.wavenumber
    inside = (k > 0) & (k * shortest <= 2.001 * math.pi) & (k * longest >= 1.999 * math.pi)
    if not inside.any():
        raise InputError(
            f"The grid holds no wave between {shortest:g} and {longest:g} long: its cells are "
            f"{max(grid.spacings):g} wide. Give `wavelengths` in the units of its coordinates."
        )
    if modes < 1 or not 0 <= amplitude < math.inf or not 0 <= divergent_share <= 1:
        raise InputError(
            "Expected modes ≥ 1, amplitude ≥ 0 and a divergent_share from 0 to 1; "
            f"got {modes}, {amplitude} and {divergent_share}."
        )
    size = inside * (k / k[inside].min()).clamp(min=1) ** ((slope - grid.ndim + 1) / 2)
    others = grid.ndim - 1
    shares = [divergent_share] + [(1 - divergent_share) / others] * others if others else [1]
    waves = torch.randn(modes, grid.ndim, *basis.shape, generator=generator, dtype=grid.dtype)
    waves = waves.to(grid.device) * size * grid.table(shares).sqrt().view(-1, *[1] * k.ndim)
    e = synthesise(waves, grid, vector=True)
    return e * (amplitude / grid.mean(e.square()).sum().sqrt())
