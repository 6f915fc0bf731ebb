"""Stage 1: forecast one interval from each true state, and store it beside the truth."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learn_lu.ensemble.stepping import Forecaster
from learn_lu.fit.cycles import daily_cycle
from learn_lu.fit.series import Series
from learn_lu.formats.pairs_file import PERIODS, create_pairs, rows_per_chunk
from learn_lu.noise.noise import at_time_of_day
from learn_lu.pipeline.archive import Archive
from learn_lu.pipeline.context import Context, in_chunks
from learn_lu.pipeline.periods import plan_pairs
from learn_lu.pipeline.record import Record, open_record
from learn_lu.pipeline.twin import write_twin_pairs
from learn_lu.reading.times import time_of_day, usual_interval
from learn_lu.transport.registry import make_estimator


def write_pairs(context: Context, folder: Path, attrs: dict[str, Any]) -> None:
    write = write_twin_pairs if context.config.source == "twin" else _write_recorded_pairs
    write(context, folder / "pairs.zarr", attrs)


def _write_recorded_pairs(context: Context, path: Path, attrs: dict[str, Any]) -> None:
    config, record = context.config, open_record(context)
    layout, schema, time = record.layout, record.schema, record.data["time"]
    make_estimator(**config.transport).check(schema, layout.grid)
    interval = usual_interval(time)
    archive = None if config.data.forecasts is None else Archive.open(config, record, interval)
    can_start = record.usable if archive is None else archive.rows >= 0
    times, firsts = plan_pairs(time, interval, config, record.usable, can_start)

    cycle = None
    # Archived forecasts have a daily cycle of their own.
    if config.data.daily_cycle and archive is None:
        training = firsts[times["period"].values == PERIODS.index("training")]
        cycle = _daily_cycle(record, training, interval)
    later = 0 if archive is None else archive.data.sizes["lead"] - 1
    writer = create_pairs(
        path, layout, schema, times, record.fields, context.dtype, cycle=cycle, later_leads=later
    )
    chunks = in_chunks(len(firsts), rows_per_chunk(layout, len(schema.names)))
    pairing = _Pairing(record, interval, archive, cycle)
    results = context.map("pairs", pairing.make, [firsts[rows] for rows in chunks])
    for rows, values in zip(chunks, results, strict=True):
        writer.write_fields(rows[0], schema.names, values, axis=2)
    writer.finish(attrs | {"archived": archive is not None})


def _daily_cycle(record: Record, starts: np.ndarray, interval: float) -> Tensor | None:
    def change(rows: np.ndarray) -> Tensor:
        before, after = _both_ends(record, starts[rows])
        return after.double() - before

    clock = time_of_day(record.data["time"][starts + 1])
    changes = Series(change, np.ones(len(starts), bool), clock)
    return daily_cycle(changes, interval, record.layout.grid)


def _both_ends(record: Record, starts: np.ndarray) -> tuple[Tensor, ...]:
    """The states at `starts` and one step later. Each step is read once."""
    needed, where = np.unique([starts, starts + 1], return_inverse=True)
    return record.read(needed)[torch.as_tensor(where).view(2, -1)].unbind()


@dataclass(frozen=True)
class _Pairing:
    record: Record
    interval: float
    archive: Archive | None
    cycle: Tensor | None

    def make(self, context: Context, starts: np.ndarray) -> np.ndarray:
        """(pair, role, channel, *space), from these steps of the record."""
        initial, truth = _both_ends(self.record, starts)
        if self.archive is None:
            forecast, later = self._forecast(initial, starts, context.like), []
        else:
            forecast, *later = self.archive.read(starts, self.record).unbind(1)
        return self.record.layout.restore(torch.stack([initial, forecast, truth, *later], 1))

    def _forecast(self, initial: Tensor, starts: np.ndarray, like: Tensor) -> Tensor:
        """The model never sees the daily cycle, which is put back afterwards."""
        record, before, after = self.record, initial.new_zeros(()), initial.new_zeros(())
        if self.cycle is not None:
            clock = torch.as_tensor(time_of_day(record.data["time"][starts]))
            before = at_time_of_day(self.cycle, clock).to(initial)
            after = at_time_of_day(self.cycle, clock + self.interval).to(initial)
        forecaster = Forecaster(record.model, record.layout.grid, self.interval)
        return forecaster.advance((initial - before).to(like)).cpu() + after
