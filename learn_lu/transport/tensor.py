"""The map that best explains all fields at once, each by its own tensor type."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.maps import Map
from learn_lu.geometry.pullback import pull
from learn_lu.geometry.tensors import Schema
from learn_lu.transport.base import Estimate, Estimator, assess, check_limits
from learn_lu.transport.long_waves import long_step
from learn_lu.transport.misfit import Misfit, Point

CANDIDATES = (1e3, 1e2, 1e1, 1.0, 1e-1, 1e-2)
# Widths in cells of the blurs that lead to maps too long for one linearisation.
BLURS = (6.0, 3.0, 1.5)
_FAR = 0.4

Direction = Callable[[Misfit, Point], Tensor]


@dataclass(frozen=True)
class TensorFit(Estimator):
    """Minimise Σ_fields |T*forecast − truth|² / error² + smoothness |∇²d|² by Gauss–Newton steps.

    Args:
        smoothness: The fourth power of the length, in cells, below which the map is smoothed.
            By default it is the value that best predicts cells left out of the fit. A pair
            whose map would fold gets more.
        tolerance: Stop when a step lowers the cost by less than this share.
        iterations: The most Gauss–Newton steps over all waves.
    """

    smoothness: float | None = None
    tolerance: float = 0.02
    iterations: int = 20

    def __post_init__(self) -> None:
        check_limits(self.tolerance, self.iterations)
        if self.smoothness is not None and not 0 < self.smoothness < math.inf:
            raise InputError(f"`smoothness` must be positive or None, got {self.smoothness}.")

    def tuned(
        self,
        forecast: Tensor,
        truth: Tensor,
        schema: Schema,
        grid: Grid,
        observed: Tensor | None = None,
    ) -> Self:
        if self.smoothness is not None:
            return self
        grid = grid.like(forecast)
        whole = Misfit.of(forecast, truth, schema, grid, 1.0, observed)
        held_out = _held_out(grid, forecast.shape[1]).expand_as(truth) * whole.counted
        scores: list[float] = []
        for smoothness in CANDIDATES:
            misfit = replace(
                whole, observed=whole.counted - held_out, penalty=whole.penalty * smoothness
            )
            map_ = Map(self._solve(misfit)[0], grid)
            if scores and map_.folded.double().mean() > 0.5:
                break
            error = (pull(whole.forecast, map_, schema) - whole.truth).square() * held_out
            # A pair that holds NaN is flagged by `assess`, and must not spoil the others' choice.
            scores.append(float((whole.weights * grid.mean(error)).nansum()))
            if len(scores) > 2 and scores[-1] > 0.97 * scores[-2]:
                break
        # Among scores that are as good as the best, take the smoothest map.
        index = next((i for i, score in enumerate(scores) if score <= 1.01 * min(scores)), 0)
        return replace(self, smoothness=CANDIDATES[index])

    def __call__(
        self,
        forecast: Tensor,
        truth: Tensor,
        schema: Schema,
        grid: Grid,
        observed: Tensor | None = None,
    ) -> Estimate:
        smoothness = self.tuned(forecast, truth, schema, grid, observed).smoothness
        assert smoothness is not None
        misfit = Misfit.of(forecast, truth, schema, grid.like(forecast), smoothness, observed)
        d, converged = self._solve(misfit)
        map_ = Map(d, grid)
        for factor in (4, 16, 64, 256, 1024):
            if not map_.folded.any():
                break
            again = misfit.take(map_.folded)
            d[map_.folded], converged[map_.folded] = self._solve(
                replace(again, penalty=factor * again.penalty)
            )
            map_ = Map(d, grid)
        return assess(map_, forecast, truth, schema, converged, observed)

    def _solve(self, misfit: Misfit) -> tuple[Tensor, Tensor]:
        """The long waves first. Only pairs that they leave unexplained go on to the short ones."""
        waves = misfit.no_waves()
        _approach(misfit, waves, misfit.shift > _FAR, BLURS[1:2], long_step)
        waves, error, _ = _minimise(misfit, waves, long_step, 0.5, min(8, self.iterations // 2))
        converged = error <= misfit.negligible
        if (rest := ~converged).any():
            misfit, start = misfit.take(rest), waves[rest]
            far = misfit.shift * (error[rest] / misfit.weights.shape[1]).sqrt() > _FAR
            _approach(misfit, start, far, BLURS, Misfit.newton_step)
            waves[rest], _, converged[rest] = _minimise(
                misfit, start, Misfit.newton_step, self.tolerance, self.iterations
            )
        return misfit.basis.synthesise_vector(waves), converged


def _approach(
    misfit: Misfit, waves: Tensor, far: Tensor, blurs: Sequence[float], direction: Direction
) -> None:
    """Improve the `waves` of the `far` pairs in place, on ever less blurred fields."""
    for width in blurs if far.any() else ():
        if width <= max(misfit.grid.shape) / 10:
            blurred = misfit.take(far).blurred(width)
            waves[far] = _minimise(blurred, waves[far], direction, 0.5, 2)[0]


def _minimise(
    misfit: Misfit, waves: Tensor, direction: Direction, tolerance: float, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Damped Gauss–Newton steps. A pair leaves the batch when its own cost stops falling.

    Returns the waves, their misfit and `converged`.
    """
    solution = waves.clone()
    converged = torch.zeros(len(waves), dtype=torch.bool, device=waves.device)
    pairs = torch.arange(len(waves), device=waves.device)
    point = misfit.at(waves)
    error, damping = point.error.clone(), torch.ones_like(point.cost)
    for _ in range(steps):
        step = direction(misfit, point)
        trial = misfit.at(point.waves + step * misfit.each_wave(damping))
        better = trial.cost <= point.cost
        change = (trial.cost - point.cost).abs()
        done = (change <= damping * tolerance * point.cost) | (trial.error <= misfit.negligible)
        point = point.updated(trial, better)
        damping = torch.where(better, 2 * damping, damping / 3).clamp(max=1)
        # A cost that no step along the gradient lowers is at its minimum too.
        done |= damping < 0.02
        solution[pairs], error[pairs], converged[pairs] = point.waves, point.error, done
        if done.all():
            break
        if done.any():
            pairs, damping = pairs[~done], damping[~done]
            misfit, point = misfit.take(~done), point.take(~done)
    return solution, error, converged


def _held_out(grid: Grid, channels: int) -> Tensor:
    """1 on a fifth of each channel's cells, in blocks of two cells a side that do not touch.

    Channels leave out different cells. A map is then credited for what one field tells of another,
    even where the error is too rough to be guessed from its neighbours.
    """
    block = grid.broadcast(torch.arange(channels, device=grid.device)).repeat(1, *grid.shape)
    for p, axis in enumerate(grid.axes):
        block += (p + 1) * (torch.arange(axis.size, device=grid.device) // 2).view(-1, *[1] * p)
    return (block % 5 == 0).to(grid.dtype)
