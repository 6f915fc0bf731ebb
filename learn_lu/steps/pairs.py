"""Step 1: forecast one interval from each true state, and store it beside the truth."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.ensemble.time_loop import Forecaster
from learn_lu.errors import InputError, locating_errors
from learn_lu.fit.diurnal import daily_cycle
from learn_lu.fit.series import Series
from learn_lu.formats.pairs_file import PERIODS, create_pairs, rows_per_chunk
from learn_lu.geometry.layers import Layers
from learn_lu.kernels.devices import choose_device
from learn_lu.kernels.fusion import fusing
from learn_lu.noise.noise import at_time_of_day
from learn_lu.reading.times import format_time, time_of_day, usual_interval
from learn_lu.steps.archive import Archive
from learn_lu.steps.array_model import ArrayModel
from learn_lu.steps.periods import plan_pairs
from learn_lu.steps.record import Record
from learn_lu.steps.runtime import UPDATES_PER_INTERVAL, Runtime, in_chunks
from learn_lu.steps.settings import Data, Split


def write_pairs(
    path: Path,
    record: Record,
    settings: Data,
    split: Split,
    runtime: Runtime,
    attrs: Mapping[str, Any],
    *,
    interval: float | None = None,
    last_lead: int | None = None,
    check: Callable[[xr.Dataset], None] | None = None,
) -> None:
    """Write pairs.zarr, with `attrs` among its attributes.

    Args:
        interval: By default, the record's usual step.
        last_lead: The last that is kept of archived forecasts.
        check: May refuse the pairs' `time` and `period`, before any forecast is made.
    """
    interval = interval or usual_interval(record.time)
    archive = None
    if settings.forecasts is not None:
        archive = Archive.open(settings, record, interval, last_lead)
        if archive.layout.sea().shape != record.layout.sea().shape:
            raise InputError(
                "data.forecasts have no values on a level of data.path. Leave it out of data.level."
            )
        layout = record.layout.with_mask(archive.layout.sea())
        record = replace(record, layout=layout, gap_share=max(record.gap_share, archive.gap_share))
    layout, schema = record.layout, record.schema
    can_start = record.usable if archive is None else archive.rows >= 0
    times, firsts = plan_pairs(record.time, interval, split, record.usable, can_start)
    if check is not None:
        check(times)

    cycle = None
    # Archived forecasts have a daily cycle of their own.
    if settings.daily_cycle and archive is None:
        training = firsts[times["period"].values == PERIODS.index("training")]
        cycle = _daily_cycle(record, training, interval)
    later = 0 if archive is None else archive.data.sizes["lead"] - 1
    writer = create_pairs(
        path, layout, schema, times, record.fields, runtime.dtype, cycle=cycle, later_leads=later
    )
    chunks = in_chunks(len(firsts), rows_per_chunk(layout, schema.names))
    pairing = Pairing(record, interval, cycle, runtime.device, archive)
    results = runtime.map("pairs", pairing.make, [firsts[rows] for rows in chunks])
    for rows, values in zip(chunks, results, strict=True):
        writer.write(rows[0], layout.by_field(values, schema.names))
    if isinstance(record.model, ArrayModel):
        attrs = {**attrs, **record.model.attrs}
    writer.finish({**attrs, "archived": int(archive is not None), "gap_share": record.gap_share})


@dataclass(frozen=True)
class Pairing:
    """Forecasts of one interval from the steps of a record."""

    record: Record
    interval: float
    cycle: Tensor | None
    device: str
    archive: Archive | None = None

    def make(self, starts: np.ndarray) -> np.ndarray:
        """(pair, role, field, *space) in the caller's order, from these steps of the record."""
        initial, truth = _both_ends(self.record, starts)
        if self.archive is None:
            forecast, later = self.forecast(self.record.layout.filled(initial), starts), []
            forecast = forecast.masked_fill(initial.isnan(), torch.nan)
        else:
            names, dtype = list(self.record.fields), initial.numpy().dtype
            forecast, *later = self.archive.read(starts, names, dtype).unbind(1)
        states = torch.stack([initial, forecast, truth, *later], 1)
        return self.record.layout.restore(states, list(self.record.fields))

    def forecast(self, initial: Tensor, starts: np.ndarray) -> Tensor:
        """The model never sees the daily cycle, which is put back afterwards."""
        record, before, after = self.record, initial.new_zeros(()), initial.new_zeros(())
        if self.cycle is not None and (seconds := time_of_day(record.time[starts])) is not None:
            clock = torch.as_tensor(seconds)
            before = at_time_of_day(self.cycle, clock).to(initial)
            after = at_time_of_day(self.cycle, clock + self.interval).to(initial)
        forecaster = Forecaster(record.model, record.layout.grid, self.interval)
        with (
            fusing(initial[0].numel() * record.time.size * UPDATES_PER_INTERVAL),
            locating_errors(starts=list(map(format_time, record.time.values[starts]))),
        ):
            state = forecaster.advance((initial - before).to(choose_device(self.device)))
        return state.cpu() + after


def _daily_cycle(record: Record, starts: np.ndarray, interval: float) -> Tensor | None:
    def change(rows: np.ndarray) -> Tensor:
        before, after = map(record.layout.filled, _both_ends(record, starts[rows]))
        return after.double() - before

    clock = time_of_day(record.time[starts + 1])
    changes = Series(change, np.ones(len(starts), bool), clock)
    cycle = daily_cycle(changes, interval, record.layout.grid)
    if cycle is None:
        return None
    kept = ~_turns_negative(record, np.union1d(starts, starts + 1), cycle)
    return cycle * record.layout.grid.broadcast(kept)


def _turns_negative(record: Record, steps: np.ndarray, cycle: Tensor) -> Tensor:
    """(channel,): whether a field is never negative at `steps`, but is so without its `cycle`.

    Rain is such a field: less its mean cycle, every dry cell would hold a pattern to be moved.
    """
    layers = Layers.of(record.layout.grid)
    wet, clock = layers.wet > 0, time_of_day(record.time[steps])
    states = Series(lambda rows: record.read(steps[rows]), np.ones(len(steps), bool), clock)
    negative = torch.zeros(2, cycle.shape[1], dtype=torch.bool)
    for rows, chunk in states.chunks():
        times = states.clock_at(rows, cycle)
        assert times is not None
        both = torch.stack([chunk < 0, chunk < at_time_of_day(cycle, times)])
        negative |= (both & wet).flatten(3).any(3).any(1)
    plain, without = layers.by_level(negative).any(1)
    return torch.tensor(layers.per_channel((without & ~plain).tolist()))


def _both_ends(record: Record, starts: np.ndarray) -> tuple[Tensor, ...]:
    """The states at `starts` and one step later. Each step is read once."""
    needed, where = np.unique([starts, starts + 1], return_inverse=True)
    return record.read(needed)[torch.as_tensor(where).view(2, -1)].unbind()
