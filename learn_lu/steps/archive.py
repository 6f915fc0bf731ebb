"""Forecasts that the user's own model made, in place of a model that we can run."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.models.persistence import Persistence
from learn_lu.reading.archives import open_forecasts
from learn_lu.reading.converting import in_units_of
from learn_lu.reading.layout import Layout
from learn_lu.reading.levels import matching_levels
from learn_lu.reading.opening import sole_level
from learn_lu.reading.steps import find_later, time_scale, time_units
from learn_lu.reading.times import format_span, usual_interval
from learn_lu.steps.record import Record, survey
from learn_lu.steps.settings import Data

_LABELS = "data.forecasts", "data.path"


@dataclass(frozen=True)
class Archive:
    #: Every lead from one interval to the last that is scored.
    data: xr.Dataset
    layout: Layout
    #: For each step of the record, the forecast that starts then, or −1.
    rows: np.ndarray
    gap_share: float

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
        _check_level(settings, names[0])
        if time_scale(time_units(data["time"]), time_units(record.time), *_LABELS) != 1:
            raise InputError(
                f"data.forecasts count time in {time_units(data['time'])!r}, but data.path in "
                f"{time_units(record.time)!r}. Give both the same units, or dates."
            )
        frame = xr.Dataset({n: ((), 0, a) for n, a in record.fields.items()}, record.layout.coords)
        data = in_units_of(data.sel(lead=leads), frame, *_LABELS)
        own = Layout.of(data, ndim=2).with_levels(data, names)
        for name in (n for n in names if len(own.dims_of(n)) != len(record.layout.dims_of(n))):
            raise InputError(
                f"{name!r} has several levels in only one of data.forecasts and data.path. Choose "
                "those that both have with data.level."
            )
        own = own.on_grid_of(record.layout, *_LABELS)
        rows = find_later(data["time"], record.time, 0, interval)
        if (rows < 0).all():
            raise InputError(
                f"data.forecasts start from {format_span(data['time'])}, at none of the times of "
                f"data.path, {format_span(record.time)}. Give both for the same period."
            )
        # Only the forecasts that will be used are read.
        data, rows[rows >= 0] = data.isel(time=rows[rows >= 0]), np.arange((rows >= 0).sum())
        own = own.with_vectors(record.schema, record.fields)
        own, usable, gaps = survey(data, own, infer=settings.infer_missing, label="The forecasts")
        complete = np.asarray(usable.reshape(-1, len(leads)).all(1))
        return Archive(data, own, np.where((rows >= 0) & complete[rows], rows, -1), gaps)

    def read(self, starts: np.ndarray, names: list[str], dtype: np.dtype) -> Tensor:
        """(start, lead, channel, *space), for these steps of the record. Gaps are NaN."""
        part = self.data.isel(time=self.rows[starts]).compute(scheduler="synchronous")
        batch: Any = {"time": len(starts), "lead": part.sizes["lead"]}
        forecasts = self.layout.read(part, names, batch, dtype, gaps=True)
        return forecasts.unflatten(0, (len(starts), -1))


def _check_level(settings: Data, name: str) -> None:
    """With no level chosen, each may have just one, and not the same."""
    ours = sole_level(settings.forecasts, name) if settings.level is None else None
    if ours is not None and (theirs := sole_level(settings.path, name)) is not None:
        matching_levels(ours, theirs)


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
