"""Scalar and vector spherical harmonics on a full circle of longitude."""

import math

import numpy as np
import torch
from scipy.special import sph_legendre_p_all
from torch import Tensor

from learn_lu.geometry.basis import Basis
from learn_lu.geometry.sphere import Sphere

# The Legendre tables grow with its square. It resolves 250 km on the Earth.
HIGHEST_DEGREE = 159


class Harmonics(Basis):
    """Coefficients are (order m, degree l, cosine or sine). Those with m > l do nothing."""

    grid: Sphere

    def __init__(self, grid: Sphere, degree: int | None = None) -> None:
        self.grid = grid
        finest = min(round(math.pi / grid.lat.spacing) - 1, (grid.lon.size - 1) // 2)
        top = min(finest, HIGHEST_DEGREE) if degree is None else degree
        self.shape = (top + 1, top + 1, 2)
        n = np.arange(top + 1)
        eigen = np.sqrt(n * (n + 1.0))
        self.wavenumber = grid.table(np.broadcast_to(eigen[:, None] / grid.radius, self.shape))
        self.resolved = self.wavenumber

        # A hair off the pole, P / cos φ takes its limit.
        colatitude = (math.pi / 2 - grid.latitudes).clip(1e-8, math.pi - 1e-8)
        value, slope = sph_legendre_p_all(top, top, colatitude, diff_n=1)[:, :, : top + 1]
        water = float((grid.cell_areas() * grid.mask).sum()) / grid.radius**2
        self.height = math.sqrt(water)
        scale = np.sqrt(water * np.where(n > 0, 2, 1))[:, None]
        unit = (scale / np.where(eigen > 0, eigen, np.inf)[:, None, None]).transpose(1, 0, 2)
        value, slope = value.transpose(1, 0, 2), slope.transpose(1, 0, 2)
        self._value = grid.table(value * scale[:, None])
        self._north = grid.table(-slope * unit)
        self._east = grid.table(value * unit * n[:, None, None] / np.sin(colatitude))
        # Order 0 has no sine, and cuFFT's result is undefined if it is given one.
        self._halve = grid.table(np.where(n[:, None] > 0, 0.5, [1, 0]))

    def synthesise(self, coefficients: Tensor, gains: Tensor | None = None) -> Tensor:
        coefficients = coefficients if gains is None else coefficients * gains
        return self._to_grid(_over_degree(coefficients, self._value))

    def analyse(self, fields: Tensor) -> Tensor:
        return _over_latitude(self._to_orders(fields), self._value)

    def synthesise_vector(self, coefficients: Tensor, gains: Tensor | None = None) -> Tensor:
        """∇Y and k × ∇Y, each of unit mean square."""
        coefficients = coefficients if gains is None else coefficients * gains
        north = _over_degree(coefficients, self._north)
        east = _times_i(_over_degree(coefficients, self._east))
        return self._to_grid(torch.stack([east[:, 0] - north[:, 1], north[:, 0] + east[:, 1]], 1))

    def analyse_vector(self, vectors: Tensor) -> Tensor:
        orders = self._to_orders(vectors)
        north = _over_latitude(orders, self._north)
        east = -_times_i(_over_latitude(orders, self._east))
        return torch.stack([east[:, 0] + north[:, 1], east[:, 1] - north[:, 0]], 1)

    def _to_grid(self, orders: Tensor) -> Tensor:
        waves = torch.view_as_complex((orders * self._halve).contiguous())
        fields = torch.fft.irfft(waves, self.grid.lon.size, norm="forward")
        return fields * self.grid.wet if self.grid.has_land else fields

    def _to_orders(self, fields: Tensor) -> Tensor:
        return torch.view_as_real(torch.fft.rfft(fields * self.grid.weights)[..., : self.shape[0]])


def _over_degree(coefficients: Tensor, table: Tensor) -> Tensor:
    return torch.einsum("...mlr,mlj->...jmr", coefficients, table)


def _over_latitude(orders: Tensor, table: Tensor) -> Tensor:
    return torch.einsum("...jmr,mlj->...mlr", orders, table)


def _times_i(pairs: Tensor) -> Tensor:
    real, imaginary = pairs.unbind(-1)
    return torch.stack([-imaginary, real], -1)
