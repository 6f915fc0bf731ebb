"""Estimate the maps that take forecasts to the truth."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.api.arguments import model_for
from learn_lu.api.fields import Batch, Fields, precision, select
from learn_lu.fit.series import CHUNK_VALUES, evenly
from learn_lu.formats.maps_file import encode_maps, warn_of_doubtful_maps
from learn_lu.formats.stores import stamp
from learn_lu.geometry.tensors import Tensors
from learn_lu.kernels.devices import choose_device
from learn_lu.reading.layout import Edges, Layout, Names
from learn_lu.reading.opening import open_any
from learn_lu.reading.sources import Source
from learn_lu.transport.registry import TUNING_PAIRS, make_estimator


@torch.no_grad()
def estimate_maps(
    forecast: Source,
    truth: Source,
    *,
    tensors: Tensors | None = None,
    model: Any = None,
    method: str = "tensor",
    periodic: Names = None,
    walls: Names = None,
    open_edges: Names = None,
    device: str = "auto",
    **options: Any,
) -> xr.Dataset:
    """For each time, the map T = x + d with T*forecast = truth.

    d points from the true position to the forecast's: if a feature is truly east of where the
    forecast put it, `dx` is negative. It is in the units of x, or in metres on a sphere.

    Args:
        forecast, truth: The same fields, at the same valid times.
        tensors: Each field's type, as in `{"h": "density", ("u", "v"): "one_form"}`.
        model: A model or its name, in place of `tensors`.
        method: "tensor" fits all fields. "monge" and "pot" find Brenier's map of one density.
        periodic, walls, open_edges: Axes with that boundary. Others have walls on a plane, and
            open edges on a sphere, where a full circle of longitude is periodic.
        options: The method's own: `smoothness`, `field`, `blur`, `tolerance`, `iterations`.

    Returns:
        `dx`, `dy` (and `dz`), with `residual`, `explained`, `explained_by_field`, `converged`,
        `folded` and `mass_rescaled` for each map.
    """
    estimator = make_estimator(method, **options)
    edges = Edges(periodic, walls, open_edges)
    given = Fields.of(open_any(forecast), model_for(tensors, model), edges, None)
    pairs = _Pairs.of(given, open_any(truth), choose_device(device))
    schema, grid = given.schema, pairs.layout.grid
    estimator.check(schema, grid)
    estimator = estimator.tuned(*pairs.sample(TUNING_PAIRS), schema, grid)
    parts = [
        encode_maps(estimator(*pairs.read(rows), schema, grid), pairs.layout, given.names)
        for rows in pairs.chunks()
    ]
    maps = pairs.labelled(xr.concat(parts, "time"))
    warn_of_doubtful_maps(maps)
    settings = {key: value for key, value in vars(estimator).items() if value is not None}
    return maps.assign_attrs(method=method, **settings, **stamp())


@dataclass(frozen=True)
class _Pairs:
    """Forecasts and truths, read a few rows of their first dimension at a time."""

    forecasts: xr.Dataset
    truths: xr.Dataset
    layout: Layout
    batch: Batch
    device: torch.device

    @staticmethod
    def of(given: Fields, truth: xr.Dataset, device: torch.device) -> "_Pairs":
        truths = given.beside(select(truth, given.names, "The truths"), "the forecast", "the truth")
        layout = given.layout.with_land_of(given.named, truths)
        return _Pairs(given.named, truths, layout, given.batch(truths), device)

    @property
    def rows(self) -> np.ndarray:
        return np.arange(next(iter(self.batch.values()), 1))

    def chunks(self) -> list[np.ndarray]:
        values = len(self.forecasts) * math.prod([*self.batch.values(), *self.layout.grid.shape])
        size = max(1, CHUNK_VALUES * len(self.rows) // (2 * values))
        return np.split(self.rows, range(size, len(self.rows), size))

    def read(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        chosen = dict.fromkeys(list(self.batch)[:1], rows)
        batch = self.batch | dict.fromkeys(chosen, len(rows))
        names, dtype = list(map(str, self.forecasts)), precision(self.forecasts, self.truths)
        forecast, truth = (
            self.layout.read(data.isel(chosen, missing_dims="ignore"), names, batch, dtype)
            for data in (self.forecasts, self.truths)
        )
        return forecast.to(self.device), truth.to(self.device)

    def sample(self, count: int) -> tuple[Tensor, Tensor]:
        """At most `count` pairs, spread over all of them."""
        forecast, truth = self.read(evenly(self.rows, count))
        chosen = evenly(np.arange(len(truth)), count)
        return forecast[chosen], truth[chosen]

    def labelled(self, maps: xr.Dataset) -> xr.Dataset:
        """`maps`, whose first dimension counts the pairs, over the caller's coordinates."""
        arrays = {}
        for name, array in maps.data_vars.items():
            values = array.values.reshape((*self.batch.values(), *array.shape[1:]))
            arrays[name] = ((*self.batch, *array.dims[1:]), values, array.attrs)
        sources = (self.forecasts, self.truths, maps)
        coords = {name: c.variable for data in sources for name, c in data.coords.items()}
        return xr.Dataset(arrays, coords, maps.attrs)
