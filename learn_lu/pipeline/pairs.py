"""Stage 1: forecast one interval from each true state, and store it beside the truth."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.ensemble.stepping import Forecaster
from learn_lu.errors import InputError
from learn_lu.fit.cycles import daily_cycle
from learn_lu.fit.series import Series
from learn_lu.io import steps
from learn_lu.io.archives import open_forecasts
from learn_lu.io.layout import Layout
from learn_lu.io.pairs_file import create_pairs, rows_per_chunk
from learn_lu.io.times import time_of_day, usual_interval
from learn_lu.models.persistence import Persistence
from learn_lu.noise.noise import at_time_of_day
from learn_lu.pipeline.context import Context
from learn_lu.pipeline.periods import plan_pairs
from learn_lu.pipeline.record import Record, open_record, selection
from learn_lu.pipeline.twin import write_twin_pairs
from learn_lu.transport.registry import make_estimator


def write_pairs(context: Context, folder: Path, attrs: dict[str, Any]) -> None:
    config, path = context.config, folder / "pairs.zarr"
    if config.source == "twin":
        write_twin_pairs(context, path, attrs)
        return
    record = open_record(context)
    make_estimator(**config.transport).check(record.schema, record.layout.grid)
    time, names = record.data["time"], record.schema.names
    interval = usual_interval(time)
    archive = None if config.data.forecasts is None else _Archive.open(context, record, interval)
    can_start = record.usable if archive is None else archive.rows >= 0
    times, firsts = plan_pairs(time, interval, config, record.usable, can_start)

    cycle = None
    if config.data.daily_cycle and archive is None:
        training = firsts[times["period"].values == 0]
        changes = Series(
            lambda rows: record.read(training[rows] + 1).double() - record.read(training[rows]),
            np.ones(len(training), bool),
            time_of_day(time[training + 1]),
        )
        cycle = daily_cycle(changes, interval, record.layout.grid)

    fields = {name: record.data[name].attrs for name in names}
    later = 0 if archive is None else archive.data.sizes["lead"] - 1
    writer = create_pairs(
        path,
        record.layout,
        record.schema,
        times,
        fields,
        context.dtype,
        cycle=cycle,
        later_leads=later,
    )
    size = rows_per_chunk(record.layout, len(names))
    offsets = range(0, len(firsts), size)
    jobs = [(record, archive, cycle, interval, firsts[first : first + size]) for first in offsets]
    for first, values in zip(offsets, context.map("pairs", _forecast_chunk, jobs), strict=True):
        writer.write(first, dict(zip(names, np.moveaxis(values, 2, 0), strict=True)))
    writer.finish(attrs | {"archived": archive is not None})


@dataclass(frozen=True)
class _Archive:
    """Forecasts that the user's own model made."""

    data: xr.Dataset
    layout: Layout
    #: For each step of the record, the forecast that starts then, or −1.
    rows: np.ndarray

    @staticmethod
    def open(context: Context, record: Record, interval: float) -> "_Archive":
        settings, names = context.config.data, record.schema.names
        if not isinstance(record.model, Persistence):
            raise InputError("data.forecasts takes the place of a model. Leave model=persistence.")
        data = open_forecasts(settings.forecasts, names, interval=interval, **selection(settings))
        wanted = range(1, context.config.ensemble.lead_list[-1] + 1)
        if missing := sorted(set(wanted) - set(data["lead"].values)):
            raise InputError(
                f"data.forecasts lacks lead {missing[0]}, counted in intervals of {interval:g}. "
                f"Set ensemble.leads={missing[0] - 1} or less, or change data.interval."
            )
        if data.sizes["time"] > 1 and (apart := usual_interval(data["time"])) > 1.5 * interval:
            raise InputError(
                f"data.forecasts start every {apart:g}, but the analyses come every {interval:g}. "
                f"Set data.interval={apart:g}."
            )
        own = Layout.of(data)
        own.require_same(record.layout, "data.forecasts", "data.path")
        rows = steps.find_later(data["time"], record.data["time"], 0, interval)
        layout = Layout(own.dims, own.coords, own.orderings, record.layout.grid)
        return _Archive(data.sel(lead=list(wanted)), layout, rows)

    def read(self, starts: np.ndarray, record: Record) -> Tensor:
        part = self.data.isel(time=self.rows[starts]).compute(scheduler="synchronous")
        batch: Any = {"time": len(starts), "lead": part.sizes["lead"]}
        return self.layout.read(part, record.schema.names, batch, record.dtype).unflatten(
            0, (len(starts), -1)
        )


def _forecast_chunk(
    context: Context, job: tuple[Record, _Archive | None, Tensor | None, float, np.ndarray]
) -> np.ndarray:
    record, archive, cycle, interval, starts = job
    needed, where = np.unique([starts, starts + 1], return_inverse=True)
    initial, truth = record.read(needed)[where.reshape(2, -1)].unbind()
    if archive is not None:
        forecast, *later = archive.read(starts, record).unbind(1)
        return record.layout.restore(torch.stack([initial, forecast, truth, *later], 1))

    before = after = initial.new_zeros(())
    if cycle is not None:
        clock = torch.as_tensor(time_of_day(record.data["time"][starts]))
        before, after = (at_time_of_day(cycle, clock + dt).to(initial) for dt in (0, interval))
    forecaster = Forecaster(record.model, record.layout.grid, interval)
    forecast = forecaster.advance((initial - before).to(context.like)).cpu() + after
    return record.layout.restore(torch.stack([initial, forecast, truth], 1))
