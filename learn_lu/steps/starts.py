"""The states that forecasts start from: in the test period, or in the user's files."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.fit.series import evenly
from learn_lu.formats.pairs_file import PairsStore, state_size
from learn_lu.models.base import Model
from learn_lu.reading.layout import Layout
from learn_lu.reading.steps import find_later, time_scale, time_units
from learn_lu.reading.times import time_of_day
from learn_lu.steps.applying import daily_cycle_for, time_units_of
from learn_lu.steps.pairs import Pairing
from learn_lu.steps.periods import starts_for_lead
from learn_lu.steps.record import Record
from learn_lu.steps.settings import Ensemble


class Initial(NamedTuple):
    """All that is known at some starts. Each has one row, or one for each of its members."""

    #: (row, channel, *space)
    state: Tensor
    #: Like `state`: truth less forecast of the interval that ends at the start, or zeros.
    last_error: Tensor | None = None
    #: (start, lead, channel, *space): what an archived forecast from the start changes.
    forcing: Tensor | None = None


@dataclass(frozen=True)
class Starts:
    #: (start,). Plain numbers do where the times are unknown.
    time: xr.DataArray
    #: Takes indices into `time`.
    read: Callable[[np.ndarray], Initial]
    layout: Layout
    #: Each field's attributes, in the order of the channels.
    fields: dict[str, dict[str, Any]]
    model: Model
    interval: float
    cycle: Tensor | None
    #: The length of the unit of `interval`, in the unit of `time`.
    time_scale: float = 1.0

    @property
    def names(self) -> list[str]:
        return list(self.fields)

    @property
    def state_size(self) -> int:
        return state_size(self.layout, self.names)

    def clock(self, rows: np.ndarray) -> Tensor | None:
        seconds = time_of_day(self.time[rows])
        return None if seconds is None else torch.as_tensor(seconds)


def in_test_period(pairs: PairsStore, model: Model, settings: Ensemble) -> Starts:
    """Spread evenly over those from which the truth is known up to the last lead."""
    last, archived = settings.lead_list[-1], pairs.archived_leads
    if archived is not None and last > archived:
        raise InputError(
            f"The pairs hold archived forecasts up to lead {archived}, too few for lead {last}. "
            f"Set ensemble.leads={archived} or less."
        )
    pairs.span("test")
    rows, every = evenly(starts_for_lead(pairs.data, last), settings.starts), pairs.all_periods()

    def read(chosen: np.ndarray) -> Initial:
        own = rows[chosen]
        forcing = None if every.forcing is None else every.forcing[own]
        return Initial(pairs.raw("initial", own), every.last_errors(own), forcing)

    time = pairs.data["start"][rows]
    return Starts(time, read, pairs.layout, pairs.fields, model, pairs.interval, pairs.cycle)


def in_record(record: Record, noise: xr.Dataset, most: int | None, device: str) -> Starts:
    """The last error is known where the record also has the state one interval earlier."""
    interval, rows = float(noise.attrs["interval"]), evenly(np.flatnonzero(record.usable), most)
    cycle = daily_cycle_for(noise, record.fields, record.layout)
    scale = time_scale(
        time_units_of(noise), time_units(record.time), "the noise's time", "the data's"
    )
    pairing = Pairing(record, interval, cycle, device)
    earlier = find_later(record.time, record.time[rows], -interval * scale, interval * scale)
    linked = (earlier >= 0) & record.usable[earlier]

    def read(chosen: np.ndarray) -> Initial:
        state = record.read(rows[chosen])
        error, known = torch.zeros_like(state), linked[chosen]
        if len(before := earlier[chosen][known]):
            initial = record.read(before)
            forecast = pairing.forecast(record.layout.filled(initial), before)
            error[known] = (state[known] - forecast).nan_to_num().masked_fill(initial.isnan(), 0)
        return Initial(record.layout.filled(state), error)

    return Starts(
        record.time[rows], read, record.layout, record.fields, record.model, interval, cycle, scale
    )
