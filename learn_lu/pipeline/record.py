"""The user's files as a series of states: their fields, land, gaps and interval."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.fit.series import CHUNK_VALUES
from learn_lu.geometry.tensors import Schema
from learn_lu.io.layout import Edges, Layout
from learn_lu.io.reading import open_data
from learn_lu.io.times import elapsed, usual_interval
from learn_lu.models.base import Model
from learn_lu.pipeline.config import Data
from learn_lu.pipeline.context import Context

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Record:
    data: xr.Dataset
    layout: Layout
    model: Model
    schema: Schema
    #: Which steps hold all their fields.
    usable: np.ndarray
    dtype: np.dtype

    def read(self, rows: np.ndarray) -> Tensor:
        part = self.data.isel(time=rows).compute(scheduler="synchronous")
        return self.layout.read(part, self.schema.names, {"time": len(rows)}, self.dtype)


def open_record(context: Context, tensors: Any = None, boundaries: str | None = None) -> Record:
    """`tensors` and `boundaries` stand in for what the settings leave open."""
    settings = context.config.data
    variables = settings.variables
    if variables is None and (settings.tensors or tensors):
        variables = Schema.parse(settings.tensors or tensors, 2).names
    data = open_data(
        required_path(settings), variables, **selection(settings), period=settings.period
    )
    edges = Edges(settings.periodic, settings.walls, settings.open_edges)
    layout = Layout.of(
        data.assign_attrs(boundaries=boundaries or data.attrs.get("boundaries")), edges
    )
    stated = settings.tensors or tensors
    typed = Schema.parse(stated, 2) if stated else Schema(())
    scalars = {str(name): "scalar" for name in data.data_vars if name not in typed.names}
    model = context.make_model(typed.as_dict() | scalars)
    schema = model.schema(layout.grid)
    if missing := [name for name in schema.names if name not in data]:
        raise InputError(
            f"The model needs the fields {schema.names}, but {missing} are not among those read, "
            f"{list(data.data_vars)}. Check data.variables and data.tensors."
        )
    data = _thinned(data[schema.names], settings.interval)
    usable, land = _scan(data)
    return Record(data, layout.with_land(land), model, schema, usable, context.dtype)


def required_path(settings: Data) -> Any:
    if settings.path is None:
        raise InputError("Name your files with data.path, as in data.path=msl.nc.")
    return settings.path


def selection(settings: Data) -> dict[str, Any]:
    return {key: getattr(settings, key) for key in ("level", "member", "region", "coarsen")}


def _thinned(data: xr.Dataset, interval: Any) -> xr.Dataset:
    if interval is None:
        return data
    try:
        step = (
            pd.Timedelta(interval).total_seconds() if isinstance(interval, str) else float(interval)
        )
    except (ValueError, TypeError):
        step = np.nan
    own = usual_interval(data["time"])
    if not (step > 0.99 * own and abs(step / own - round(step / own)) < 0.01):
        raise InputError(
            f"data.interval is {interval!r}, but must be a multiple of the data's step of {own:g}. "
            "Give a number in the same units (seconds for dates), or text such as 12h."
        )
    turns = elapsed(data["time"]) / step
    return data.isel(time=np.abs(turns - turns.round()) < 0.1 * own / step)


def _scan(data: xr.Dataset) -> tuple[np.ndarray, xr.DataArray]:
    """Which steps are usable, and the land: every cell that one of those steps lacks."""
    cells = next(iter(data.data_vars.values()))[0]
    size = max(1, 4 * CHUNK_VALUES // (cells.size * len(data.data_vars)))
    # For each count of missing cells, their union. Few counts occur, whatever the record's length.
    unions: dict[int, np.ndarray] = {}
    counts = []
    for first in range(0, data.sizes["time"], size):
        values = data.isel(time=slice(first, first + size)).to_dataarray("_field").values
        for gaps in (~np.isfinite(values)).any(0):
            counts.append(int(gaps.sum()))
            unions[counts[-1]] = np.packbits(gaps) | unions.get(counts[-1], 0)
    partial = [count for count in counts if count < cells.size]
    if not partial:
        raise InputError(
            f"At every step and in every cell, one of {list(data.data_vars)} is NaN. Choose other "
            "data.variables, or another data.region or data.level."
        )
    usual = int(np.median(partial))
    limit = usual + 0.02 * (cells.size - usual)
    packed = np.bitwise_or.reduce([union for count, union in unions.items() if count <= limit])
    land = np.unpackbits(packed, count=cells.size).reshape(cells.shape).astype(bool)
    if extra := int(land.sum()) - min(partial):
        log.warning("%d cells are missing at some times, and count as land throughout.", extra)
    return np.array(counts) <= limit, xr.DataArray(land, dims=cells.dims)
