"""Each stage as a step whose inputs lie in the run's folder, and whose results go to a draft."""

import logging
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import xarray as xr

from learn_lu.fit.methods import OURS
from learn_lu.formats.ensemble_file import DETERMINISTIC
from learn_lu.formats.noise_file import as_noise, as_transport_noise
from learn_lu.formats.scores_file import write_scores
from learn_lu.formats.stores import open_ours, write_netcdf
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.tensors import Schema
from learn_lu.pipeline.checks import require_room
from learn_lu.pipeline.context import Context
from learn_lu.pipeline.fitting import fitted, methods_of, start_workers
from learn_lu.pipeline.methods import noise_path
from learn_lu.pipeline.twin import twin_record
from learn_lu.steps.applying import stored_types
from learn_lu.steps.climate import with_climate
from learn_lu.steps.ensembles import stored_ensembles, write_ensembles
from learn_lu.steps.maps import write_maps
from learn_lu.steps.pairs import write_pairs
from learn_lu.steps.periods import require_pairs_for_modes, starts_for_lead
from learn_lu.steps.record import open_record
from learn_lu.steps.resuming import CheckpointFile
from learn_lu.steps.runtime import Runtime
from learn_lu.steps.starts import in_record, in_test_period
from learn_lu.steps.verify import verify
from learn_lu.transport.levels import check_each
from learn_lu.transport.registry import make_estimator

log = logging.getLogger(__name__)


def pairs(context: Context, draft: Path, attrs: dict[str, Any]) -> None:
    """What later stages would refuse is refused now, before the long work."""
    config, runtime, interval = context.config, context.runtime, None
    lead = config.ensemble.lead_list[-1]

    def check_fields(schema: Schema, grid: Grid) -> None:
        require_room(config, len(schema.names), grid)
        check_each(make_estimator(**config.transport), schema, grid)

    def check_times(times: xr.Dataset) -> None:
        starts_for_lead(times, lead)
        require_pairs_for_modes(times, config.noise.modes)

    if config.source == "twin":
        record, interval = twin_record(context), config.twin.interval
        runtime = Runtime(runtime.dtype, runtime.device)
    else:
        record = open_record(config.data, context.make_model, runtime.dtype, check=check_fields)
    write_pairs(
        draft / "pairs.zarr",
        record,
        config.data,
        config.split,
        runtime,
        attrs,
        interval=interval,
        last_lead=lead,
        check=check_times,
    )


def maps(context: Context, draft: Path, attrs: dict[str, Any]) -> None:
    write_maps(draft / "maps.zarr", context.pairs, context.config.transport, context.runtime, attrs)


def noises(context: Context, draft: Path, attrs: dict[str, Any]) -> None:
    """The checkpoint lies beside the draft, which a failure removes."""
    path = draft.parent / f"fit-{attrs['fingerprint']}.checkpoint"
    if set(draft.parent.glob("fit-*.checkpoint")) - {path}:
        log.info("fit: a checkpoint for other settings or data is ignored")
    checkpoint = CheckpointFile(path, context.config.compute.checkpoint_seconds, ours=True)
    start_workers(context.processes)
    for method, noise in fitted(context, checkpoint):
        write_netcdf(noise.assign_attrs(attrs), noise_path(draft, method))


def ensembles(context: Context, draft: Path, attrs: dict[str, Any]) -> None:
    config = context.config
    starts = in_test_period(context.pairs, context.model, config.ensemble)
    methods = _noises(context)
    write_ensembles(draft, starts, methods, config.ensemble, config.seed, context.runtime, attrs)


def applied_noise(context: Context, draft: Path, attrs: dict[str, Any]) -> None:
    """Forecast from the states in `data.path`. Types and boundaries default to the noise's."""
    config, runtime = context.config, context.runtime
    noise = as_transport_noise(config.noise.path)
    tensors = config.data.tensors or stored_types(noise)
    record = open_record(
        replace(config.data, tensors=tensors),
        context.make_model,
        runtime.dtype,
        noise=noise,
        check=lambda schema, grid: require_room(config, len(schema.names), grid),
    )
    starts = in_record(record, noise, config.ensemble.starts, runtime.device)
    write_ensembles(draft, starts, {OURS: noise}, config.ensemble, config.seed, runtime, attrs)


def verification(context: Context, draft: Path, attrs: dict[str, Any]) -> None:
    config, folder = context.config, context.folder
    stores = {method: open_ours(path) for method, path in stored_ensembles(folder, config.ensemble)}
    noise, shifts = as_noise(noise_path(folder, OURS)), open_ours(folder / "maps.zarr")
    result = verify(context.pairs, stores, noise, shifts, asdict(config), context.runtime)
    if config.ensemble.climate:
        how = config.ensemble, config.seed, context.runtime
        result = with_climate(result, context.pairs, context.model, _noises(context), *how)
    write_scores(result.scores, draft / "scores.csv")
    write_netcdf(result.diagnostics.assign_attrs(attrs), draft / "diagnostics.nc")
    result.report(draft / "report.html")


def _noises(context: Context) -> dict[str, xr.Dataset | None]:
    paths = {method: noise_path(context.folder, method) for method in methods_of(context)}
    return {DETERMINISTIC: None, **{method: as_noise(path) for method, path in paths.items()}}
