"""The levels that stand beside a horizontal grid, each with its own land and thickness."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from learn_lu.geometry.grid import Grid


@dataclass(frozen=True, eq=False)
class Levels:
    """They run in ascending order of their coordinate, and each has some sea.

    A state has one channel for each surface field. Any other field has one for each level, side by
    side: u₀, u₁, v₀, v₁, ps. So has a displacement: dx₀, dx₁, dy₀, dy₁.
    """

    values: np.ndarray
    #: The horizontal grid with each level's land. Levels with the same land share one object.
    grids: tuple["Grid", ...]
    #: In the file's own units, or ones where it gives none.
    thickness: np.ndarray
    #: The index of the level nearest the surface, whose land and map the surface fields take.
    surface: int
    #: For each field of a state, in order: whether it is on levels.
    fields: Mapping[str, bool]

    def __len__(self) -> int:
        return len(self.grids)

    @property
    def masks(self) -> np.ndarray:
        """(level, *space): True on water."""
        return np.stack([grid.mask for grid in self.grids])

    def channels(self, name: str) -> slice:
        """Where a field lies among the channels of a state."""
        sizes = [len(self) if layered else 1 for layered in self.fields.values()]
        index = list(self.fields).index(name)
        return slice(sum(sizes[:index]), sum(sizes[: index + 1]))


def grids_with(grid: "Grid", masks: np.ndarray) -> tuple["Grid", ...]:
    """`grid` with each of `masks` (level, *space), built once for each that differs."""
    distinct = {mask.tobytes(): mask for mask in masks}
    built = {key: grid.with_mask(mask) for key, mask in distinct.items()}
    return tuple(built[mask.tobytes()] for mask in masks)
