"""The fields' mean daily cycle is no displacement, so the noise acts on the rest."""

from dataclasses import dataclass

from torch import Tensor

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.noise.noise import DAY, at_time_of_day


@dataclass(frozen=True)
class DailyCycle:
    #: (slot, channel, *space), or None.
    values: Tensor | None
    #: Each member's time of day in seconds, from which `later` counts. None leaves the cycle in.
    clock: Tensor | None

    def clock_at(self, later: float) -> Tensor | None:
        return None if self.clock is None else (self.clock + later % DAY) % DAY

    def removed(self, state: Tensor, later: float = 0.0) -> Tensor:
        cycle = self._at(later, state)
        return state if cycle is None else state - cycle

    def restored(
        self, state: Tensor, start: Tensor, bounds: Perturbation | None, later: float = 0.0
    ) -> Tensor:
        """Put the cycle back, within the `bounds` that the whole fields had at their `start`."""
        if (cycle := self._at(later, state)) is None:
            return state
        return state + cycle if bounds is None else bounds.bounded(state + cycle, start)

    def _at(self, later: float, like: Tensor) -> Tensor | None:
        if self.values is None or (clock := self.clock_at(later)) is None:
            return None
        return at_time_of_day(self.values.to(like), clock)
