"""The barotropic vorticity equation on the whole sphere, by the spectral transform method."""

import copy
import math
from typing import Self

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.geometry.axis import Axis
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.harmonics import Harmonics
from learn_lu.geometry.sphere import Sphere
from learn_lu.geometry.tensors import Tensors
from learn_lu.models.base import Model, count_steps, runge_kutta
from learn_lu.models.options import non_negative, positive_or_none, whole_number
from learn_lu.units import StateUnits, conversion

EARTH_ROTATION = 7.292115e-5
HOUR = 3600.0
# Third-order steps amplify an oscillation beyond ω Δt = √3.
STABLE_PHASE = 1.7
FASTEST_WIND = 2000.0


class BarotropicVorticity(Model):
    """Relative vorticity ζ = ∇²ψ in 1/s, positive anticlockwise, with the wind u = k × ∇ψ:

        ∂(ζ − ψ/L²)/∂t = −u·∇(ζ + 2Ω sin φ)

    Harmonics of degree l ≤ T follow this, with products free of aliasing and third-order
    Runge–Kutta steps. They also decay at the rate [(l(l + 1) − 2) / (T(T + 1) − 2)]ⁿ / τ, which
    spares solid-body rotation. All finer detail stays in place, and decays if `tail_time` is set.

    The defaults keep the variance, since a map can only move what is there. Times of a few hours
    blur what cannot be predicted, and give a single forecast less error. Times are in seconds.

    Args:
        tensors: One field. Its type matters only to the perturbations.
        step: The longest time step, stable to about 1.7 R / (T × wind speed). By default each
            member's follows from its own winds, which costs one wait for the GPU in each call.
        truncation: T. A grid too coarse for it keeps the degrees that it resolves.
        damping_time: τ, the e-folding time at degree T. None turns hyperdiffusion off.
        damping_order: n; 2 is ∇⁴.
        tail_time: The e-folding time beyond the truncation. None keeps that detail for ever.
        deformation_radius: L in metres, which slows the longest waves. None is infinite.
        rotation: Ω in radians a second.
    """

    steps_levels_alone = True

    def __init__(
        self,
        tensors: Tensors,
        *,
        step: float | None = None,
        truncation: int = 42,
        damping_time: float | None = 24 * HOUR,
        damping_order: int = 2,
        tail_time: float | None = None,
        deformation_radius: float | None = None,
        rotation: float = EARTH_ROTATION,
    ) -> None:
        super().__init__()
        self.tensors = tensors
        if len(names := self.schema(Sphere.whole(4, 4)).names) != 1:
            raise InputError(
                f"Barotropic vorticity takes one field, the relative vorticity in 1/s, but got "
                f"{names}. Choose that variable alone (data.variables), or another model."
            )
        self.step = positive_or_none("step", step)
        self.truncation = whole_number("truncation", truncation, 2)
        self.damping_time = positive_or_none("damping_time", damping_time)
        self.damping_order = whole_number("damping_order", damping_order, 1)
        self.tail_time = positive_or_none("tail_time", tail_time)
        self.deformation_radius = positive_or_none("deformation_radius", deformation_radius)
        self.rotation = non_negative("rotation", rotation)
        #: What turns the data's vorticity into 1/s, and their unit of time into seconds.
        self.scale, self.seconds = 1.0, 1.0

    def in_units(self, units: StateUnits) -> Self:
        name, model = self.schema(Sphere.whole(4, 4)).names[0], copy.copy(self)
        model.scale = conversion(units.fields.get(name), "s-1", repr(name), "a vorticity").scale
        model.seconds = conversion(units.time, "s", "the times", "the model's").scale
        return model

    def forward(self, state: Tensor, grid: Grid, dt: float) -> Tensor:
        self.schema(grid).split(state)  # Names the channel if there are others.
        sphere = _whole_sphere(grid).like(state)
        waves = sphere.cached((_Waves, self.truncation), lambda: _Waves(sphere, self.truncation))
        start, dt = self.scale * waves.fit(state[:, 0]), self.seconds * dt
        if self.step is None:
            counts = (dt * waves.frequency(start, self.rotation) / STABLE_PHASE).ceil().clamp(min=1)
            rounds = int(counts.max())
        else:
            rounds = count_steps(dt, self.step)
            counts = state.new_full((len(state),), rounds)

        rate = self._damping_rate(waves.degree)
        planetary = 2 * self.rotation * waves.gaussian.grid.sin
        response = waves.wavenumber
        if self.deformation_radius:
            response = response / (1 + (waves.wavelength / self.deformation_radius) ** 2)

        def tendency(vorticity: Tensor) -> Tensor:
            absolute = waves.gaussian.synthesise(vorticity) + planetary
            flux = waves.wind(vorticity) * absolute[:, None]
            # By parts, the mean of −Y ∇·flux is that of ∇Y·flux.
            return response * waves.gaussian.analyse_vector(flux)[:, 0]

        vorticity = start
        for done in range(rounds):
            # A member that has arrived takes steps of no length.
            step = (dt / counts * (counts > done)).view(-1, 1, 1, 1)
            half_decay = (-step / 2 * rate).exp()
            vorticity = half_decay * runge_kutta(tendency, half_decay * vorticity, step, 1)
        kept = math.exp(-dt / self.tail_time) if self.tail_time else 1.0
        return kept * state + waves.given.synthesise(vorticity - kept * start)[:, None] / self.scale

    def _damping_rate(self, degree: Tensor) -> Tensor:
        top = self.truncation
        scale = (degree * (degree + 1) - 2).clamp(min=0) / (top * (top + 1) - 2)
        return scale**self.damping_order / (self.damping_time or math.inf)


