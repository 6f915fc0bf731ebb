"""Cycle an ensemble filter through past pairs, and tune it by how well it tracks the truth."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from learn_lu.assimilation.inflations import Inflation
from learn_lu.assimilation.letkf import Stations, analyse
from learn_lu.ensemble.proposal import centred
from learn_lu.ensemble.time_loop import Forecaster, Members
from learn_lu.errors import BlowUp, locating_errors
from learn_lu.fit.hindcasts import spread_penalty
from learn_lu.fit.pairs import Pairs
from learn_lu.noise.memory import GaussianDraws

# The first ensemble's error and spread, as a share of the climate's variability.
_FIRST_ERROR = 0.3
_FARTHEST_STEP = 8


class CentredDraws(GaussianDraws):
    """Each group's numbers less their mean, which leaves their sample variance as it is."""

    def draw(self, size: int, like: Tensor, *, tabulated: bool = False) -> Tensor:
        return centred(super().draw(size, like, tabulated=tabulated), self.members)


@dataclass(frozen=True)
class Cycle:
    truth: Tensor
    background: Tensor
    analysis: Tensor
    #: (invariant,): the most that the inflation changed a member's total, as a share of it.
    change: Tensor


@dataclass(frozen=True)
class Filtering:
    """One period's truth and observations, which are the same for every inflation."""

    forecaster: Forecaster
    pairs: Pairs
    #: Pairs that follow one another. Each ends in an analysis.
    rows: np.ndarray
    stations: Stations
    #: (member + 1, channel, *space): anomalies of the training period, to start from.
    anomalies: Tensor
    seed: int

    def cycles(self, inflation: Inflation, radius: float) -> Iterator[Cycle]:
        """The localisation reaches zero at `radius` cells. Raises if a member blows up."""
        model, count = self.forecaster, len(self.anomalies) - 1
        taper = self.stations.taper(radius * model.grid.cell_size)
        generator = torch.Generator().manual_seed(self.seed)
        draws = CentredDraws.seeded(self.seed, [0], count, self.anomalies.device)
        members = self.pairs.members(self.rows[:1], count, model.interval)
        # The filter never knows the truth, so it starts with no last error.
        members = replace(members, last_error=None)
        state = members.state + _FIRST_ERROR * (self.anomalies[0] + self.anomalies[1:])
        for step, row in enumerate(self.rows, 1):
            with locating_errors(step=step):
                forecast, truth = model.advance(state), self.pairs.truth[[row]][0]
            members = inflation.before(
                replace(members, state=forecast), state, draws, model.interval
            )
            observed = self.stations.observe(truth, generator)
            analysis, last_error = self._analyse(members, observed, taper)
            members = replace(members, last_error=last_error)
            state = inflation.after(members.state, analysis)
            if not state.isfinite().all():
                raise BlowUp("The analysis holds NaN or infinity.")
            change = model.invariant_change(forecast, members.state)
            if state is not analysis:
                change = change + model.invariant_change(analysis, state)
            yield Cycle(truth, members.state, state, change.abs().amax(0))

    def loss(self, inflation: Inflation, radius: float, skip: int, spread_weight: float) -> float:
        """The mean over fields of log RMSE after `skip` cycles, plus the penalty on spread."""
        grid, count, sums = self.forecaster.grid, len(self.anomalies) - 1, []
        try:
            for cycle in itertools.islice(self.cycles(inflation, radius), skip, None):
                variance, mean = torch.var_mean(cycle.analysis.double(), 0)
                sums.append(grid.mean(torch.stack([(mean - cycle.truth).square(), variance])))
        except BlowUp:
            return math.inf
        error, variance = torch.stack(sums).mean(0).clamp(min=1e-300)
        penalty = spread_penalty((count + 1) / count * variance / error)
        return float(error.log().mean() / 2 + spread_weight * penalty)

    def _analyse(
        self, members: Members, observed: Tensor, taper: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The analysis of the state, and of the last error if the noise reads one.

        Each member's perturbation was its guess at that error, and gets an analysis increment of
        its own. The state's increment would mislead: most of it mends older errors.
        """
        state, error = members.state, members.last_error
        fields = state if error is None else torch.cat([state, error], 1)
        try:
            analysis = analyse(fields, observed, self.stations, taper)
        except torch.linalg.LinAlgError as cause:
            raise BlowUp("The background is too large to analyse.") from cause
        count = state.shape[1]
        return analysis[:, :count].contiguous(), None if error is None else analysis[:, count:]


def climb(loss: Callable[[int, int], float]) -> tuple[int, int]:
    """From (0, 0), step along each axis and down the diagonal in turn, while the `loss` falls.

    While it is infinite, step down the first axis, where weaker inflations lie. A wider radius
    takes more spread away and so needs more inflation, which makes a valley along the diagonal.
    It is not followed upwards, where filters diverge more slowly than a validation shows.
    """
    known, best = cache(loss), (0, 0)
    while math.isinf(known(*best)) and best[0] > -_FARTHEST_STEP:
        best = best[0] - 1, 0
    while True:
        start = best
        for along, across in ((1, 0), (-1, 0), (0, 1), (0, -1), (-1, -1)):
            while max(map(abs, trial := (best[0] + along, best[1] + across))) <= _FARTHEST_STEP:
                if not known(*trial) < known(*best):
                    break
                best = trial
        if best == start:
            return best
