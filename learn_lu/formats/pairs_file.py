"""pairs.zarr: for each valid time, the initial state, the forecast from it, and the truth.

What was not observed is NaN, as is a forecast where its initial state was. The attribute
`gap_share` says whether there are such gaps off the land.
"""

import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.fit.pairs import Pairs
from learn_lu.fit.series import CHUNK_VALUES, Series
from learn_lu.formats.daily_cycle import daily_cycle_of, encode_daily_cycle
from learn_lu.formats.stores import Blank, ZarrWriter
from learn_lu.geometry.tensors import Schema
from learn_lu.noise.noise import DAY, at_time_of_day
from learn_lu.reading import steps
from learn_lu.reading.layout import Layout
from learn_lu.reading.times import time_of_day

ROLES = ("initial", "forecast", "truth")
#: Names that no field can have, besides those of the axes.
COORDINATES = ("time", "role", "start", "period", "land", "daily_cycle", "clock", "field")
PERIODS = ("training", "validation", "test")


def rows_per_chunk(layout: Layout, names: Sequence[str]) -> int:
    """It depends on the grid alone, so that files and results never depend on the workers."""
    return max(1, min(64, CHUNK_VALUES // (2 * state_size(layout, names))))


def state_size(layout: Layout, names: Sequence[str]) -> int:
    """How many values one state of these fields has."""
    return len(layout.channels(names)) * layout.grid.mask.size


def create_pairs(
    path: Path,
    layout: Layout,
    schema: Schema,
    times: xr.Dataset,
    fields: Mapping[str, Mapping[str, Any]],
    dtype: np.dtype,
    *,
    cycle: Tensor | None = None,
    later_leads: int = 0,
) -> ZarrWriter:
    """`times` has `time`, `start`, `period` and the attribute `interval`; `fields` has attributes.

    Archived forecasts add one role for each of their `later_leads`, after the first.
    """
    roles = [*ROLES, *(f"forecast_{lead}" for lead in range(2, later_leads + 2))]
    frame = times.assign_coords(layout.coords).assign_coords(role=roles)
    frame = frame.assign_coords(land=layout.land)
    if cycle is not None:
        frame = frame.assign_coords(encode_daily_cycle(cycle, schema.names, layout))
    frame.attrs.update(layout.attrs, tensors=json.dumps(schema.as_dict()))
    dims = {name: ("time", "role", *layout.dims_of(name)) for name in schema.names}
    variables = {
        name: Blank({dim: frame.sizes[dim] for dim in own}, dtype, fields[name])
        for name, own in dims.items()
    }
    chunks = {"time": rows_per_chunk(layout, schema.names), "role": 1}
    return ZarrWriter(path, frame, variables, chunks)


class PairsStore:
    """Reads pairs as tensors `like` a given one, and as series with the daily cycle taken out."""

    def __init__(self, data: xr.Dataset, like: Tensor) -> None:
        self.data, self._like = data, like
        layout = Layout.of(data, ndim=len(data.attrs.get("boundaries", "").split()) or None)
        self.schema = Schema.parse(json.loads(self.data.attrs["tensors"]), layout.grid.ndim)
        self.names = self.schema.names
        layout = layout.with_levels(data, self.names).with_land(data["land"])
        self.layout, self.grid = (
            layout.with_vectors(self.schema, self.fields),
            layout.grid.like(like),
        )
        #: What tables and figures call each channel.
        self.labels = layout.labels(self.names)
        self.interval = float(self.data.attrs["interval"])
        self.time = self.data["time"]
        self.clock = time_of_day(self.time)
        self.has_gaps = bool(self.data.attrs.get("gap_share"))
        self.chunk = rows_per_chunk(self.layout, self.names)

    @cached_property
    def cycle(self) -> Tensor | None:
        cycle = daily_cycle_of(self.data, self.names, self.layout)
        return None if cycle is None else cycle.to(self._like)

    @cached_property
    def follows(self) -> np.ndarray:
        """Whether each pair starts where the one before it ends, in the same period."""
        period = self.data["period"].values
        return steps.follows(self.time, self.interval) & (period == np.roll(period, 1))

    @property
    def state_bytes(self) -> int:
        return state_size(self.layout, self.names) * self._like.element_size()

    @property
    def archived_leads(self) -> int | None:
        """How far the archived forecasts reach, if the pairs were made from any."""
        return self.data.sizes["role"] - 2 if self.data.attrs.get("archived") else None

    def span(self, period: str) -> tuple[int, int]:
        rows = np.flatnonzero(self.data["period"].values == PERIODS.index(period))
        if not len(rows):
            raise InputError(f"The pairs have no {period} period. Select more of their times.")
        return int(rows[0]), int(rows[-1]) + 1

    @property
    def fields(self) -> dict[str, dict[str, Any]]:
        """Each field's attributes, in the order of the channels."""
        return {name: self.data[name].attrs for name in self.names}

    def raw(self, role: str, rows: np.ndarray) -> Tensor:
        """With their daily cycle, and with any gaps filled."""
        values = self._stored(role, rows)
        return (self.layout.filled(values) if self.has_gaps else values).to(self._like)

    def seen(self, role: str, rows: np.ndarray) -> Tensor:
        """Like `raw`: 0 in the gaps, and 1 elsewhere."""
        return self._stored(role, rows).isfinite().to(self._like)

    def observed(self) -> Series | None:
        """1 where all that makes a pair was observed. None if there are no gaps."""

        def read(rows: np.ndarray) -> Tensor:
            return torch.stack([self.seen(role, rows) for role in ROLES]).prod(0)

        return Series(read, self.follows, self.clock) if self.has_gaps else None

    def series(self, role: str) -> Series:
        def read(rows: np.ndarray) -> Tensor:
            values = self.raw(role, rows)
            if self.cycle is None or self.clock is None:
                return values
            start = self._like.new_tensor((self.clock[rows] - self.interval) % DAY)
            clock = start if role == "initial" else start + self.interval
            return values - at_time_of_day(self.cycle, clock)

        return Series(read, self.follows, self.clock)

    def forcing(self) -> Series | None:
        """What archived forecasts change over each lead, as (lead, channel, *space)."""
        if self.archived_leads is None:
            return None
        roles = [str(role) for role in self.data["role"].values if role != "truth"]

        def read(rows: np.ndarray) -> Tensor:
            return torch.stack([self.raw(role, rows) for role in roles], 1).diff(dim=1)

        return Series(read, self.follows, self.clock)

    def all_periods(self) -> Pairs:
        """Every pair, read when it is asked for."""
        initial, forecast, truth = map(self.series, ROLES)
        return Pairs(initial, forecast, truth, self.forcing(), self.observed())

    def period(self, name: str) -> Pairs:
        """One period, stored for quick reading in any order."""
        span, whole = self.span(name), vars(self.all_periods())
        return Pairs(**{key: x.part(*span).stored() for key, x in whole.items() if x is not None})

    def _stored(self, role: str, rows: np.ndarray) -> Tensor:
        data = self.data.sel(role=role)
        return read_rows(data, self.names, rows, self.layout, gaps=self.has_gaps)


def read_rows(
    data: xr.Dataset,
    names: Sequence[str],
    rows: np.ndarray,
    layout: Layout,
    dim: str = "time",
    *,
    gaps: bool = False,
) -> Tensor:
    """(row, channel, *space) from a store. A run of rows is read as a slice, which is faster."""
    run = np.array_equal(rows, np.arange(rows[0], rows[0] + len(rows)))
    part = data[list(names)].isel({dim: slice(rows[0], rows[-1] + 1) if run else rows})
    batch = {d: size for d, size in part[names[0]].sizes.items() if d not in layout.sizes}
    return layout.read(part, names, batch, None, gaps=gaps)
