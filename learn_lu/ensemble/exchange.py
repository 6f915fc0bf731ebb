"""What goes into one step of the hybrid noise, and what comes out."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Inputs:
    """What a step of the noise reads. All but the clock are (member, channel, *space)."""

    state: Tensor
    #: The model's change, and its last error, each over one interval. Zero where unknown.
    change: Tensor
    last_error: Tensor
    clock: Tensor | None

    def rows(self, chosen: Tensor) -> "Inputs":
        clock = None if self.clock is None else self.clock.expand(len(self.state))[chosen]
        return Inputs(self.state[chosen], self.change[chosen], self.last_error[chosen], clock)


@dataclass(frozen=True)
class Outcome:
    #: After the map, and after the remainder too.
    moved: Tensor
    state: Tensor
    #: (member, axis, *space), if there is a map.
    displacement: Tensor | None
