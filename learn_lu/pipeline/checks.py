"""Refuse settings that have the right type but make no sense, before any work is done."""

import inspect
import math
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from learn_lu.ensemble.forecasts import WORKING_COPIES
from learn_lu.fit.methods import BASELINES
from learn_lu.fit.series import unbroken_starts
from learn_lu.formats.pairs_file import PERIODS, PairsStore
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.limits import require_memory
from learn_lu.models.initial_states import INITIAL_STATES
from learn_lu.models.registry import MODELS
from learn_lu.pipeline.config import INFLATIONS, STAGES, Config
from learn_lu.steps.checks import (
    check_ensemble,
    check_noise,
    check_split,
    is_number,
    require,
    require_choices,
    require_least,
    require_room_to_forecast,
    require_room_to_train,
)
from learn_lu.steps.climate import require_model
from learn_lu.transport.registry import ESTIMATORS

_CHOICES: dict[str, tuple[Any, ...]] = {
    "stage": ("all", *STAGES),
    "source": ("twin", "data"),
    "task": ("forecast", "assimilation"),
    "precision": ("float32", "float64"),
    "compute.engine": ("local", "dask"),
    "twin.initial": tuple(INITIAL_STATES),
}
_LEAST = {
    "seed": 0,
    "twin.size": 4,
    "twin.coarsen": 1,
    "twin.pairs": 1,
    "twin.stir": 0,
    "twin.spin_up": 0,
    "assimilation.members": 2,
    "assimilation.spacing": 1,
    "assimilation.spin_up": 0,
    "assimilation.validation_cycles": 1,
    "compute.workers": 1,
    "compute.checkpoint_seconds": 0,
}
# What a process takes once it has imported torch.
_WORKER_BYTES = 250e6
_NUMBERS = (float, float | None, int, int | None)


def check(config: Config) -> None:
    require_choices(config, _CHOICES)
    require_least(config, _LEAST)
    check_split(config.split)
    if (compute := config.compute).engine == "dask" and compute.address is None:
        workers = f"{compute.workers:,} workers"
        require_memory(compute.workers * _WORKER_BYTES, workers, "Lower compute.workers.")
    _check_options("model", config.model, MODELS.get(str(config.model.get("name"))))
    _check_options(
        "transport", config.transport, ESTIMATORS.get(config.transport.get("method", ""))
    )
    check_ensemble(config.ensemble)
    require_model(config.ensemble, archived=config.data.forecasts is not None)
    if config.noise.path is not None or config.task == "assimilation":
        climate = config.ensemble.climate
        require(not climate, "ensemble.climate", climate, "left out, as no forecasts are verified")
    if config.noise.path is None:
        check_noise(config.noise, config.ensemble.scheme)
    else:
        _check_saved_noise(config)
    if config.task == "assimilation":
        _check_assimilation(config)
    if config.source == "twin":
        _check_twin(config)


def require_room(config: Config, fields: int, grid: Grid) -> None:
    """Refuse ensembles that the memory cannot hold, if a stage to be run makes any."""
    channels = len(Layers.of(grid).per_channel(range(fields)))
    state = channels * grid.mask.size * np.dtype(config.precision).itemsize
    if config.stage in ("all", "fit") and config.noise.path is None:
        persistence = config.model.get("name") == "persistence"
        require_room_to_train(config.noise, state, grid.shape, persistence)
    if config.stage in ("all", "forecast"):
        require_room_to_forecast(config.ensemble, state)


def _check_options(group: str, options: dict[str, Any], owner: type | None) -> None:
    """These groups have no schema, since their keys are those of the class that they choose."""
    for name, parameter in inspect.signature(owner).parameters.items() if owner else ():
        value = options.get(name)
        if parameter.annotation in _NUMBERS and value is not None:
            require(is_number(value), f"{group}.{name}", value, "a number")


def _check_saved_noise(config: Config) -> None:
    path, archive = config.noise.path, config.data.forecasts
    require(config.source == "data", "noise.path", path, "used with experiment=apply")
    require(Path(str(path)).is_file(), "noise.path", path, "a file that exists")
    require(archive is None, "data.forecasts", archive, "left out when noise.path is given")


def _check_assimilation(config: Config) -> None:
    error, chosen = config.assimilation.error, config.inflations
    require(0 < error < math.inf, "assimilation.error", error, "positive")
    allowed = (*INFLATIONS, "additive_network")
    known = set(chosen) <= set(allowed)
    require(known, "assimilation.baselines", chosen, f"chosen from {', '.join(allowed)}")
    fitted = config.ensemble.baselines
    for method in sorted(set(chosen) & set(BASELINES)):
        require(method in fitted, "ensemble.baselines", fitted, f"a list that has {method}")
    for key in ("noise.path", "data.forecasts"):
        value = attrgetter(key)(config)
        require(value is None, key, value, "left out of an assimilation")


def require_cycles(config: Config, pairs: PairsStore) -> None:
    """Refuse an assimilation that the pairs cannot serve, before the long fit."""
    settings = config.assimilation
    wanted = "one level, since an assimilation takes no more"
    require(pairs.layout.vertical is None, "data.level", config.data.level, wanted)
    known = settings.variables is None or set(settings.variables) <= set(pairs.names)
    wanted = f"chosen from {', '.join(pairs.names)}"
    require(
        known and settings.variables != [], "assimilation.variables", settings.variables, wanted
    )
    training = len(range(*pairs.span("training")))
    wanted = f"fewer than the {training} training pairs, from which the first ensemble is drawn"
    require(settings.members < training, "assimilation.members", settings.members, wanted)
    for period in PERIODS[1:]:
        room = unbroken_starts(pairs.follows[slice(*pairs.span(period))], settings.spin_up + 1)
        wanted = f"shorter than the {period} period's longest run of pairs"
        require(len(room) > 0, "assimilation.spin_up", settings.spin_up, wanted)


def _check_twin(config: Config) -> None:
    twin = config.twin
    for key in ("path", "forecasts"):
        value = getattr(config.data, key)
        require(value is None, f"data.{key}", value, "used with experiment=reanalysis")
    for key in ("interval", "length"):
        value = getattr(twin, key)
        require(0 < value < math.inf, f"twin.{key}", value, "positive")
    fits = twin.size % twin.coarsen == 0 and twin.size >= 4 * twin.coarsen
    require(fits, "twin.size", twin.size, "twin.coarsen times a whole number from 4 up")
    if twin.initial != "jets":
        wanted = f"in metres for {twin.initial}. experiment=double_vortex sets everything in SI"
        require(twin.length > 1000, "twin.length", twin.length, wanted)
    four_fields = 4 * twin.size**2 * np.dtype("float64").itemsize
    require_memory(four_fields * WORKING_COPIES, f"A run of {twin.size}²", "Lower twin.size.")
    # Their fields go to disk, whose room is checked too. This is for their times.
    require_memory(100 * twin.pairs, f"{twin.pairs:,} pairs", "Lower twin.pairs.")
