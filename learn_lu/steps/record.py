"""The user's files as a series of states: their fields, land, gaps and interval."""

import datetime
import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.formats.ensemble_file import DIMENSIONS
from learn_lu.formats.noise_channels import levels_of
from learn_lu.formats.stores import require_storable
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.tensors import Schema, Tensors
from learn_lu.models.base import Model
from learn_lu.reading.coverage import Coverage
from learn_lu.reading.edges import Edges
from learn_lu.reading.layout import Layout
from learn_lu.reading.opening import open_data
from learn_lu.reading.steps import slack, time_scale, time_units
from learn_lu.reading.times import elapsed, usual_interval
from learn_lu.reading.vectors import with_stated_frames
from learn_lu.steps.applying import model_in_units, time_units_of, with_land_of_noise
from learn_lu.steps.settings import Data
from learn_lu.units import seconds_in

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Record:
    """The true states in order of time, and the model that is to forecast them."""

    time: xr.DataArray
    #: Indices into `time` → (step, channel, *space), on the CPU. Gaps are NaN.
    read: Callable[[np.ndarray], Tensor]
    layout: Layout
    model: Model
    #: Each field's attributes, in the order of the channels.
    fields: dict[str, dict[str, Any]]
    #: Which steps hold enough of all their fields.
    usable: np.ndarray
    #: The share of those steps' values, off the land, that is missing.
    gap_share: float = 0.0

    @property
    def schema(self) -> Schema:
        return self.model.schema(self.layout.grid)

    def filled(self, rows: np.ndarray) -> Tensor:
        """Like `read`, with the gaps filled."""
        return self.layout.filled(self.read(rows))


def open_record(
    settings: Data,
    model_for: Callable[[Tensors], Model],
    dtype: np.dtype,
    *,
    noise: xr.Dataset | None = None,
    check: Callable[[Schema, Grid], None] | None = None,
) -> Record:
    """Fields that `settings` give no type are scalars, unless the model has types of its own.

    Args:
        noise: One to be applied. It brings its land, its unit of time, and boundaries for the
            axes that `settings` leave open.
        check: May refuse the fields and their grid, before any value is read.
    """
    typed = Schema.parse(settings.tensors, 2) if settings.tensors else Schema(())
    variables = settings.variables or typed.names or None
    data = open_data(
        required_path(settings),
        variables,
        period=settings.period,
        vectors=settings.vectors,
        **settings.selection,
    )
    edges = Edges(settings.periodic, settings.walls, settings.open_edges)
    boundaries = (noise is not None and noise.attrs.get("boundaries")) or data.attrs.get(
        "boundaries"
    )
    layout = Layout.of(data.assign_attrs(boundaries=boundaries), edges, 2)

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
    layout = layout.with_levels(data, schema.names)
    _require_distinct_levels(layout)
    if noise is not None:
        layout = layout.with_order_of(levels_of(noise))
    if check is not None:
        check(schema, layout.grid)
    data = _thinned(with_stated_frames(data[schema.names], schema), settings.interval)
    fields = {name: data[name].attrs for name in schema.names}
    layout = layout.with_vectors(schema, fields)
    units = time_units(data["time"]) if noise is None else time_units_of(noise)
    # A model that refuses these data does so before the scan, and then learns of the land.
    model_in_units(model, fields, layout, units, settings.path)
    layout, usable, gap_share = survey(data, layout, infer=settings.infer_missing)
    if noise is not None:
        layout = with_land_of_noise(layout, noise)
    model = model_in_units(model, fields, layout, units, settings.path)

    def read(rows: np.ndarray) -> Tensor:
        part = data.isel(time=rows).compute(scheduler="synchronous")
        return layout.read(part, schema.names, {"time": len(rows)}, dtype, gaps=True)

    return Record(data["time"], read, layout, model, fields, usable, gap_share)


def survey(
    data: xr.Dataset, layout: Layout, *, infer: bool, label: str = "The data"
) -> tuple[Layout, np.ndarray, float]:
    """Read every value, and say what was found.

    Returns the layout with the fields' land, which steps are usable, and their share of gaps.
    """
    found = {
        n: Coverage.of(array, layout.dims_of(str(n)), infer=infer) for n, array in data.items()
    }
    for name, coverage in found.items():
        if coverage.land.all():
            raise InputError(
                f"{name!r} is NaN at every step and in every cell. Choose other data.variables, "
                "or another data.region or data.level."
            )
        coverage.report(name)
    layout = layout.with_more_land(*(coverage.land for coverage in found.values()))
    usable, sea = np.all([coverage.usable for coverage in found.values()], 0), layout.sea()
    if not usable.any():
        raise InputError(f"No step has all of {list(found)}. Choose other data.variables.")
    shares = [coverage.gaps[usable].mean() / (~coverage.land).sum() for coverage in found.values()]
    if not sea.all():
        text = "%s: %d of %d cells are land, since a field is never observed there."
        log.info(text, label, (~sea).sum(), sea.size)
    if gap_share := float(np.mean(shares)):
        log.warning(
            "%s lack %.3g%% of their values off the land. These gaps are filled for the model, "
            "and have no weight in the maps, the fit and the scores.",
            label,
            100 * gap_share,
        )
    return layout, usable, gap_share


def required_path(settings: Data) -> Any:
    if settings.path is None:
        raise InputError("Name your files with data.path, as in data.path=msl.nc.")
    return settings.path


def _require_distinct_levels(layout: Layout) -> None:
    if (vertical := layout.vertical) is None:
        return
    if vertical.axis.isnull().any() or len(set(vertical.axis.values)) < vertical.size:
        raise InputError(
            f"The levels are {vertical.describe()}, of which one is repeated or missing. Give each "
            "a value of its own, or choose among them with `level` (data.level)."
        )


def _thinned(data: xr.Dataset, interval: Any) -> xr.Dataset:
    """The times that lie a whole number of intervals after the first."""
    if interval is None:
        return data
    step, own = _as_number(interval, time_units(data["time"])), usual_interval(data["time"])
    if not (0.99 * own < step < np.inf and abs(step / own - round(step / own)) < 0.01):
        raise InputError(
            f"data.interval is {interval!r}, but must be a multiple of the data's step of {own:g}. "
            "Give a number in the same units (seconds for dates), or text such as 12h or 3months."
        )
    # Step by step, since the lengths of months would add up to a drift.
    turns = np.diff(elapsed(data["time"]), prepend=0) / own
    whole = np.abs(turns - turns.round()) * own <= slack(data["time"], own)
    turns = np.where(whole, turns.round(), turns).cumsum() / round(step / own)
    return data.isel(time=np.abs(turns - turns.round()) < 0.1 * own / step)


def _as_number(interval: Any, units: str) -> float:
    """A number counts the `units` of the times already."""
    try:
        if not isinstance(interval, str | datetime.timedelta | np.timedelta64):
            return float(interval)
        calendar = isinstance(interval, str) and re.search("month|year", interval)
        seconds = seconds_in(str(interval)) if calendar else pd.Timedelta(interval).total_seconds()
    except (ValueError, TypeError):
        return np.nan
    return (seconds or np.nan) * time_scale("s", units, "data.interval", "the times")
