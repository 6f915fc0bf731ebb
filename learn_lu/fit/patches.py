"""Train on patches of a large grid, so that a step costs the same whatever its area.

Patches overlap, and a loss leaves out the margin along each cut. They are drawn in proportion to
their water, and weighted so that a patch's mean is an unbiased estimate of the whole grid's.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from learn_lu.ensemble.conservation import moved_variables
from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.fit.series import Series
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.windows import Window, windows
from learn_lu.models.base import Model
from learn_lu.models.persistence import Persistence
from learn_lu.noise.cropping import cropped
from learn_lu.noise.noise import Noise

log = logging.getLogger(__name__)
# How many patches keep their grid's tables between uses.
_KEPT = 64
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Patch:
    whole: Grid
    window: Window
    grid: Grid
    #: Each cell's weight in a loss, 0 in the margin: as (*space), and on each channel's level.
    areas: Tensor
    weights: Tensor

    def mean(self, values: Tensor) -> Tensor:
        """(..., channel, *space) → (..., channel): an estimate of the whole grid's mean."""
        return (values * self.weights).sum(self.grid.dims)

    def series(self, states: Series) -> Series:
        def read(rows: np.ndarray) -> Tensor:
            values = states.read(rows)
            if self._lacks_a_level:
                values = Layers.of(self.whole).extended(values)
            return self.window.crop(values)

        return replace(states, read=read)

    def perturbation(
        self, perturbation: Perturbation, adjust: Callable[[Noise], Noise] | None = None
    ) -> Perturbation:
        noise = cropped(perturbation.noise, self.window, self.grid, adjust)
        return replace(perturbation, noise=noise)

    @cached_property
    def _lacks_a_level(self) -> bool:
        """The one cell that stands for such a level takes the nearest water's values."""
        levels = self.whole.levels
        return levels is not None and not levels.masks[self.window.index].any((1, 2)).all()


class Patches:
    def __init__(self, grid: Grid, side: int, margin: int) -> None:
        self.grid, self._margin, self._cover = grid, margin, np.zeros(grid.shape)
        every = windows(grid, side, margin)
        for window in every:
            self._cover[window.index] += window.inside(margin)
        areas = grid.cell_areas() * grid.mask
        shares = np.array([(areas[window.index] * self._share(window)).sum() for window in every])
        self.windows = [window for window, share in zip(every, shares, strict=True) if share > 0]
        self.chances = shares[shares > 0] / shares.sum()
        #: In the average patch.
        self.cells = round(self.chances @ [w.y.size * w.x.size for w in self.windows])
        self.patch = lru_cache(_KEPT)(self._patch)

    @staticmethod
    def of(grid: Grid, side: int, margin: int, model: Model, state: Tensor) -> "Patches | None":
        """None if the whole grid must be used. `state` is any one of the model's."""
        patches = Patches(grid, side, margin)
        if len(every := patches.windows) == 1 and every[0].inside(1).all():
            return None
        if not all(_moves_alike(model, state, patches.patch(i)) for i in (0, len(every) - 1)):
            log.info("The model's `move` needs the whole grid, so training takes no patches.")
            return None
        return patches

    def _patch(self, index: int) -> Patch:
        window = self.windows[index]
        share = self.grid.table(self._share(window) / self.chances[index])
        areas, weights = (window.crop(x.weights) * share for x in (self.grid, Layers.of(self.grid)))
        return Patch(self.grid, window, window.of(self.grid), areas, weights)

    def _share(self, window: Window) -> np.ndarray:
        """Each cell counts once in all, however many patches hold it."""
        return window.inside(self._margin) / self._cover[window.index]


#: Positions in a batch → each patch that some of them lie on, with those. None is the whole grid.
Places = Callable[[np.ndarray], Iterator[tuple[Patch | None, np.ndarray]]]


def chosen_places(patches: Patches | None, seed: int | np.random.Generator, count: int) -> Places:
    """For a batch of `count` samples. They lie more evenly than independent draws would."""
    if patches is None:
        return lambda positions: iter([(None, positions)])
    points = (np.random.default_rng(seed).random() + _GOLDEN * np.arange(count)) % 1
    chosen = np.searchsorted(patches.chances.cumsum()[:-1], points, side="right")

    def places(positions: np.ndarray) -> Iterator[tuple[Patch, np.ndarray]]:
        for index in np.unique(chosen[positions]).tolist():
            yield patches.patch(index), positions[chosen[positions] == index]

    return places


def runs_on_patches(model: Model) -> bool:
    """Any other model would need the values beyond a patch's cuts."""
    return type(model) is Persistence


def _moves_alike(model: Model, state: Tensor, patch: Patch) -> bool:
    """A model's own `move` may read tables that have the whole grid's shape, such as a depth."""
    if type(model).move is Model.move:
        return True

    def moved(state: Tensor, grid: Grid) -> Tensor:
        parts = zip(Layers.of(grid).grids, Layers.of(grid).split(state), strict=True)
        own, fields = next(parts)
        return torch.cat([x[:1] for x, _ in moved_variables(fields, model, own)], 1) * own.wet

    expected = patch.window.crop(moved(state, patch.whole))
    try:
        found = moved(patch.window.crop(state), patch.grid)
    except (RuntimeError, IndexError, ValueError):
        return False
    scored = patch.grid.table(patch.window.inside(2))
    return bool(((found - expected).abs() * scored <= 1e-4 * expected.abs().max()).all())
