"""Scalar and vector spherical harmonics on a full circle of longitude."""

import math

import numpy as np
import torch
from scipy.special import sph_legendre_p_all
from torch import Tensor
from torch.nn import functional

from learn_lu.geometry.basis import Basis
from learn_lu.geometry.sphere import Sphere
from learn_lu.kernels import backend
from learn_lu.kernels.legendre import Legendre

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
        self._scales = grid.table(np.where(n > 0, 0.5, 1)), grid.table(np.ones(top + 1))
        self._width = grid.lon.size // 2 + 1
        self._kernels = {
            False: Legendre([self._value], self._width),
            True: Legendre([self._north, self._east], self._width),
        }

    def synthesise(self, coefficients: Tensor, gains: Tensor | None = None) -> Tensor:
        return self._to_grid(coefficients if gains is None else coefficients * gains, False)

    def analyse(self, fields: Tensor) -> Tensor:
        return self._to_waves(fields, False)

    def synthesise_vector(self, coefficients: Tensor, gains: Tensor | None = None) -> Tensor:
        """∇Y and k × ∇Y, each of unit mean square."""
        return self._to_grid(coefficients if gains is None else coefficients * gains, True)

    def analyse_vector(self, vectors: Tensor) -> Tensor:
        return self._to_waves(vectors, True)

    def _to_grid(self, coefficients: Tensor, vector: bool) -> Tensor:
        def plain(waves: Tensor) -> Tensor:
            return self._orders(waves, vector) * self._halve

        def widened(waves: Tensor) -> Tensor:
            return functional.pad(plain(waves), (0, 0, 0, self._width - self.shape[0]))

        if self._runs_natively(coefficients, vector):
            orders = self._kernels[vector](widened, coefficients, self._scales[0], False)
        else:
            orders = plain(coefficients).contiguous()
        fields = torch.fft.irfft(torch.view_as_complex(orders), self.grid.lon.size, norm="forward")
        return fields * self.grid.wet if self.grid.has_land else fields

    def _to_waves(self, fields: Tensor, vector: bool) -> Tensor:
        def plain(orders: Tensor) -> Tensor:
            return self._waves(orders[..., : self.shape[0], :], vector)

        orders = torch.view_as_real(torch.fft.rfft(fields * self.grid.weights))
        if self._runs_natively(orders, vector):
            return self._kernels[vector](plain, orders, self._scales[1], True)
        return plain(orders)

    def _runs_natively(self, values: Tensor, vector: bool) -> bool:
        return (
            self.shape[0] <= self._width
            and (not vector or values.shape[1:-3] == (2,))
            and backend.runs_natively(values, self._value)
        )

    def _orders(self, coefficients: Tensor, vector: bool) -> Tensor:
        if not vector:
            return _over_degree(coefficients, self._value)
        north = _over_degree(coefficients, self._north)
        east = _times_i(_over_degree(coefficients, self._east))
        return torch.stack([east[:, 0] - north[:, 1], north[:, 0] + east[:, 1]], 1)

    def _waves(self, orders: Tensor, vector: bool) -> Tensor:
        if not vector:
            return _over_latitude(orders, self._value)
        north = _over_latitude(orders, self._north)
        east = -_times_i(_over_latitude(orders, self._east))
        return torch.stack([east[:, 0] + north[:, 1], east[:, 1] - north[:, 0]], 1)


def _over_degree(coefficients: Tensor, table: Tensor) -> Tensor:
    return torch.einsum("...mlr,mlj->...jmr", coefficients, table)


def _over_latitude(orders: Tensor, table: Tensor) -> Tensor:
    return torch.einsum("...jmr,mlj->...mlr", orders, table)


def _times_i(pairs: Tensor) -> Tensor:
    real, imaginary = pairs.unbind(-1)
    return torch.stack([-imaginary, real], -1)
