"""diagnostics.nc: spectra, ranks and reliability, summed one start at a time."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.fit.series import evenly
from learn_lu.formats.ensemble_file import DETERMINISTIC
from learn_lu.formats.pairs_file import PairsStore
from learn_lu.geometry.layers import Layers
from learn_lu.verify.diagnostics import (
    error_by_spread,
    rank_histogram,
    reliability,
    spectrum,
    vertical_moments,
)

_DIMENSIONS = {
    "spectrum": ("source", "lead", "variable", "wavelength"),
    "ranks": ("method", "lead", "variable", "rank"),
    "reliability": ("method", "lead", "variable", "rank", "outcome"),
    "vertical": ("method", "lead", "variable", "departure", "product"),
    "by_spread": ("method", "lead", "variable", "spread_bin", "moment"),
}


class Diagnostics:
    def __init__(self, pairs: PairsStore, leads: list[int], seed: int) -> None:
        self._pairs, self._leads, self._starts = pairs, leads, 0
        self._generator = torch.Generator().manual_seed(seed)
        self._sums: dict[str, dict[str, Tensor]] = defaultdict(dict)
        rows = evenly(np.arange(*pairs.span("training")), 16)
        error = (pairs.raw("truth", rows) - pairs.raw("forecast", rows)).double()
        #: Each field's error over one interval, which sets the thresholds and the bins.
        self._typical = Layers.of(pairs.grid).mean(error.square()).mean(0).sqrt()

    def add(
        self, truth: Tensor, ensembles: dict[str, Tensor], observed: Tensor | None = None
    ) -> None:
        """One start. `truth` is (lead, channel, *space), and ensembles add members after leads.

        `observed` is like `truth`, and 0 in the cells that do not count.
        """
        grid, plain = self._pairs.grid, ensembles[DETERMINISTIC][:, 0]
        self._starts += 1
        self._wavelengths, power = spectrum(truth, grid)
        self._add("spectrum", "truth", power.double())
        for method, ensemble in ensembles.items():
            self._add("spectrum", method, spectrum(ensemble, grid)[1].double().mean(1))
            if ensemble.shape[1] > 1:
                by_lead = list(self._calibration(ensemble, truth, plain, observed))
                for name in by_lead[0]:
                    self._add(name, method, torch.stack([found[name] for found in by_lead]))

    def dataset(self) -> xr.Dataset:
        """The means over starts."""
        arrays = {
            name: (_DIMENSIONS[name], torch.stack([*sums.values()]).cpu().numpy() / self._starts)
            for name, sums in self._sums.items()
        }
        length = {"units": self._pairs.layout.length_units}
        coords = {
            "source": list(self._sums["spectrum"]),
            "method": list(self._sums["ranks"]),
            "lead": self._leads,
            "variable": self._pairs.labels,
            "wavelength": ("wavelength", self._wavelengths.cpu().numpy(), length),
            "outcome": ["forecast", "observed"],
            "moment": ["area", "variance", "squared_error"],
        }
        if "vertical" not in arrays:
            return xr.Dataset(arrays, coords)
        dims, moments = arrays.pop("vertical")
        products, powers = moments[..., 0], moments[..., 1] * moments[..., 2]
        correlations = products / np.sqrt(np.where(powers > 0, powers, np.nan))
        meaning = {"long_name": "correlation with the level before"}
        data = xr.Dataset(arrays, coords | {"departure": ["perturbation", "error"]})
        return data.assign(vertical_correlation=(dims[:-1], correlations, meaning))

    def _add(self, name: str, source: str, values: Tensor) -> None:
        """`values` has the leads in front. Those that a baseline did not reach are NaN."""
        lost = values.new_full((len(self._leads) - len(values), *values.shape[1:]), torch.nan)
        values = torch.cat([values, lost])
        self._sums[name][source] = self._sums[name].get(source, 0) + values

    def _calibration(
        self, ensemble: Tensor, truth: Tensor, plain: Tensor, observed: Tensor | None
    ) -> Iterator[dict[str, Tensor]]:
        """For each lead. The event is a truth half a typical error above the `plain` forecast."""
        grid = self._pairs.grid
        for index, lead in enumerate(self._leads[: len(ensemble)]):
            members, actual = ensemble[index, None], truth[index, None]
            typical = (self._typical * lead**0.5).to(truth)
            threshold = plain[index, None] + grid.broadcast(typical) / 2
            # Each start weighs the same, whatever share of it was observed.
            counted = None if observed is None else observed[index, None]
            if counted is not None:
                counted = counted / grid.broadcast(Layers.of(grid).mean(counted)).clamp(min=1e-12)
            found = {
                "ranks": rank_histogram(members, actual, grid, self._generator, counted),
                "reliability": reliability(members, actual, threshold, grid, counted),
            }
            if members.shape[1] >= 4:
                found["by_spread"] = error_by_spread(members, actual, typical, grid, counted)
            if grid.levels is not None:
                mean = members.mean(1)
                departures = members[0] - mean, actual - mean
                moments = [vertical_moments(x, grid, counted) for x in departures]
                found["vertical"] = torch.stack(moments, 1)
            yield found
