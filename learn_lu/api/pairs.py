"""Make pairs of a forecast and its truth, and open them again for the later steps."""

import json
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from learn_lu.api import defaults
from learn_lu.api.arguments import configured_model, count
from learn_lu.api.progress import ProgressLines
from learn_lu.ensemble.time_loop import Forecaster
from learn_lu.errors import InputError
from learn_lu.fit.descent.loop import Progress
from learn_lu.formats.pairs_file import PairsStore
from learn_lu.formats.stores import check_format, open_ours
from learn_lu.formats.temporary import TemporaryFolder
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.tensors import Tensors
from learn_lu.models.base import Model
from learn_lu.models.persistence import Persistence
from learn_lu.reading.edges import Names
from learn_lu.reading.selection import Level
from learn_lu.reading.sources import Source
from learn_lu.reading.steps import time_units
from learn_lu.steps.applying import model_in_units
from learn_lu.steps.checks import check_split, require
from learn_lu.steps.pairs import write_pairs
from learn_lu.steps.record import open_record
from learn_lu.steps.runtime import Runtime
from learn_lu.steps.settings import Data, Split

# Forecasts that differ from the stored ones by this share of their error are another model's.
_OTHER_MODEL = 0.1


@torch.no_grad()
def make_pairs(
    truth: Source,
    *,
    model: Any = "persistence",
    tensors: Tensors | None = None,
    variables: str | Iterable[str] | None = None,
    level: Level = None,
    member: int | str | None = None,
    validation_start: Any = None,
    test_start: Any = None,
    validation: float | None = None,
    test: float | None = None,
    interval: Any = None,
    forecasts: Source | None = None,
    leads: int | None = None,
    daily_cycle: bool | None = None,
    infer_missing: bool = True,
    periodic: Names = None,
    walls: Names = None,
    open_edges: Names = None,
    precision: str = "float32",
    device: str = "auto",
    progress: bool = True,
) -> xr.Dataset:
    """Forecast one interval from each true state, and set the forecast beside its truth.

    Args:
        truth: Fields over time, such as a reanalysis or a finer run. They are read piece by piece.
        model: A `Model` or `ArrayModel`; any callable (state, grid, dt); or a name, with the
            options that the command gives it. A dict holds the keys under `model`.
        tensors: The fields to use, with their types. By default all, as scalars.
        variables: The fields to use, if `tensors` names only some. The others are scalars.
        level, member: As in `open_data`, for whichever of `truth` and `forecasts` has them. By
            default all levels are read, and each gets its own maps.
        validation_start, test_start: Where these periods begin. Training comes first.
        validation, test: Otherwise, their shares of all times; by default a fifth each.
        interval: The forecast length, such as "12h". By default, the step of `truth`.
        forecasts: Archived forecasts over initial time and lead, in place of a model.
        leads: How many intervals of those to keep. By default all.
        daily_cycle: False lets the model and the maps see the fields' mean daily cycle.
        infer_missing: False takes no sentinel or constant for land or for a gap.
        precision: "float32" or "float64", for the pairs and all that is made from them.

    Returns:
        Each field over `time` (when the forecast is valid), `role` ("initial", "forecast" or
        "truth") and space. It remembers the types, boundaries and periods. Its values lie in a
        temporary store for as long as they can be read; `to_zarr` keeps them.
    """
    require(precision in ("float32", "float64"), "precision", precision, "float32 or float64")
    borders = {"validation_start": validation_start, "test_start": test_start}
    split = defaults.settings(Split, "split", **borders, validation=validation, test=test)
    check_split(split)
    settings = replace(
        defaults.settings(Data, "data", daily_cycle=daily_cycle),
        path=truth,
        variables=variables,
        level=level,
        member=member,
        infer_missing=infer_missing,
        interval=interval,
        tensors=tensors,
        periodic=periodic,
        walls=walls,
        open_edges=open_edges,
        forecasts=forecasts,
    )
    last_lead = None if leads is None else count(leads, "leads")
    with ProgressLines(progress) as lines, TemporaryFolder() as folder:
        runtime, path = Runtime(np.dtype(precision), device, lines), folder.path / "pairs.zarr"
        record = open_record(
            settings, lambda types: runtime.place(configured_model(model, types)), runtime.dtype
        )
        write_pairs(path, record, settings, split, runtime, {}, last_lead=last_lead)
        return folder.open(path)


def open_pairs(source: Any, device: str, progress: Progress) -> tuple[PairsStore, Runtime]:
    """From `make_pairs`, or the path of a pairs.zarr. The work goes on in their precision."""
    data = open_ours(Path(source)) if isinstance(source, str | os.PathLike) else source
    if not (
        isinstance(data, xr.Dataset)
        and {"time", "role"} <= set(data.dims)
        and {"start", "period", "land"} <= set(data.variables)
        and {"tensors", "interval"} <= set(data.attrs)
    ):
        raise InputError(
            "`pairs` must come from make_pairs or be the path of a pairs.zarr, with all of its "
            "roles, coordinates and attributes."
        )
    check_format(data.attrs, "The pairs")
    runtime = Runtime(data[next(iter(data.data_vars))].dtype, device, progress)
    return PairsStore(data, runtime.like), runtime


def model_of(pairs: PairsStore, model: Any, runtime: Runtime) -> Model:
    """`model`, if it is the one that made the pairs. A noise describes one model's errors."""
    built = runtime.place(configured_model(model, json.loads(pairs.data.attrs["tensors"])))
    if (schema := built.schema(pairs.grid)) != pairs.schema:
        raise InputError(
            f"The model has the fields {schema.as_dict()}, but the pairs have "
            f"{pairs.schema.as_dict()}. Give the model that made the pairs."
        )
    built = model_in_units(built, pairs.fields, pairs.layout, time_units(pairs.time), pairs.data)
    if pairs.archived_leads is not None:
        if not isinstance(built, Persistence):
            raise InputError("Archived forecasts take the place of a model. Leave out `model`.")
        return built
    first, every = np.arange(min(pairs.chunk, pairs.time.size)), pairs.all_periods()
    again = Forecaster(built, pairs.grid, pairs.interval).advance(every.initial[first])
    observed = 1 if every.observed is None else every.observed[first]
    apart, error, size = (
        Layers.of(pairs.grid).mean(observed * x.abs()).mean(0)
        for x in (again - every.forecast[first], every.errors()[first], pairs.raw("truth", first))
    )
    if (apart > _OTHER_MODEL * error + 100 * torch.finfo(size.dtype).eps * size).any():
        raise InputError(
            "`model` does not give the forecasts that the pairs hold. Give the model that made "
            "them, with the same options, or make the pairs again with this one."
        )
    return built
