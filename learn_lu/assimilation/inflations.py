"""The ways to keep a filter's ensemble from collapsing."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from learn_lu.assimilation.position_inflation import inflate_positions
from learn_lu.ensemble.perturbations import Perturbation, Transport
from learn_lu.ensemble.time_loop import Members, perturb_settled
from learn_lu.noise.memory import GaussianDraws


class Inflation:
    """Does nothing. A subclass acts before the analysis or after it."""

    def before(
        self, members: Members, previous: Tensor, draws: GaussianDraws, dt: float
    ) -> Members:
        """The background, from the `members` that the model has reached from `previous`."""
        return members

    def after(self, background: Tensor, analysis: Tensor) -> Tensor:
        return analysis


@dataclass(frozen=True)
class Multiplicative(Inflation):
    """Multiply the background's anomalies by `factor`."""

    factor: float

    def before(
        self, members: Members, previous: Tensor, draws: GaussianDraws, dt: float
    ) -> Members:
        return replace(members, state=_widened(members.state, self.factor))


@dataclass(frozen=True)
class RelaxedSpread(Inflation):
    """Relaxation to prior spread: σ_a ← σ_a + share (σ_b − σ_a), at each point."""

    share: float

    def after(self, background: Tensor, analysis: Tensor) -> Tensor:
        prior, posterior = background.std(0), analysis.std(0)
        ratio = torch.where(posterior > 0, prior / posterior, 1)
        return _widened(analysis, 1 + self.share * (ratio - 1))


@dataclass(frozen=True)
class Stochastic(Inflation):
    """Perturb each member of the background. The noise's memory lasts from cycle to cycle."""

    perturbation: Perturbation
    #: The share by which the anomalies are first widened.
    stretch: float = 0.0

    def before(
        self, members: Members, previous: Tensor, draws: GaussianDraws, dt: float
    ) -> Members:
        how = self.perturbation
        state = self._stretched(members.state) if self.stretch else members.state
        # The network reads the model's change, of which the widening is no part.
        before = previous + (state - members.state)
        return perturb_settled(how, replace(members, state=state), draws, dt, before=before)

    def _stretched(self, ensemble: Tensor) -> Tensor:
        """By maps, as `inflate` does, or for a noise that has none by a factor."""
        how, noise = self.perturbation, self.perturbation.noise
        if not isinstance(how, Transport):
            return _widened(ensemble, 1 + self.stretch)
        return inflate_positions(ensemble, self.stretch, how.model, noise.grid, how.folds)


def _widened(ensemble: Tensor, factor: Tensor | float) -> Tensor:
    mean = ensemble.mean(0)
    return mean + factor * (ensemble - mean)
