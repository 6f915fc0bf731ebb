"""A stored noise beside the caller's fields, as the tensors that one perturbation takes."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr
from torch import Tensor

from learn_lu.api.fields import Batch, Fields, precision
from learn_lu.ensemble.daily_cycle import DailyCycle
from learn_lu.ensemble.forecasts import WORKING_COPIES
from learn_lu.ensemble.perturbations import Transport
from learn_lu.errors import InputError
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.spectral import basis_of
from learn_lu.kernels.devices import choose_device
from learn_lu.reading.sources import Source
from learn_lu.reading.times import time_of_day
from learn_lu.reading.valid_time import timing_of
from learn_lu.reading.vertical import Vertical
from learn_lu.steps.applying import daily_cycle_for
from learn_lu.steps.noise import perturbation_from

log = logging.getLogger(__name__)


class Part(NamedTuple):
    """All the fields, or one level of them if the noise has no levels of its own."""

    transport: Transport
    cycle: DailyCycle
    #: Each is (batch, channel, *space).
    state: Tensor
    before: Tensor | None
    last_error: Tensor | None


@dataclass(frozen=True)
class Perturbing:
    noise: xr.Dataset
    given: Fields
    batch: Batch

    def layers(self, *, of_vectors: bool = False) -> Layers:
        """Those that join the results of the `parts`."""
        grid = self.given.layout.grid
        if Vertical.of(self.noise, ["a"]) is not None:
            return Layers(grid)
        return (Layers.of_vectors if of_vectors else Layers.of)(grid, apart=True)

    def parts(
        self, before: Source | None, last_error: Source | None, device: str, scheme: str = "finite"
    ) -> Iterator[Part]:
        given, batch, dtype, layers = (
            self.given,
            self.batch,
            precision(self.given.named),
            self.layers(),
        )
        state = given.read(batch, dtype, copies=WORKING_COPIES).to(choose_device(device))
        clock = self._clock(state)

        def beside(fields: Source | None, name: str) -> list[Tensor] | list[None]:
            if fields is None:
                return [None] * len(layers.grids)
            values = given.read_beside(fields, name, batch, dtype, difference=name == "last_error")
            return layers.split(values.to(state))

        @cache
        def prepared(grid: Grid) -> tuple[Transport, DailyCycle]:
            layout = given.layout if grid.levels else given.layout.horizontal(grid)
            noise = _same_maps(self.noise, given.layout.grid, grid)
            transport = perturbation_from(noise, layout, given.model, state, scheme=scheme)
            assert isinstance(transport, Transport)
            return transport, DailyCycle(daily_cycle_for(noise, given.attributes, layout), clock)

        known = layers.split(state), beside(before, "before"), beside(last_error, "last_error")
        for grid, own, earlier, error in zip(layers.grids, *known, strict=True):
            yield Part(*prepared(grid), own, earlier, error)

    def _clock(self, like: Tensor) -> Tensor | None:
        """The time of day at which each row of the flat batch is valid, where it is known."""
        daily = "daily_cycle" in self.noise or "daily_drift" in self.noise
        try:
            time = timing_of(self.given.named, self.noise.attrs["interval"], "the ensemble").valid
        except InputError:
            if daily:
                raise
            return None
        seconds = None if time is None else time_of_day(time)
        if time is None or seconds is None:
            if daily:
                log.warning("The fields have no dates, so the noise's daily cycle is left out.")
            return None
        return like.new_tensor(
            xr.Variable(time.dims, seconds).set_dims(self.batch).values.flatten()
        )


def _same_maps(noise: xr.Dataset, whole: Grid, part: Grid) -> xr.Dataset:
    """A noise whose tails are as large on the smaller sea of one level as on the `whole`."""
    tails = [name for name in noise.data_vars if str(name).endswith("tail_amplitude")]
    if not tails or np.array_equal(whole.mask, part.mask):
        return noise
    factor = basis_of(whole).height / basis_of(part).height
    return noise.assign({name: factor * noise[name] for name in tails})
