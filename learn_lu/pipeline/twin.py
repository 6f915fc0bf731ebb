"""A twin experiment: a fine run is the truth, and the same model, coarser, forecasts."""

import inspect
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.ensemble.time_loop import Forecaster
from learn_lu.errors import InputError
from learn_lu.geometry.grid import Grid
from learn_lu.kernels.fusion import fusing
from learn_lu.models.base import Model
from learn_lu.models.initial_states import INITIAL_STATES, stirred
from learn_lu.pipeline.config import Config, Twin
from learn_lu.pipeline.context import Context
from learn_lu.reading.layout import Layout
from learn_lu.reading.own_axes import OwnAxes
from learn_lu.steps.array_model import ArrayModel
from learn_lu.steps.record import Record
from learn_lu.steps.runtime import UPDATES_PER_INTERVAL

_SI_UNITS = {"time": "s", "h": "m", "theta": "m s-2", "u": "m s-1", "v": "m s-1"}


def twin_record(context: Context) -> Record:
    """It is computed as it is read, so it must be read in order and in this process."""
    twin = context.config.twin
    layout, model, truth = coarse_layout(twin), context.make_model(None), FineRun(context)
    units = _SI_UNITS if layout.length_units == "m" else {}
    time = xr.DataArray(twin.interval * np.arange(twin.pairs + 1), dims="time")
    time.attrs["units"] = units.get("time", "1")
    fields = {name: {"units": units.get(name, "1")} for name in model.schema(layout.grid).names}

    def read(rows: np.ndarray) -> Tensor:
        return torch.cat([truth.at(index) for index in rows]).cpu()

    return Record(time, read, layout, _placed(model, layout), fields, np.ones(time.size, bool))


def coarse_layout(twin: Twin) -> Layout:
    return _layout(twin, twin.size // twin.coarsen)


def _layout(twin: Twin, size: int) -> Layout:
    centres = (np.arange(size) + 0.5) * twin.length / size
    units = {"units": "1" if twin.initial == "jets" else "m"}
    frame = xr.Dataset(coords={dim: (dim, centres, units) for dim in "yx"})
    return Layout.of(frame.assign_attrs(boundaries=" ".join(_boundaries(twin))))


class FineRun:
    """The truth, one interval at a time, as block means on the coarse grid."""

    def __init__(self, context: Context) -> None:
        twin, step = context.config.twin, context.config.model.get("step")
        grid = Grid.box((twin.size,) * 2, twin.length, _boundaries(twin))
        model = context.make_model(None, **({"step": step / twin.coarsen} if step else {}))
        state, names = _initial_state(context.config, grid), model.schema(grid).names
        if len(state) != len(names):
            raise InputError(
                f"The twin starts from thermal shallow water's four fields, but the model has "
                f"{names}. Save your own truth, and use experiment=reanalysis."
            )
        self._coarsen = twin.coarsen
        self._fine = Forecaster(_placed(model, _layout(twin, twin.size)), grid, twin.interval)
        self._state = state[None].to(context.like)
        self._index = -round(twin.spin_up / twin.interval)
        intervals = twin.pairs - self._index
        self._tick = context.progress("truth", intervals)
        self._work = state.numel() * (intervals + 1) * UPDATES_PER_INTERVAL * twin.coarsen

    def at(self, index: int) -> Tensor:
        """(1, channel, y, x) at a step no earlier than the last one asked for."""
        with fusing(self._work):
            while self._index < index:
                self._state, self._index = self._fine.advance(self._state), self._index + 1
                self._tick()
        return torch.nn.functional.avg_pool2d(self._state, self._coarsen)


def _placed(model: Model, layout: Layout) -> Model:
    """An ArrayModel tells the two grids apart by their coordinates."""
    if not isinstance(model, ArrayModel):
        return model
    names = model.schema(layout.grid).names
    axes = OwnAxes({}, {key: list(layout.dims) for key in names}, {}, {})
    return model.on(layout, {name: {} for name in names}, axes)


def _boundaries(twin: Twin) -> tuple[Any, Any]:
    return "periodic", "wall" if twin.channel else "periodic"


def _initial_state(config: Config, grid: Grid) -> Tensor:
    """It is balanced with the model's own constants, where it takes any."""
    build: Any = INITIAL_STATES[config.twin.initial]
    takes = inspect.signature(build).parameters
    state = build(grid, **{key: value for key, value in config.model.items() if key in takes})
    return stirred(state, grid, config.twin.stir, torch.Generator().manual_seed(config.seed))
