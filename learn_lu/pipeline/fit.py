"""Stage 3: learn the noise, and each baseline's in the same way, without the test period."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from learn_lu.ensemble.perturbations import Additive, Transport
from learn_lu.ensemble.stepping import Forecaster
from learn_lu.fit.series import Series
from learn_lu.fit.training import Trainer
from learn_lu.formats import noise_file
from learn_lu.formats.pairs_file import PERIODS, read_rows
from learn_lu.formats.stores import open_ours, write_netcdf
from learn_lu.kernels.fusion import fusing
from learn_lu.noise.noise import Noise
from learn_lu.pipeline.context import Context
from learn_lu.pipeline.methods import baselines, noise_path
from learn_lu.reading import steps


def write_noise(context: Context, folder: Path, attrs: dict[str, Any]) -> None:
    config, pairs, model = context.config, context.pairs, context.model
    layout, recipe = pairs.layout, config.noise
    maps = open_ours(context.folder / "maps.zarr")
    shifts = Series(
        lambda rows: read_rows(maps, layout.displacement_names, rows, layout).to(context.like),
        pairs.follows,
        pairs.clock,
    )
    training, validation = (pairs.period(name) for name in PERIODS[:2])
    forecaster = Forecaster(
        model, pairs.grid, pairs.interval, None, config.ensemble.maps_per_interval
    )

    def trainer(method: str) -> Trainer:
        def progress(label: str, count: int) -> Any:
            return context.progress(f"{method}: {label}", count)

        return Trainer(forecaster, training, validation, config.seed, progress)

    def save(
        path: Path, noise: Noise, amplitude: float, components: Any = None, **more: Any
    ) -> None:
        units = steps.time_units(pairs.time)
        data: xr.Dataset = noise_file.encode(
            noise, layout, units, components=components, inputs=pairs.names
        )
        if pairs.cycle is not None and noise.vector:
            data = data.assign(noise_file.encode_daily_cycle(pairs.cycle, pairs.names, layout))
        tuned = {"amplitude": amplitude, "tensors": pairs.data.attrs["tensors"]}
        write_netcdf(data.assign(more).assign_attrs(attrs | tuned), path)

    tuning = recipe.calibration
    roll_outs = tuning.steps * tuning.starts * tuning.members * tuning.leads * 3
    held = 20 * tuning.validation_starts * tuning.validation_members * tuning.validation_leads
    with fusing((roll_outs + held) * training.truth[[0]].numel() * 20):
        increments = [shifts.part(*pairs.span(name)).stored() for name in PERIODS[:2]]
        transport = partial(Transport, model=model, scheme=config.ensemble.scheme)
        fit, amplitude = trainer("transport").learn(transport, increments, recipe, vector=True)
        shares = noise_file.explained_variance(fit.explained, fit.explained_held_out)
        save(noise_path(folder, "transport"), fit.noise, amplitude, **shares)

        # Baselines always get the tail, choose their own modes, and minimise their CRPS alone.
        fair = replace(
            recipe,
            modes="auto",
            memory=True,
            tail=True,
            preset=None,
            incompressible=False,
            amplitude="auto",
            calibration=replace(tuning, spread_weight=0.0),
        )
        errors = [period.errors() for period in (training, validation)]
        for method in baselines(context):
            path = noise_path(folder, method)
            if method == "sppt":
                save(path, *trainer(method).learn_sppt(fair), ["pattern"])
                continue
            own = replace(fair, flow_dependent=method == "additive_network")
            fit, amplitude = trainer(method).learn(
                partial(Additive, model=model), errors, own, vector=False
            )
            save(path, fit.noise, amplitude, pairs.names)
