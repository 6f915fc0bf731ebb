"""Step 2: the map that takes each forecast to the truth."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from learn_lu.fit.series import evenly
from learn_lu.formats.maps_file import encode_maps, warn_of_doubtful_maps
from learn_lu.formats.pairs_file import PairsStore, rows_per_chunk
from learn_lu.formats.stores import Blank, ZarrWriter, open_ours
from learn_lu.geometry.tensors import Schema
from learn_lu.kernels.devices import choose_device
from learn_lu.reading.layout import Layout
from learn_lu.steps.runtime import Runtime, in_chunks
from learn_lu.transport.base import Estimator
from learn_lu.transport.levels import check_each, estimate_each, tuned_for_each
from learn_lu.transport.registry import TUNING_PAIRS, make_estimator


@dataclass(frozen=True)
class ForecastsAndTruths:
    #: Rows → their forecasts and their truths, each (pair, channel, *space). Where either is
    #: NaN, the cell was not observed.
    read: Callable[[np.ndarray], tuple[Tensor, Tensor]]
    count: int
    #: The rows from which the estimator may choose its open settings.
    training: np.ndarray
    layout: Layout
    schema: Schema


def maps_by_chunk(
    pairs: ForecastsAndTruths, transport: Mapping[str, Any], runtime: Runtime
) -> Iterator[xr.Dataset]:
    """The maps in order, a few along `time` in each Dataset. Its attributes hold the settings.

    `transport` holds the `method`, and that estimator's own options.
    """
    estimator, grid = make_estimator(**transport), pairs.layout.grid
    check_each(estimator, pairs.schema, grid)
    forecast, truth, observed = _read(pairs, evenly(pairs.training, TUNING_PAIRS), runtime.device)
    tuned = tuned_for_each(estimator, forecast, truth, pairs.schema, grid, observed)
    settings = {key: [vars(each)[key] for each in tuned] for key in vars(estimator)}
    chosen = {k: x if len(set(x)) > 1 else x[0] for k, x in settings.items() if None not in x}
    chunks = in_chunks(pairs.count, rows_per_chunk(pairs.layout, pairs.schema.names))
    for maps in runtime.map("maps", partial(_estimate, tuned, pairs, runtime.device), chunks):
        yield maps.assign_attrs(method=transport["method"], **chosen)


def write_maps(
    path: Path,
    pairs: PairsStore,
    transport: Mapping[str, Any],
    runtime: Runtime,
    attrs: Mapping[str, Any],
    *,
    with_test: bool = True,
) -> None:
    """Write maps.zarr, for the fields less their daily cycle."""
    forecast, truth, count = pairs.series("forecast"), pairs.series("truth"), pairs.time.size
    if not with_test:
        # Whole chunks, so that every map has the same round-off as with the test period.
        count = min(count, -(-pairs.span("validation")[1] // pairs.chunk) * pairs.chunk)
    training = np.arange(*pairs.span("training"))

    def read(rows: np.ndarray) -> tuple[Tensor, Tensor]:
        ends = {"forecast": forecast[rows], "truth": truth[rows]}
        if pairs.has_gaps:
            ends = {r: x.masked_fill(pairs.seen(r, rows) == 0, np.nan) for r, x in ends.items()}
        return ends["forecast"], ends["truth"]

    source = ForecastsAndTruths(read, count, training, pairs.layout, pairs.schema)
    for index, maps in enumerate(maps_by_chunk(source, transport, runtime)):
        if index == 0:
            writer = _create_store(path, maps, pairs, count)
        writer.write(index * pairs.chunk, {str(name): x.values for name, x in maps.items()})
    writer.finish({**attrs, "interval": pairs.interval})
    warn_of_doubtful_maps(open_ours(path))


def _read(
    pairs: ForecastsAndTruths, rows: np.ndarray, device: str
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Forecasts and truths with their gaps filled, and where both were observed."""
    forecast, truth = (x.to(choose_device(device)) for x in pairs.read(rows))
    gaps = forecast.isnan() | truth.isnan()
    observed = (~gaps).to(truth) if gaps.any() else None
    return pairs.layout.filled(forecast), pairs.layout.filled(truth), observed


def _estimate(
    estimators: Sequence[Estimator], pairs: ForecastsAndTruths, device: str, rows: np.ndarray
) -> xr.Dataset:
    forecast, truth, observed = _read(pairs, rows, device)
    estimate = estimate_each(estimators, forecast, truth, pairs.schema, pairs.layout.grid, observed)
    return encode_maps(estimate, pairs.layout, pairs.schema.names)


def _create_store(path: Path, sample: xr.Dataset, pairs: PairsStore, count: int) -> ZarrWriter:
    """Room for the variables of `sample` at the first `count` times of the pairs."""
    times = {name: pairs.data[name].variable[:count] for name in ("time", "period")}
    frame = xr.Dataset(coords=sample.coords, attrs=sample.attrs).assign_coords(times)
    blanks = {
        str(name): Blank({**array.sizes, "time": count}, array.dtype, array.attrs)
        for name, array in sample.items()
    }
    return ZarrWriter(path, frame, blanks, {"time": pairs.chunk})
