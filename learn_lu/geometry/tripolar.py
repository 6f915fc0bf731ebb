"""The northern seam of a tripolar grid, where the last row meets its own mirror image."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

Array = TypeVar("Array", np.ndarray, Tensor)
_BLENDED_ROWS = 4


@dataclass(frozen=True)
class NorthFold:
    """Column i goes on as column `pivot` − i, and both axes of the grid turn round.

    The seam runs along the last row's outer faces (NEMO's F-point pivot, and MOM6), or
    `through_centres` (NEMO's T-point pivot). That row then holds each of its cells twice.
    """

    columns: int
    pivot: int
    through_centres: bool

    @property
    def partners(self) -> np.ndarray:
        return (self.pivot - np.arange(self.columns)) % self.columns

    def beyond(self, fields: Array, rows: int) -> Array:
        """The first `rows` rows past the last of `fields` (..., y, x), with no change of sign."""
        stop = fields.shape[-2] - self.through_centres
        last = fields[..., stop - rows : stop, :]
        return self.opposite(last.flip(-2) if isinstance(last, Tensor) else np.flip(last, -2))

    def opposite(self, fields: Array) -> Array:
        """Each column's partner. As an index, `partners` would make a GPU's host wait."""
        if isinstance(fields, Tensor):
            return fields.flip(-1).roll(self.pivot + 1, -1)
        return fields[..., self.partners]

    def extended(self, values: np.ndarray, rows: int) -> np.ndarray:
        return np.concatenate([values, self.beyond(values, rows)], -2)

    def wrap(self, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """Offsets (..., axis, y, x) to the same points from inside the grid, and which crossed."""
        across, up = offsets.unbind(-3)
        row, column = (torch.arange(n, dtype=up.dtype, device=up.device) for n in up.shape[-2:])
        room = (row[-1] - row)[:, None]
        crossed = up > room + 0.5
        across = torch.where(crossed, self.pivot - 2 * column - across, across)
        up = torch.where(crossed, 2 * room + (1 - self.through_centres) - up, up)
        return torch.stack([across, up], -3), crossed

    def merged(self, fields: Tensor, sign: Tensor | int = 1) -> Tensor:
        """With one value in each cell that is held twice. `sign` is −1 for a vector's component."""
        if not self.through_centres:
            return fields
        last = fields[..., -1:, :]
        return torch.cat([fields[..., :-1, :], (last + sign * self.opposite(last)) / 2], -2)

    def joined(self, vectors: Tensor) -> Tensor:
        """Vectors (..., y, x) with any jump at the seam spread over the rows beside it."""
        rest, near = vectors[..., :-_BLENDED_ROWS, :], vectors[..., -_BLENDED_ROWS:, :]
        jump = near[..., -1:, :] + self.opposite(near[..., -1:, :])
        share = torch.linspace(0, 0.5, _BLENDED_ROWS + 1, dtype=near.dtype, device=near.device)
        return torch.cat([rest, near - share[1:, None] * jump], -2)
