"""A bound on each cell's change, which noises of format version 2 may hold. Training fits none."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from learn_lu.noise.filters.base import Filter, Increment, Step, Table


@dataclass(frozen=True)
class Clip(Filter):
    """δ ← clamp(δ, ±limit dt / interval), for the whole change δ of each cell."""

    #: (channel,)
    limit: Tensor

    TABLES: ClassVar = {
        "limit": Table(
            "remainder_limit", ("remainder_part",), "largest change of a cell in one interval", None
        )
    }

    def __call__(self, increment: Increment, step: Step) -> Increment:
        limit = step.layers.grid.broadcast(step.fraction * self.limit)
        change = increment.shift + increment.remainder
        return increment.plus(change.clamp(-limit, limit) - change)