class _Waves:
    """Harmonics up to one degree, on the caller's grid and on a Gaussian grid for products."""

    def __init__(self, grid: Sphere, truncation: int) -> None:
        top = min(truncation, grid.lat.size - 2, (grid.lon.size - 1) // 2)
        self.given = Harmonics(grid, top)
        self.gaussian = Harmonics(_Gaussian(top, grid), top)
        degree = np.arange(top + 1.0)[:, None]
        eigen = np.sqrt(degree * (degree + 1))
        self.degree = grid.table(degree)
        self.wavenumber = grid.table(eigen / grid.radius)
        #: 1/|k|, with 0 for the global mean, which has no wind.
        self.wavelength = grid.table((degree > 0) * grid.radius / eigen.clip(min=1))
        self._inverse_gram = grid.table(_inverse_gram(grid, top))

    def fit(self, fields: Tensor) -> Tensor:
        """Area-weighted least squares, since cell areas are not an exact quadrature."""
        return torch.einsum("mlk,bmkr->bmlr", self._inverse_gram, self.given.analyse(fields))

    def wind(self, vorticity: Tensor) -> Tensor:
        rotational = -self.wavelength * vorticity
        parts = torch.stack([torch.zeros_like(rotational), rotational], 1)
        return self.gaussian.synthesise_vector(parts)

    def frequency(self, vorticity: Tensor, rotation: float) -> Tensor:
        """Each member's fastest oscillation: the shortest wave in the strongest broad current.

        A wave leaves a narrow gust before it can grow, so the upper degrees count for less.
        """
        broad = vorticity.detach() * (-((2 * self.degree / len(self.degree)) ** 2)).exp()
        speed = self.wind(broad).square().sum(1).nan_to_num(0, 0, 0).amax((1, 2)).sqrt()
        if speed.max() > FASTEST_WIND:
            raise InputError(
                f"This vorticity implies winds of {float(speed.max()):.3g} m/s. Barotropic "
                "vorticity needs relative vorticity in 1/s; check the variable and its units."
            )
        # Rossby waves turn at up to Ω, however weak the wind.
        return (speed * self.wavenumber[-1]).clamp(min=2 * rotation)


class _Gaussian(Sphere):
    """Gauss's latitudes and weights, which integrate a product of three harmonics exactly.

    Its rows are uneven, so it serves `Harmonics` alone.
    """

    def __init__(self, degree: int, like: Sphere) -> None:
        nlat, nlon = max(4, (3 * degree + 2) // 2), 2 * next_fast_len((3 * degree + 2) // 2, True)
        lat = Axis(nlat, math.pi / nlat, ("pole", "pole"), math.pi * (1 / nlat - 1) / 2)
        super().__init__(Axis(nlon, 2 * math.pi / nlon), lat, radius=like.radius)
        sines, self._quadrature = np.polynomial.legendre.leggauss(nlat)
        self.latitudes = np.arcsin(sines)
        self.dtype, self.device = like.dtype, like.device

    def cell_areas(self) -> np.ndarray:
        rings = self.radius**2 * self.lon.spacing * self._quadrature
        return np.broadcast_to(rings[:, None], self.shape)


def _inverse_gram(grid: Sphere, top: int) -> np.ndarray:
    """For each order, the inverse of the harmonics' inner products under the grid's own areas."""
    basis = Harmonics(grid.like(torch.empty(0, dtype=torch.float64, device="cpu")), top)
    eye = np.eye(top + 1)
    # Orders do not mix, so one probe for each degree serves them all.
    probes = np.broadcast_to(eye[:, None, :, None] * [1, 0], (top + 1, *basis.shape))
    columns = [basis.analyse(basis.synthesise(basis.grid.table(p)))[..., 0] for p in probes]
    absent = np.tri(top + 1, k=-1)[:, :, None] * eye
    return np.linalg.inv(torch.stack(columns, -1).numpy() + absent)


def _whole_sphere(grid: Grid) -> Sphere:
    whole = isinstance(grid, Sphere) and grid.lon.periodic and grid.lat.ends == ("pole", "pole")
    if not isinstance(grid, Sphere) or not whole or grid.has_land:
        raise InputError(
            "Barotropic vorticity needs a latitude-longitude grid over the whole globe, with no "
            "missing cells. Use global data, or the model advection or persistence."
        )
    return grid
