"""The states that forecasts start from: in the test period, or in the user's files."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.fit.series import evenly, unbroken_starts
from learn_lu.formats import noise_file
from learn_lu.models.base import Model
from learn_lu.pipeline.context import Context
from learn_lu.pipeline.record import open_record
from learn_lu.reading.layout import Layout


@dataclass(frozen=True)
class Starts:
    time: xr.DataArray
    #: Indices into `time` → their states, and the archived changes that follow if there are any.
    read: Callable[[np.ndarray], tuple[Tensor, Tensor | None]]
    layout: Layout
    #: Each field's attributes, in the order of the channels.
    fields: dict[str, dict[str, Any]]
    model: Model
    interval: float
    cycle: Tensor | None

    @property
    def names(self) -> list[str]:
        return list(self.fields)

    @property
    def state_size(self) -> int:
        return len(self.fields) * self.layout.grid.mask.size


def in_test_period(context: Context) -> Starts:
    """Spread evenly over those from which the truth is known up to the last lead."""
    pairs, settings = context.pairs, context.config.ensemble
    (first, stop), last = pairs.span("test"), settings.lead_list[-1]
    rows = first + evenly(unbroken_starts(pairs.follows[first:stop], last), settings.starts)
    if not len(rows):
        raise InputError(f"The test period is too short for lead {last}. Lower ensemble.leads.")
    forcing = pairs.forcing()

    def read(chosen: np.ndarray) -> tuple[Tensor, Tensor | None]:
        changes = None if forcing is None else forcing[rows[chosen]]
        return pairs.raw("initial", rows[chosen]), changes

    time, fields = pairs.data["start"][rows], {name: pairs.data[name].attrs for name in pairs.names}
    return Starts(time, read, pairs.layout, fields, context.model, pairs.interval, pairs.cycle)


def in_files(context: Context, noise: xr.Dataset) -> Starts:
    """The states in `data.path`. Types and boundaries default to those that `noise` records."""
    tensors = json.loads(noise.attrs.get("tensors", "null"))
    record = open_record(context, tensors, noise.attrs.get("boundaries"))
    rows = evenly(np.flatnonzero(record.usable), context.config.ensemble.starts)
    return Starts(
        record.data["time"][rows],
        lambda chosen: (record.read(rows[chosen]), None),
        record.layout,
        record.fields,
        record.model,
        float(noise.attrs["interval"]),
        noise_file.daily_cycle_of(noise, record.schema.names, record.layout),
    )
