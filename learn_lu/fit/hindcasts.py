"""Short ensemble forecasts from past pairs, and how good they are."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.ensemble.stepping import Forecaster, Members
from learn_lu.fit.series import CHUNK_VALUES, Series, evenly
from learn_lu.geometry.grid import Grid
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.noise import DAY
from learn_lu.verify.scores import fair_crps

# Roll-outs with more values than this keep only each interval's start for the backward pass.
_MOST_KEPT_VALUES = 2**23
_POWER = 6
# A log spread/skill this near zero is not penalised.
_CALIBRATED = 0.1


def power_mean(shares: Tensor) -> Tensor:
    """One loss from each field's share of its first error, along the last axis.

    One map must serve all fields. A plain mean would spend it on those that are easiest to mend,
    so this is a power mean, which attends most to the field that lags.
    """
    return (shares.clamp(min=1e-3) ** _POWER).mean(-1).pow(1 / _POWER).mean()


def spread_penalty(squared_ratios: Tensor) -> Tensor:
    """Zero while every spread/skill is near 1, and quadratic in its logarithm beyond."""
    return (squared_ratios.log().abs() / 2 - _CALIBRATED).relu().square().mean()


@dataclass(frozen=True)
class Pairs:
    """One period of pairs. Each forecast runs one interval from `initial`, to meet `truth`."""

    initial: Series
    forecast: Series
    truth: Series
    #: For archived forecasts: (lead, channel, *space), the change over each lead from each start.
    forcing: Series | None = None
    #: Like `truth`: 1 where the pair's start and its truth were both observed, and 0 where a gap
    #: was filled in. None if there are no gaps.
    observed: Series | None = None

    def errors(self) -> Series:
        return self.truth.map(lambda rows, truth: truth - self.forecast[rows])

    def last_errors(self, rows: np.ndarray) -> Tensor:
        """The error of the pair that ends where each of `rows` starts, or 0 if there is none."""
        earlier = np.maximum(rows - 1, 0)
        errors = self.errors()[earlier]
        if self.observed is not None:
            errors = errors * self.observed[earlier]
        linked = errors.new_tensor(self.truth.follows[rows])
        return errors * linked.view(-1, *[1] * (errors.ndim - 1))

    def as_unit(self, sizes: Tensor, grid: Grid) -> Tensor:
        """Errors' `sizes` (..., channel), kept above the fields' round-off so as to divide by."""
        like = self.truth[[0]][0]
        rounding = 100 * torch.finfo(like.dtype).eps * grid.mean(like.abs())
        return sizes.maximum(rounding).clamp(min=1e-30)

    def members(self, rows: np.ndarray, count: int, interval: float) -> Members:
        initial = self.initial[rows]
        ends = self.truth.clock_at(rows, initial)
        clock = None if ends is None else (ends - interval) % DAY
        return Members.repeat(initial, count, clock, self.last_errors(rows))


@dataclass(frozen=True)
class Hindcasts:
    """Roll-outs of up to `leads` intervals, scored against the deterministic forecast's error."""

    forecaster: Forecaster
    pairs: Pairs
    starts: np.ndarray
    leads: int
    #: (lead, channel): the deterministic forecast's CRPS.
    reference: Tensor

    @staticmethod
    def of(forecaster: Forecaster, pairs: Pairs, leads: int) -> "Hindcasts":
        """Gaps may leave only shorter roll-outs than were asked for."""
        while leads > 1 and len(pairs.truth.starts(leads)) < max(2, len(pairs.truth) // 4):
            leads -= 1
        like = pairs.truth[[0]]
        hindcasts = Hindcasts(
            forecaster, pairs, pairs.truth.starts(leads), leads, like.new_ones(())
        )
        with torch.no_grad():
            error = hindcasts.moments(None, evenly(hindcasts.starts, 16), 1, 0)[0]
        return replace(hindcasts, reference=pairs.as_unit(error, forecaster.grid))

    def loss(
        self,
        perturbation: Perturbation,
        rows: np.ndarray,
        members: int,
        seed: int,
        spread_weight: float = 0.0,
    ) -> Tensor:
        """The mean CRPS as a share of the deterministic one, plus a penalty on log spread/skill."""
        crps, error, variance = self.moments(perturbation, rows, members, seed)
        if not spread_weight:
            return power_mean(crps)
        ratios = ((members + 1) / members * variance + 1e-4) / (error + 1e-4)
        return power_mean(crps) + spread_weight * spread_penalty(ratios)

    def moments(
        self, perturbation: Perturbation | None, rows: np.ndarray, members: int, seed: int
    ) -> Tensor:
        """(3, lead, channel): CRPS, squared error and variance, in units of `reference`."""
        size = max(1, CHUNK_VALUES // (members * self.pairs.truth[[0]].numel()))
        forecaster = replace(self.forecaster, perturbation=perturbation)
        while True:
            parts = np.split(rows, range(size, len(rows), size))
            sums = [self._roll_out(forecaster, part, members, seed) for part in parts]
            if perturbation is None or not perturbation.folds.replan():
                return torch.stack(sums).sum(0) / len(rows)

    def _roll_out(self, forecaster: Forecaster, rows: np.ndarray, count: int, seed: int) -> Tensor:
        grid, members = forecaster.grid, self.pairs.members(rows, count, forecaster.interval)
        forcing = None if self.pairs.forcing is None else self.pairs.forcing[rows]
        unit = self.reference.expand(self.leads, members.state.shape[1])
        long = torch.is_grad_enabled() and self.leads * members.state.numel() > _MOST_KEPT_VALUES

        def step(members: Members, lead: int) -> Members:
            # Fresh generators make a step repeatable when the backward pass computes it again.
            groups = (rows * self.leads + lead).tolist()
            draws = GaussianDraws.seeded(seed, groups, count, members.state.device)
            return forecaster.step(members, draws, None if forcing is None else forcing[:, lead])

        results = []
        for lead in range(self.leads):
            members = (
                checkpoint(step, members, lead, use_reentrant=False)
                if long
                else step(members, lead)
            )
            truth = self.pairs.truth[rows + lead].unsqueeze(1)
            errors = (members.state.unflatten(0, (-1, count)) - truth) / grid.broadcast(unit[lead])
            mean = errors.mean(1, keepdim=True)
            variance = (errors - mean).square().sum(1) / max(count - 1, 1)
            crps = fair_crps(errors, torch.zeros_like(variance))
            results.append(grid.mean(torch.stack([crps, mean[:, 0].square(), variance])).sum(1))
        return torch.stack(results, 1)
