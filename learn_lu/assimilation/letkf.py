"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh, 2007)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from learn_lu.assimilation.inverse_root import inverse_root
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
        return fields.flatten(-self.grid.ndim)[..., _wet_cells(self.grid)[self.cells]]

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
    Channels after those that the stations know are unobserved, and follow their covariances.
    """
    members, wet = len(background), _wet_cells(stations.grid)
    mean = background.mean(0)
    anomalies = background - mean
    # In this unit A / (M − 1) = I + Yᵀ Y.
    unit = stations.error[:, None] * math.sqrt(members - 1)
    seen = stations.read(anomalies[:, : len(observed)]) / unit
    innovation = (observed - stations.read(mean[: len(observed)])) / unit

    information = _local_information(seen, taper)
    pull = (seen * innovation).sum(1) @ taper.T
    local = anomalies.flatten(2)[..., wet]
    # A^−½ is symmetric, so X A⁻¹ p = (A^−½ Xᵀ)ᵀ A^−½ p, and one root serves both terms.
    roots = inverse_root(information, torch.cat([local, pull[:, None]], 1))
    spread, pull = roots[:, :-1], roots[:, -1:]
    centre = mean.flatten(1)[:, wet] + (spread * pull).sum(0)
    return background.flatten(2).index_copy(2, wet, centre + spread).reshape(background.shape)


def _wet_cells(grid: Grid) -> Tensor:
    return grid.wet.flatten().nonzero()[:, 0]


def _local_information(seen: Tensor, taper: Tensor) -> Tensor:
    """Yᵀ Y as (member, member, wet cell). It is symmetric, so only one triangle is summed."""
    members = len(seen)
    rows, columns = torch.triu_indices(members, members, device=seen.device)
    place = rows.new_empty(members, members)
    place[rows, columns] = place[columns, rows] = torch.arange(len(rows), device=seen.device)
    triangle = (seen[rows] * seen[columns]).sum(1) @ taper.T
    return triangle.index_select(0, place.flatten()).unflatten(0, (members, members))
