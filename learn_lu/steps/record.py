"""The user's files as a series of states: their fields, land, gaps and interval."""

import datetime
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.fit.series import CHUNK_VALUES
from learn_lu.formats.ensemble_file import DIMENSIONS
from learn_lu.formats.stores import require_storable
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.tensors import Schema, Tensors
from learn_lu.models.base import Model
from learn_lu.reading.layout import Edges, Layout
from learn_lu.reading.opening import open_data
from learn_lu.reading.times import elapsed, usual_interval
from learn_lu.steps.settings import Data

log = logging.getLogger(__name__)
# A step that lacks more than this share of the usual cells is a gap, and adds nothing to the land.
_MOST_EXTRA_MISSING = 0.02


@dataclass(frozen=True)
class Record:
    """The true states in order of time, and the model that is to forecast them."""

    time: xr.DataArray
    #: Indices into `time` → (step, channel, *space), on the CPU.
    read: Callable[[np.ndarray], Tensor]
    layout: Layout
    model: Model
    #: Each field's attributes, in the order of the channels.
    fields: dict[str, dict[str, Any]]
    #: Which steps hold all their fields.
    usable: np.ndarray

    @property
    def schema(self) -> Schema:
        return self.model.schema(self.layout.grid)


def open_record(
    settings: Data,
    model_for: Callable[[Tensors], Model],
    dtype: np.dtype,
    *,
    boundaries: str | None = None,
    check: Callable[[Schema, Grid], None] | None = None,
) -> Record:
    """Fields that `settings` give no type are scalars, unless the model has types of its own.

    Args:
        boundaries: As a file stores them, for the axes that `settings` leave open.
        check: May refuse the fields and their grid, before any value is read.
    """
    typed = Schema.parse(settings.tensors, 2) if settings.tensors else Schema(())
    variables = settings.variables or typed.names or None
    data = open_data(
        required_path(settings), variables, period=settings.period, **settings.selection
    )
    edges = Edges(settings.periodic, settings.walls, settings.open_edges)
    boundaries = boundaries or data.attrs.get("boundaries")
    layout = Layout.of(data.assign_attrs(boundaries=boundaries), edges)

    scalars = {str(name): "scalar" for name in data.data_vars if name not in typed.names}
    model = model_for(typed.as_dict() | scalars)
    schema = model.schema(layout.grid)
    if missing := [name for name in schema.names if name not in data]:
        raise InputError(
            f"The model needs the fields {schema.names}, but {missing} are not among those read, "
            f"{list(data.data_vars)}. Check data.variables and data.tensors."
        )
    # Refused now, since the scan below reads every value.
    require_storable(schema.names, DIMENSIONS)
    if check is not None:
        check(schema, layout.grid)
    data = _thinned(data[schema.names], settings.interval)
    usable, land = _scan(data)
    layout = layout.with_land(land)

    def read(rows: np.ndarray) -> Tensor:
        part = data.isel(time=rows).compute(scheduler="synchronous")
        return layout.read(part, schema.names, {"time": len(rows)}, dtype)

    fields = {name: data[name].attrs for name in schema.names}
    return Record(data["time"], read, layout, model, fields, usable)


def required_path(settings: Data) -> Any:
    if settings.path is None:
        raise InputError("Name your files with data.path, as in data.path=msl.nc.")
    return settings.path


def _thinned(data: xr.Dataset, interval: Any) -> xr.Dataset:
    """The times that lie a whole number of intervals after the first."""
    if interval is None:
        return data
    step, own = _as_number(interval), usual_interval(data["time"])
    if not (0.99 * own < step < np.inf and abs(step / own - round(step / own)) < 0.01):
        raise InputError(
            f"data.interval is {interval!r}, but must be a multiple of the data's step of {own:g}. "
            "Give a number in the same units (seconds for dates), or text such as 12h."
        )
    turns = elapsed(data["time"]) / step
    return data.isel(time=np.abs(turns - turns.round()) < 0.1 * own / step)


def _as_number(interval: Any) -> float:
    try:
        if isinstance(interval, str | datetime.timedelta | np.timedelta64):
            return pd.Timedelta(interval).total_seconds()
        return float(interval)
    except (ValueError, TypeError):
        return np.nan


def _scan(data: xr.Dataset) -> tuple[np.ndarray, xr.DataArray]:
    """Which steps are usable, and the land: every cell that one of those steps lacks."""
    cells = next(iter(data.data_vars.values()))[0]
    # For each count of missing cells, their union. Few counts occur, whatever the record's length.
    unions: dict[int, np.ndarray] = {}
    counts = []
    for gaps in _missing_cells(data, cells.size):
        counts.append(int(gaps.sum()))
        unions[counts[-1]] = np.packbits(gaps) | unions.get(counts[-1], 0)
    partial = [count for count in counts if count < cells.size]
    if not partial:
        raise InputError(
            f"At every step and in every cell, one of {list(data.data_vars)} is NaN. Choose other "
            "data.variables, or another data.region or data.level."
        )
    usual = int(np.median(partial))
    limit = usual + _MOST_EXTRA_MISSING * (cells.size - usual)
    packed = np.bitwise_or.reduce([union for count, union in unions.items() if count <= limit])
    land = np.unpackbits(packed, count=cells.size).reshape(cells.shape).astype(bool)
    if extra := int(land.sum()) - min(partial):
        log.warning("%d cells are missing at some times, and count as land throughout.", extra)
    return np.array(counts) <= limit, xr.DataArray(land, dims=cells.dims)


def _missing_cells(data: xr.Dataset, cells: int) -> Iterator[np.ndarray]:
    """For each step, where any field has no value."""
    size = max(1, 4 * CHUNK_VALUES // (cells * len(data.data_vars)))
    for first in range(0, data.sizes["time"], size):
        part = data.isel(time=slice(first, first + size)).compute(scheduler="synchronous")
        yield from ~np.isfinite(part.to_dataarray("_field").values).all(0)
