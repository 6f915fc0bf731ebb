"""Stage 2: the map that takes each forecast to the truth."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from learn_lu.fit.series import evenly
from learn_lu.io.maps_file import encode_maps, warn_of_doubtful_maps
from learn_lu.io.stores import ZarrWriter, open_ours
from learn_lu.pipeline.context import Context
from learn_lu.transport.base import Estimator
from learn_lu.transport.registry import TUNING_PAIRS, make_estimator


def write_maps(context: Context, folder: Path, attrs: dict[str, Any]) -> None:
    pairs, path = context.pairs, folder / "maps.zarr"
    estimator: Any = make_estimator(**context.config.transport)
    estimator.check(pairs.schema, pairs.grid)
    rows = evenly(np.arange(*pairs.span("training")), TUNING_PAIRS)
    sample = (pairs.series(role)[rows] for role in ("forecast", "truth"))
    estimator = estimator.tuned(*sample, pairs.schema, pairs.grid)

    count = pairs.time.size
    offsets = range(0, count, pairs.chunk)
    jobs = [(estimator, np.arange(first, min(first + pairs.chunk, count))) for first in offsets]
    for first, maps in zip(offsets, context.map("maps", _estimate_chunk, jobs), strict=True):
        if not first:
            frame = xr.Dataset(coords=maps.coords, attrs=maps.attrs)
            frame = frame.assign_coords(
                time=pairs.time.variable, period=pairs.data["period"].variable
            )
            variables = {
                str(name): ({**array.sizes, "time": count}, array.dtype, array.attrs)
                for name, array in maps.data_vars.items()
            }
            writer = ZarrWriter(path, frame, variables, {"time": pairs.chunk})
        writer.write(first, {str(name): array.values for name, array in maps.data_vars.items()})
    settings = {key: value for key, value in asdict(estimator).items() if value is not None}
    writer.finish(
        attrs
        | settings
        | {"method": context.config.transport["method"], "interval": pairs.interval}
    )
    warn_of_doubtful_maps(open_ours(path))


def _estimate_chunk(context: Context, job: tuple[Estimator, np.ndarray]) -> xr.Dataset:
    (estimator, rows), pairs = job, context.pairs
    forecast, truth = (pairs.series(role)[rows] for role in ("forecast", "truth"))
    return encode_maps(
        estimator(forecast, truth, pairs.schema, pairs.grid), pairs.layout, pairs.names
    )
