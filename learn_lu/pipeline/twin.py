"""Pairs from a twin experiment: a fine run is the truth, and the same model, coarser, forecasts."""

import inspect
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.ensemble.forecasts import WORKING_COPIES
from learn_lu.ensemble.stepping import Forecaster
from learn_lu.errors import InputError
from learn_lu.geometry.grid import Grid
from learn_lu.io.layout import Layout
from learn_lu.io.pairs_file import create_pairs, rows_per_chunk
from learn_lu.io.stores import require_memory
from learn_lu.kernels.fusion import fusing
from learn_lu.models.initial_states import INITIAL_STATES, stirred
from learn_lu.pipeline.config import Twin
from learn_lu.pipeline.context import Context
from learn_lu.pipeline.periods import plan_pairs

_UNITS = {"h": "m", "theta": "m s-2", "u": "m s-1", "v": "m s-1"}


def write_twin_pairs(context: Context, path: Path, attrs: dict[str, Any]) -> None:
    twin = context.config.twin
    layout, model = coarse_layout(twin), context.make_model(None)
    schema = model.schema(layout.grid)
    dimensional = layout.length_units == "m"
    time = xr.DataArray(twin.interval * np.arange(twin.pairs + 1), dims="time")
    time.attrs["units"] = "s" if dimensional else "1"
    everywhere = np.ones(time.size, bool)
    times, firsts = plan_pairs(time, twin.interval, context.config, everywhere, everywhere)
    fields = {
        name: {"units": _UNITS.get(name, "1") if dimensional else "1"} for name in schema.names
    }
    writer = create_pairs(path, layout, schema, times, fields, context.dtype)

    coarse = Forecaster(model, layout.grid, twin.interval)
    size = rows_per_chunk(layout, len(schema.names))
    truth = FineRun(context, len(time))
    for first in range(0, len(firsts), size):
        states = [
            truth.at(index + step) for index in firsts[first : first + size] for step in (0, 1)
        ]
        initial, later = torch.cat(states).unflatten(0, (-1, 2)).unbind(1)
        with fusing(initial[0].numel() * len(firsts) * 20):
            forecast = coarse.advance(initial.contiguous())
        values = layout.restore(torch.stack([initial, forecast, later], 1))
        writer.write(first, dict(zip(schema.names, np.moveaxis(values, 2, 0), strict=True)))
    writer.finish(attrs)


def coarse_layout(twin: Twin) -> Layout:
    if twin.initial not in INITIAL_STATES:
        raise InputError(
            f"twin.initial is {twin.initial!r}. Choose from {', '.join(INITIAL_STATES)}."
        )
    require_memory(
        8 * 4 * twin.size**2 * WORKING_COPIES, f"A run of {twin.size}²", "Lower twin.size."
    )
    size = twin.size // twin.coarsen
    centres = (np.arange(size) + 0.5) * twin.length / size
    units = {"units": "1" if twin.initial == "jets" else "m"}
    boundaries = "periodic wall" if twin.channel else "periodic periodic"
    return Layout.of(
        xr.Dataset(coords={d: (d, centres, units) for d in "yx"}, attrs={"boundaries": boundaries})
    )


class FineRun:
    """The truth, one interval at a time, as block means on the coarse grid."""

    def __init__(self, context: Context, length: int) -> None:
        config, self._twin = context.config, context.config.twin
        twin, step = config.twin, config.model.get("step")
        grid = Grid.box(
            (twin.size,) * 2, twin.length, ("periodic", "wall" if twin.channel else "periodic")
        )
        model = context.make_model(None, **({"step": step / twin.coarsen} if step else {}))
        build: Any = INITIAL_STATES[twin.initial]
        shared = {
            key: config.model[key]
            for key in inspect.signature(build).parameters
            if key in config.model
        }
        state = stirred(
            build(grid, **shared), grid, twin.stir, torch.Generator().manual_seed(config.seed)
        )
        if len(state) != len(model.schema(grid).names):
            raise InputError(
                f"The twin starts from thermal shallow water's four fields, but the model has "
                f"{model.schema(grid).names}. Save your own truth, and use experiment=reanalysis."
            )
        self._state, self._fine = (
            state[None].to(context.like),
            Forecaster(model, grid, twin.interval),
        )
        self._index = -round(twin.spin_up / twin.interval)
        self._tick = context.progress("truth", length - 1 - self._index)
        self._work = state.numel() * (length - self._index) * 20 * twin.coarsen

    def at(self, index: int) -> Tensor:
        """(1, channel, y, x) at a step no earlier than the last one asked for."""
        with fusing(self._work):
            while self._index < index:
                self._state, self._index = self._fine.advance(self._state), self._index + 1
                self._tick()
        return torch.nn.functional.avg_pool2d(self._state, self._twin.coarsen)
