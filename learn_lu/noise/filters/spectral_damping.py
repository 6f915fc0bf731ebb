"""A gain of at most 1 on each half-octave of an increment's waves."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from learn_lu.geometry.channels import on_water, placed
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.spectral import basis_of
from learn_lu.noise.filters.base import Filter, Increment, Step, Table
from learn_lu.noise.tail import bands


@dataclass(frozen=True)
class SpectralDamping(Filter):
    """δ(k) ← gain(k) [(1 − map_damping(k)) shift(k) + remainder(k)]. The gain spares the mean."""

    #: (band,). Fields and levels share it, because gains that differ upset their balances.
    gain: Tensor | None = None
    #: (conserved channel, band). Noises of format version 2 may hold it, and training fits none.
    map_damping: Tensor | None = None

    TABLES: ClassVar = {
        "gain": Table("remainder_kept", ("band",), "gain on the whole perturbation"),
        "map_damping": Table(
            "remainder_taken_back", ("conserved", "band"), "fraction removed from the map's change"
        ),
    }

    def __call__(self, increment: Increment, step: Step) -> Increment:
        layers = step.layers
        of_shift, of_remainder = self.removed(layers.grid, increment.shift.shape[1], step.conserved)
        terms = [(on_water(increment.shift, layers), of_shift)]
        if self.gain is not None:
            terms.append((on_water(increment.remainder, layers), of_remainder))
        return increment.plus(-basis_of(layers.grid).filtered(*terms))

    def removed(self, grid: Grid, channels: int, conserved: list[int]) -> tuple[Tensor, Tensor]:
        """The fraction removed from the shift (channel, *waves), and the remainder (*waves)."""
        k = basis_of(grid).wavenumber
        of_all = (
            torch.zeros_like(k) if self.gain is None else (1 - self.gain)[bands(grid)] * (k > 0)
        )
        if self.map_damping is None:
            return of_all.expand(channels, *k.shape), of_all
        of_map = placed(self.map_damping[None], conserved, channels, grid)[0][:, bands(grid)]
        return of_map + of_all * (1 - of_map), of_all
