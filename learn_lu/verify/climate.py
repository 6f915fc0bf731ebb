"""How far a long run's climate lies from the truth's, after Ross et al. (2023)."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import wasserstein_distance
from torch import Tensor

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.verify.diagnostics import spectrum

STATISTICS = ("distribution", "spectrum")


@dataclass(frozen=True)
class Climate:
    #: For each channel, its values at all times and in all cells that count, and their areas.
    values: list[np.ndarray]
    weights: list[np.ndarray]
    #: (channel, ring): the mean variance in each ring of wavenumber.
    spectrum: np.ndarray

    @staticmethod
    def of(states: Tensor, grid: Grid, observed: Tensor | None = None) -> "Climate":
        """From (time, channel, *space). `observed` is like them, and 0 in the gaps."""
        states = states.double().cpu()
        areas = Layers.of(grid.like(states)).weights.expand_as(states)
        areas = areas if observed is None else areas * observed.to(areas)
        channels = list(zip(states.unbind(1), areas.unbind(1), strict=True))
        power = torch.stack([spectrum(part, grid)[1].sum(0) for part in states.split(16)]).sum(0)
        return Climate(
            [values[area > 0].numpy() for values, area in channels],
            [area[area > 0].numpy() for _, area in channels],
            (power / len(states)).numpy(),
        )

    def distances(self, truth: "Climate") -> np.ndarray:
        """(channel, statistic): Wasserstein's ∫|F − G| dx, and the rms error of the spectrum."""
        parts = zip(self.values, truth.values, self.weights, truth.weights, strict=True)
        errors = np.linalg.norm(self.spectrum - truth.spectrum, axis=1)
        rings = max(1, self.spectrum.shape[1])
        return np.stack([[wasserstein_distance(*part) for part in parts], errors / rings**0.5], 1)

    def densities(self, edges: np.ndarray) -> np.ndarray:
        """(channel, bin): the probability density between `edges` (channel, bin + 1)."""
        parts = zip(self.values, self.weights, edges, strict=True)
        shares = [np.histogram(x, bins, weights=w / w.sum())[0] for x, w, bins in parts]
        return np.stack(shares) / np.diff(edges)


def similarity(distances: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """1 − distance / the plain model's: 1 is the truth's climate, and 0 is no gain."""
    return 1 - distances / np.where(plain > 0, plain, np.nan)
