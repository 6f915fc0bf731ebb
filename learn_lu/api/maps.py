"""Estimate the maps that take forecasts to the truth."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.api.arguments import model_for
from learn_lu.api.fields import Batch, Fields, precision, select
from learn_lu.api.matching import truths_for_maps
from learn_lu.api.pairs import open_pairs
from learn_lu.api.progress import ProgressLines
from learn_lu.errors import InputError
from learn_lu.fit.series import evenly
from learn_lu.formats.maps_file import warn_of_doubtful_maps
from learn_lu.formats.pairs_file import PairsStore
from learn_lu.formats.stores import stamp
from learn_lu.formats.temporary import TemporaryFolder
from learn_lu.geometry.tensors import Tensors
from learn_lu.reading.coverage import land_of
from learn_lu.reading.edges import Edges, Names
from learn_lu.reading.layout import Layout
from learn_lu.reading.levels import on_shared_levels
from learn_lu.reading.opening import open_any
from learn_lu.reading.sentinels import fields_without_sentinels
from learn_lu.reading.sources import Source
from learn_lu.reading.vertical import with_thickness
from learn_lu.steps.maps import ForecastsAndTruths, maps_by_chunk, write_maps
from learn_lu.steps.runtime import Runtime
from learn_lu.transport.registry import TUNING_PAIRS, make_estimator


@torch.no_grad()
def estimate_maps(
    forecast: Source,
    truth: Source | None = None,
    *,
    tensors: Tensors | None = None,
    model: Any = None,
    method: str = "tensor",
    periodic: Names = None,
    walls: Names = None,
    open_edges: Names = None,
    device: str = "auto",
    progress: bool = False,
    **options: Any,
) -> xr.Dataset:
    """For each time, the map T = x + d with T*forecast = truth.

    d points from the true position to the forecast's: if a feature is truly east of where the
    forecast put it, `dx` is negative. It is in the units of x, or in metres on a sphere.

    Args:
        forecast, truth: The same fields, at the same valid times. For forecasts with a lead,
            the truth is looked up at start + lead. Missing values have no weight. Or give the
            result of `make_pairs` alone: it knows its types and boundaries, its daily cycle is
            taken out, and only its training period is used to choose the smoothness.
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
    transport, edges = {"method": method, **options}, Edges(periodic, walls, open_edges)
    make_estimator(**transport)
    with ProgressLines(progress) as lines:
        if truth is None:
            if (tensors, model, edges) != (None, None, Edges()):
                raise InputError(
                    "Without `truth`, the first argument must be the result of make_pairs, which "
                    "knows its types and boundaries. Leave those out, or give a `truth`."
                )
            store, runtime = open_pairs(forecast, device, lines)
            return maps_of_pairs(store, transport, runtime)
        given = Fields.of(open_any(forecast), model_for(tensors, model), edges, None)
        pairs = _Pairs.of(given, open_any(truth))
        source = ForecastsAndTruths(
            pairs.read, pairs.count, pairs.sample(), pairs.layout, given.schema
        )
        parts = list(maps_by_chunk(source, transport, Runtime(pairs.dtype, device, lines)))
    maps = with_thickness(pairs.labelled(xr.concat(parts, "time")), [given.data])
    warn_of_doubtful_maps(maps)
    return maps.assign_attrs(stamp())


def maps_of_pairs(
    pairs: PairsStore, transport: Mapping[str, Any], runtime: Runtime, *, with_test: bool = True
) -> xr.Dataset:
    """In a temporary store."""
    with TemporaryFolder() as folder:
        path = folder.path / "maps.zarr"
        write_maps(path, pairs, transport, runtime, {}, with_test=with_test)
        return folder.open(path)


@dataclass(frozen=True)
class _Pairs:
    """Forecasts and truths, with all their dimensions but space counted as one."""

    forecasts: xr.Dataset
    truths: xr.Dataset
    layout: Layout
    batch: Batch

    @staticmethod
    def of(given: Fields, truth: xr.Dataset) -> "_Pairs":
        truths = select(truth, given.names, "The truths")
        # Levels that have the same fields and land need only count as more pairs.
        land, names = given.layout.land, given.names
        mixed = len({given.layout.dims_of(name) for name in names}) > 1
        unlike = given.layout.vertical is not None and (mixed or (land != land[0]).any())
        given = replace(given, layout=given.layout.horizontal())
        if len(given.layout.dims) < 3:
            named, truths = on_shared_levels(given.named, truths)
            given = replace(given, named=named)
        truths = given.beside(truths_for_maps(given.named, truths), "the forecast", "the truth")
        truths = fields_without_sentinels(truths, given.layout.dims)
        layout = given.layout
        if unlike:
            layout = layout.with_levels(given.named, given.names).with_land_of(given.named)
        layout = layout.with_land_of(truths)
        for name in given.names:
            space = [dim for dim in layout.sizes if dim in truths[name].dims]
            layout = layout.with_more_land(land_of(truths[[name]], space))
        return _Pairs(given.named, truths, layout, replace(given, layout=layout).batch(truths))

    @property
    def count(self) -> int:
        return math.prod(self.batch.values())

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(precision(self.forecasts, self.truths))

    def sample(self) -> np.ndarray:
        """The rows at a few entries of the first dimension."""
        rows = np.arange(self.count).reshape(next(iter(self.batch.values()), 1), -1)
        return evenly(rows, TUNING_PAIRS).flatten()

    def read(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """Reads the smallest block that holds these rows, and picks them from it."""
        indices = np.unravel_index(rows, tuple(self.batch.values()) or (1,))
        kept, places = zip(*(np.unique(i, return_inverse=True) for i in indices), strict=True)
        block = dict(zip(self.batch, kept, strict=False))
        names, sizes = list(map(str, self.forecasts)), {d: len(i) for d, i in block.items()}
        picked = np.ravel_multi_index(places, [len(index) for index in kept])
        forecast, truth = (
            self.layout.read(
                data.isel(block, missing_dims="ignore"), names, sizes, self.dtype, gaps=True
            )
            for data in (self.forecasts, self.truths)
        )
        return forecast[picked], truth[picked]

    def labelled(self, maps: xr.Dataset) -> xr.Dataset:
        """`maps`, whose first dimension counts the pairs, over the caller's coordinates."""
        arrays = {}
        for name, array in maps.data_vars.items():
            values = array.values.reshape((*self.batch.values(), *array.shape[1:]))
            arrays[name] = ((*self.batch, *array.dims[1:]), values, array.attrs)
        sources = (self.forecasts, self.truths, maps)
        coords = {name: c.variable for data in sources for name, c in data.coords.items()}
        return xr.Dataset(arrays, coords, maps.attrs)
