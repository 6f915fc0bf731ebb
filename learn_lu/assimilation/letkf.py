"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh, 2007)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from learn_lu.geometry.grid import Grid


@dataclass(frozen=True)
class Stations:
    """Cells at which some channels are observed, with independent Gaussian errors."""

    #: Indices among the wet cells, in the order of the arrays.
    cells: Tensor
    #: (channel,): the errors' standard deviation. It is infinite for an unobserved channel.
    error: Tensor
    grid: Grid

    @staticmethod
    def lattice(grid: Grid, spacing: int, error: Tensor) -> "Stations":
        """One in every `spacing` cells along each axis, but none on land."""
        chosen = torch.zeros_like(grid.wet, dtype=torch.bool)
        chosen[(slice(spacing // 2, None, spacing),) * grid.ndim] = True
        return Stations(chosen[grid.wet > 0].nonzero()[:, 0], error, grid)

    def read(self, fields: Tensor) -> Tensor:
        """(..., channel, *space) → (..., channel, station)."""
        return fields[..., self.grid.wet > 0][..., self.cells]

    def observe(self, truth: Tensor, generator: torch.Generator) -> Tensor:
        exact = self.read(truth)
        noise = torch.randn(exact.shape, generator=generator).to(exact)
        return exact + self.error.nan_to_num(posinf=0)[:, None] * noise

    def taper(self, radius: float) -> Tensor:
        """(wet cell, station): each station's weight, which falls to zero at `radius`."""
        distance = self.grid.separations(self.cells).norm(dim=0).T
        return gaspari_cohn(2 * distance / radius)


def gaspari_cohn(r: Tensor) -> Tensor:
    """The fifth-order correlation of Gaspari and Cohn (1999): 1 at r = 0, and 0 from r = 2."""
    inner = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    # Factored, so that rounding cannot take it below zero.
    outer = (2 - r).clamp(min=0) ** 4 * (r * r + 2 * r - 1 / 2) / (12 * r)
    return torch.where(r <= 1, inner, outer)


def analyse(background: Tensor, observed: Tensor, stations: Stations, taper: Tensor) -> Tensor:
    """The analysis (member, channel, *space), given the `observed` values (channel, station).

    With anomalies X, their values Y at the stations, and R⁻¹ scaled by the `taper`, each cell gets

        A = (M − 1) I + Yᵀ R⁻¹ Y,    x_a = x̄ + X (A⁻¹ Yᵀ R⁻¹ (y − ȳ) + √(M − 1) A^−½).

    The symmetric root changes each member as little as it can, so a noise's memory stays its own.
    """
    members, wet = len(background), stations.grid.wet > 0
    mean = background.mean(0)
    unit = stations.error[:, None]
    seen = stations.read(background - mean) / unit
    innovation = (observed - stations.read(mean)) / unit

    information = torch.einsum("mcs,kcs->smk", seen, seen).flatten(1)
    values, vectors = torch.linalg.eigh((taper @ information).unflatten(1, (members, members)))
    values = values.clamp(min=0).unsqueeze(1) + (members - 1)
    pull = (taper @ torch.einsum("mcs,cs->sm", seen, innovation)).unsqueeze(1)

    anomalies = (background - mean)[..., wet].permute(2, 1, 0) @ vectors
    shift = (anomalies * (pull @ vectors) / values).sum(2, keepdim=True)
    spread = (anomalies * values.rsqrt()) @ vectors.mT * math.sqrt(members - 1)
    analysis = background.clone()
    analysis[..., wet] = mean[..., wet] + (shift + spread).permute(2, 1, 0)
    return analysis
