"""The cost that the `tensor` estimator minimises, and its Gauss–Newton step."""

import math
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor

from learn_lu.geometry import matrices
from learn_lu.geometry.basis import Basis
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.lie import lie_operator
from learn_lu.geometry.maps import Map
from learn_lu.geometry.pullback import pull
from learn_lu.geometry.solvers import adjoint, conjugate_gradients, dot
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.tensors import Schema


@dataclass(frozen=True)
class Point:
    """A trial map for each pair."""

    waves: Tensor
    moved: Tensor
    inverse_deformation: Tensor
    #: The misfit alone, and with the penalty.
    error: Tensor
    cost: Tensor

    def take(self, pairs: Tensor) -> "Point":
        return Point(*(getattr(self, field.name)[pairs] for field in fields(self)))

    def updated(self, other: "Point", chosen: Tensor) -> "Point":
        if chosen.all():
            return other
        pairs = ((getattr(other, f.name), getattr(self, f.name)) for f in fields(self))
        return Point(
            *(new.where(chosen.view(-1, *[1] * (new.ndim - 1)), old) for new, old in pairs)
        )


@dataclass(frozen=True)
class Misfit:
    """Σ_c weights_c mean(observed (T*forecast − truth)²) + penalty Σ (κ² + κ₀²)² waves².

    `waves` are the coefficients of d, κ is their wavenumber per cell, and κ₀ the domain's.
    """

    forecast: Tensor
    truth: Tensor
    #: (pair, channel)
    weights: Tensor
    #: (pair, 3): the cost's curvature from advection, and per k² from expansion and from shear.
    stiffness: Tensor
    penalty: Tensor
    #: (pair,): roughly how many cells the fields have moved.
    shift: Tensor
    schema: Schema
    grid: Grid
    #: (pair, channel, *space): 0 in the cells that do not count. None if all do.
    observed: Tensor | None = None

    @staticmethod
    def of(
        forecast: Tensor,
        truth: Tensor,
        schema: Schema,
        grid: Grid,
        smoothness: float,
        observed: Tensor | None = None,
    ) -> "Misfit":
        if grid.has_land:
            forecast, truth = forecast * grid.wet, truth * grid.wet
        # In its own units, a field's square could leave the range of float32.
        unit = schema.pool(forecast.abs().maximum(truth.abs()).amax(grid.dims))
        unit = grid.broadcast(torch.exp2(unit.where(unit > 0, 1).log2().round()))
        forecast, truth = forecast / unit, truth / unit

        kinds = [field.kind for field in schema.fields for _ in field.names]
        slopes = [
            grid.gradient(b, kind.rank).square().mean(2) for kind, b in schema.split(forecast)
        ]
        slope = schema.pool(grid.mean(torch.cat(slopes, 1)))
        size = schema.pool(grid.mean(forecast.square()))
        expansion = size * grid.table([kind.weight**2 for kind in kinds])
        shear = size * grid.table([kind.rank / grid.ndim for kind in kinds])
        lowest = 2 * math.pi / max(grid.shape) / grid.cell_size
        sensitivity = slope + 1e-3 * lowest**2 * (expansion + shear)

        if observed is None:
            error = schema.pool(grid.mean((truth - forecast).square()))
        else:
            share = schema.pool(grid.mean(observed)).clamp(min=1e-6)
            error = schema.pool(grid.mean(observed * (truth - forecast).square())) / share
        rounding = (4 * torch.finfo(error.dtype).eps) ** 2
        cells = (error / (sensitivity * grid.cell_size**2 + rounding)).amax(1).sqrt()
        # A field that happens to have no error must not get an infinite weight.
        least = 0.01 * (cells.clamp(max=1)[:, None] * grid.cell_size) ** 2 * sensitivity
        weights = 1 / (error + least + rounding)
        stiffness = torch.stack([(weights * x).sum(1) for x in (sensitivity, expansion, shear)], 1)
        penalty = smoothness * stiffness[:, 0]
        return Misfit(forecast, truth, weights, stiffness, penalty, cells, schema, grid, observed)

    @property
    def basis(self) -> Basis:
        return basis_of(self.grid)

    @property
    def counted(self) -> Tensor | float:
        return 1.0 if self.observed is None else self.observed

    @property
    def negligible(self) -> float:
        """The cost with no map is about one a field, so this leaves 1% of the error."""
        return 1e-4 * self.weights.shape[1]

    def take(self, pairs: Tensor) -> Self:
        names: tuple[str, ...] = ("forecast", "truth", "weights", "stiffness", "penalty", "shift")
        names = names if self.observed is None else (*names, "observed")
        return replace(self, **{name: getattr(self, name)[pairs] for name in names})

    def blurred(self, cells: float) -> "Misfit":
        """The same problem for smoothed fields, whose map is smooth on that scale too."""
        pair = (
            self.basis.smooth(x, cells * self.grid.cell_size) for x in (self.forecast, self.truth)
        )
        coarse = Misfit.of(next(pair), next(pair), self.schema, self.grid, 1.0, self.observed)
        smoothness = (self.penalty / self.stiffness[:, 0]).nan_to_num(1) + (2 * cells) ** 4
        return replace(coarse, penalty=smoothness * coarse.penalty)

    def no_waves(self) -> Tensor:
        return self.forecast.new_zeros(len(self.forecast), self.grid.ndim, *self.basis.shape)

    def each_wave(self, values: Tensor) -> Tensor:
        return values.view(-1, 1, *[1] * len(self.basis.shape))

    def at(self, waves: Tensor) -> Point:
        if waves.any():
            map_ = Map(self.basis.synthesise_vector(waves), self.grid)
            moved, undo = pull(self.forecast, map_, self.schema), map_.inverse_deformation
        else:
            n = self.grid.ndim
            undo = self.grid.broadcast(torch.eye(n, dtype=waves.dtype, device=waves.device))
            moved, undo = self.forecast, undo.expand(len(waves), n, n, *self.grid.shape)
        misfit = self.weights * self.grid.mean(self.counted * (moved - self.truth).square())
        roughness = (self.roughness * waves.square()).flatten(1).sum(1)
        error = misfit.sum(1)
        return Point(waves, moved, undo, error, error + self.penalty * roughness)

    def newton_step(self, point: Point) -> Tensor:
        """Changing d by δ changes T*θ by the Lie derivative of T*θ along F⁻¹δ."""
        basis, grid = self.basis, self.grid
        lie = lie_operator(point.moved, self.schema, grid)

        def response(delta: Tensor) -> Tensor:
            return lie(matrices.apply(point.inverse_deformation, delta))

        transpose = adjoint(response, point.inverse_deformation[:, 0])
        weights = grid.broadcast(self.weights) * (self.counted * grid.weights)
        per_area = grid.wet / grid.weights.where(grid.weights > 0, 1)

        def pull_on_waves(misfit: Tensor) -> Tensor:
            return basis.analyse_vector(transpose(weights * misfit) * per_area)

        # The divergent part is far stiffer than the rest, so each part is scaled on its own.
        advection, expansion, shear = (self.each_wave(x) for x in self.stiffness.unbind(1))
        divergent = self.each_wave(grid.table([1] + [0] * (grid.ndim - 1))).transpose(0, 1)
        penalty = self.each_wave(self.penalty) * self.roughness
        diagonal = advection + (divergent * expansion + shear) * basis.resolved.square() + penalty
        scale = diagonal.where(diagonal > 0, 1).rsqrt()

        def normal(scaled: Tensor) -> Tensor:
            waves = scale * scaled
            pulled = pull_on_waves(response(basis.synthesise_vector(waves)))
            return pulled.addcmul_(penalty, waves).mul_(scale)

        downhill = scale * (pull_on_waves(self.truth - point.moved) - penalty * point.waves)
        # A slope that promises far less than a negligible gain is not worth following.
        enough = (self.negligible / 30 / dot(downhill, downhill)).sqrt().clamp(0.02, 1)
        return scale * conjugate_gradients(normal, downhill, tolerance=enough, iterations=30)[0]

    @property
    def roughness(self) -> Tensor:
        grid = self.grid
        lowest = 2 * math.pi / max(grid.shape)
        return grid.cached(
            "roughness", lambda: ((self.basis.wavenumber * grid.cell_size) ** 2 + lowest**2) ** 2
        )
