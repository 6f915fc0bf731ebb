"""Stage 2: the map that takes each forecast to the truth."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from learn_lu.fit.series import evenly
from learn_lu.formats.maps_file import encode_maps, warn_of_doubtful_maps
from learn_lu.formats.pairs_file import PairsStore
from learn_lu.formats.stores import Blank, ZarrWriter, open_ours
from learn_lu.pipeline.context import Context, in_chunks
from learn_lu.transport.base import Estimator
from learn_lu.transport.registry import TUNING_PAIRS, make_estimator


def write_maps(context: Context, folder: Path, attrs: dict[str, Any]) -> None:
    pairs, path, options = context.pairs, folder / "maps.zarr", context.config.transport
    estimator: Any = make_estimator(**options)
    estimator.check(pairs.schema, pairs.grid)
    sample = evenly(np.arange(*pairs.span("training")), TUNING_PAIRS)
    estimator = estimator.tuned(*_forecast_and_truth(pairs, sample), pairs.schema, pairs.grid)

    chunks = in_chunks(pairs.time.size, pairs.chunk)
    results = context.map("maps", partial(_estimate, estimator), chunks)
    for rows, maps in zip(chunks, results, strict=True):
        if rows[0] == 0:
            writer = _create_store(path, maps, pairs)
        writer.write(rows[0], {str(name): array.values for name, array in maps.items()})
    chosen = {key: value for key, value in asdict(estimator).items() if value is not None}
    writer.finish(attrs | chosen | {"method": options["method"], "interval": pairs.interval})
    warn_of_doubtful_maps(open_ours(path))


def _forecast_and_truth(pairs: PairsStore, rows: np.ndarray) -> tuple[Tensor, Tensor]:
    return pairs.series("forecast")[rows], pairs.series("truth")[rows]


def _estimate(estimator: Estimator, context: Context, rows: np.ndarray) -> xr.Dataset:
    pairs = context.pairs
    estimate = estimator(*_forecast_and_truth(pairs, rows), pairs.schema, pairs.grid)
    return encode_maps(estimate, pairs.layout, pairs.names)


def _create_store(path: Path, sample: xr.Dataset, pairs: PairsStore) -> ZarrWriter:
    """Room for the variables of `sample` at every time of the pairs."""
    times = {name: pairs.data[name].variable for name in ("time", "period")}
    frame = xr.Dataset(coords=sample.coords, attrs=sample.attrs).assign_coords(times)
    blanks = {
        str(name): Blank({**array.sizes, "time": pairs.time.size}, array.dtype, array.attrs)
        for name, array in sample.items()
    }
    return ZarrWriter(path, frame, blanks, {"time": pairs.chunk})
