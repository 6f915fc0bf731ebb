"""Forecasts that the user's own model made, in place of a model that we can run."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.models.persistence import Persistence
from learn_lu.reading.archives import open_forecasts
from learn_lu.reading.layout import Layout
from learn_lu.reading.steps import find_later
from learn_lu.reading.times import usual_interval
from learn_lu.steps.record import Record
from learn_lu.steps.settings import Data


@dataclass(frozen=True)
class Archive:
    #: Every lead from one interval to the last that is scored.
    data: xr.Dataset
    layout: Layout
    #: For each step of the record, the forecast that starts then, or −1.
    rows: np.ndarray

    @staticmethod
    def open(settings: Data, record: Record, interval: float, last_lead: int | None) -> "Archive":
        """Without a `last_lead`, it holds all leads up to the first that is missing."""
        if not isinstance(record.model, Persistence):
            raise InputError("data.forecasts takes the place of a model. Leave model=persistence.")
        names = list(record.fields)
        data = open_forecasts(settings.forecasts, names, interval=interval, **settings.selection)
        unbroken = int((data["lead"].values == np.arange(1, data.sizes["lead"] + 1)).sum())
        leads = list(range(1, (last_lead or unbroken) + 1))
        _check_times(data, leads, interval)
        own = Layout.of(data)
        own.require_same(record.layout, "data.forecasts", "data.path")
        rows = find_later(data["time"], record.time, 0, interval)
        return Archive(data.sel(lead=leads), replace(own, grid=record.layout.grid), rows)

    def read(self, starts: np.ndarray, names: list[str], dtype: np.dtype) -> Tensor:
        """(start, lead, channel, *space), for these steps of the record."""
        part = self.data.isel(time=self.rows[starts]).compute(scheduler="synchronous")
        batch: Any = {"time": len(starts), "lead": part.sizes["lead"]}
        return self.layout.read(part, names, batch, dtype).unflatten(0, (len(starts), -1))


def _check_times(data: xr.Dataset, leads: list[int], interval: float) -> None:
    if missing := sorted(set(leads) - set(data["lead"].values)):
        raise InputError(
            f"data.forecasts lacks lead {missing[0]}, counted in intervals of {interval:g}. "
            f"Set ensemble.leads={missing[0] - 1} or less, or change data.interval."
        )
    if data.sizes["time"] > 1 and (apart := usual_interval(data["time"])) > 1.5 * interval:
        raise InputError(
            f"data.forecasts start every {apart:g}, but the analyses come every {interval:g}. "
            f"Set data.interval={apart:g}."
        )
