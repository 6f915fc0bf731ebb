"""Refuse settings that have the right type but make no sense, before any work is done."""

import inspect
import math
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from learn_lu.ensemble.forecasts import WORKING_COPIES
from learn_lu.errors import InputError
from learn_lu.fit.series import unbroken_starts
from learn_lu.formats.pairs_file import PERIODS, PairsStore
from learn_lu.geometry.grid import Grid
from learn_lu.limits import require_memory
from learn_lu.models.initial_states import INITIAL_STATES
from learn_lu.models.registry import MODELS
from learn_lu.pipeline.config import BASELINES, INFLATIONS, STAGES, Config
from learn_lu.transport.registry import ESTIMATORS

_CHOICES: dict[str, tuple[Any, ...]] = {
    "stage": ("all", *STAGES),
    "source": ("twin", "data"),
    "task": ("forecast", "assimilation"),
    "precision": ("float32", "float64"),
    "compute.engine": ("local", "dask"),
    "twin.initial": tuple(INITIAL_STATES),
    "noise.preset": (None, "salt", "lu"),
    "ensemble.scheme": ("finite", "ito"),
    "ensemble.on_fold": ("split", "refuse"),
}
_LEAST = {
    "seed": 0,
    "twin.size": 4,
    "twin.coarsen": 1,
    "twin.pairs": 1,
    "twin.stir": 0,
    "twin.spin_up": 0,
    "noise.max_modes": 1,
    "noise.network.width": 2,
    "noise.network.blocks": 1,
    "noise.network.batch": 1,
    "noise.network.steps": 0,
    "noise.network.refit": 0,
    "noise.network.learning_rate": 0,
    "noise.network.weight_decay": 0,
    "noise.calibration.learning_rate": 0,
    "noise.calibration.steps": 0,
    "noise.calibration.leads": 1,
    "noise.calibration.starts": 1,
    "noise.calibration.members": 2,
    "noise.calibration.validation_leads": 1,
    "noise.calibration.validation_starts": 1,
    "noise.calibration.validation_members": 2,
    "ensemble.members": 2,
    "ensemble.starts": 1,
    "ensemble.maps_per_interval": 1,
    "assimilation.members": 2,
    "assimilation.spacing": 1,
    "assimilation.spin_up": 0,
    "assimilation.validation_cycles": 1,
    "compute.workers": 1,
}
_LONGEST_LEAD = 100_000
_NUMBERS = (float, float | None, int, int | None)


def check(config: Config) -> None:
    for key, allowed in _CHOICES.items():
        value = attrgetter(key)(config)
        _require(value in allowed, key, value, f"one of {', '.join(map(str, allowed))}")
    for key, least in _LEAST.items():
        value = attrgetter(key)(config)
        _require(value is None or least <= value < 2**63, key, value, f"a number from {least} up")
    shares = config.split.validation, config.split.test
    fair = min(shares) > 0 and sum(shares) < 1
    _require(fair, "(split.validation, split.test)", shares, "shares that leave some training")
    _check_options("model", config.model, MODELS.get(str(config.model.get("name"))))
    _check_options(
        "transport", config.transport, ESTIMATORS.get(config.transport.get("method", ""))
    )
    _check_ensemble(config)
    _check_noise(config)
    if config.task == "assimilation":
        _check_assimilation(config)
    if config.source == "twin":
        _check_twin(config)


def require_room(config: Config, channels: int, grid: Grid) -> None:
    """Refuse ensembles that the memory cannot hold, if a stage to be run makes any."""
    state = channels * grid.mask.size * np.dtype(config.precision).itemsize
    tuning, ensemble = config.noise.calibration, config.ensemble
    if config.stage in ("all", "fit") and config.noise.path is None:
        members = max(tuning.members * tuning.starts, tuning.validation_members)
        remedy = "Lower the members and starts under noise.calibration, or coarsen the grid."
        require_memory(members * state * WORKING_COPIES, f"Tuning {members:,} members", remedy)
    if config.stage in ("all", "forecast"):
        copies = WORKING_COPIES + 4 * len(ensemble.lead_list)
        remedy = "Lower ensemble.members, score fewer ensemble.leads, or coarsen the grid."
        require_memory(ensemble.members * state * copies, f"{ensemble.members:,} members", remedy)


def _check_options(group: str, options: dict[str, Any], owner: type | None) -> None:
    """These groups have no schema, since their keys are those of the class that they choose."""
    for name, parameter in inspect.signature(owner).parameters.items() if owner else ():
        value = options.get(name)
        if parameter.annotation in _NUMBERS and value is not None:
            _require(_is_number(value), f"{group}.{name}", value, "a number")


def _check_ensemble(config: Config) -> None:
    given = config.ensemble.leads
    leads = given if isinstance(given, list) else [given]
    counted = bool(leads) and all(_is_count(lead) and lead <= _LONGEST_LEAD for lead in leads)
    wanted = f"whole numbers from 1 to {_LONGEST_LEAD:,}, as in [1,4,10]"
    _require(counted, "ensemble.leads", given, wanted)
    baselines = config.ensemble.baselines
    known = set(baselines) <= set(BASELINES)
    _require(known, "ensemble.baselines", baselines, f"chosen from {', '.join(BASELINES)}")


def _check_noise(config: Config) -> None:
    noise, size, width = config.noise, config.noise.amplitude, config.noise.network.width
    counted = noise.modes == "auto" or _is_count(noise.modes)
    _require(counted, "noise.modes", noise.modes, "auto or a count")
    sized = size == "auto" or (_is_number(size) and float(size) >= 0)
    _require(sized, "noise.amplitude", size, "auto or a factor from 0 up")
    _require(width % 2 == 0, "noise.network.width", width, "even")
    if noise.path is not None:
        _require(config.source == "data", "noise.path", noise.path, "used with experiment=apply")
        _require(Path(noise.path).is_file(), "noise.path", noise.path, "a file that exists")
        archive = config.data.forecasts
        _require(archive is None, "data.forecasts", archive, "left out when noise.path is given")
        return
    plain = not (noise.tail or noise.flow_dependent)
    if config.ensemble.scheme == "ito":
        _require(plain, "ensemble.scheme", "ito", "used with noise=eof")
    if noise.flow_dependent:
        _require(noise.preset is None, "noise.preset", noise.preset, "used with noise=eof or tail")


def _check_assimilation(config: Config) -> None:
    error, chosen = config.assimilation.error, config.assimilation.baselines
    _require(0 < error < math.inf, "assimilation.error", error, "positive")
    allowed = (*INFLATIONS, "additive_network")
    known = set(chosen) <= set(allowed)
    _require(known, "assimilation.baselines", chosen, f"chosen from {', '.join(allowed)}")
    fitted = config.ensemble.baselines
    for method in sorted(set(chosen) & set(BASELINES)):
        _require(method in fitted, "ensemble.baselines", fitted, f"a list that has {method}")
    for key in ("noise.path", "data.forecasts"):
        value = attrgetter(key)(config)
        _require(value is None, key, value, "left out of an assimilation")


def require_cycles(config: Config, pairs: PairsStore) -> None:
    """Refuse an assimilation that the pairs cannot serve, before the long fit."""
    settings = config.assimilation
    known = settings.variables is None or set(settings.variables) <= set(pairs.names)
    wanted = f"chosen from {', '.join(pairs.names)}"
    _require(
        known and settings.variables != [], "assimilation.variables", settings.variables, wanted
    )
    training = len(range(*pairs.span("training")))
    wanted = f"fewer than the {training} training pairs, from which the first ensemble is drawn"
    _require(settings.members < training, "assimilation.members", settings.members, wanted)
    for period in PERIODS[1:]:
        room = unbroken_starts(pairs.follows[slice(*pairs.span(period))], settings.spin_up + 1)
        wanted = f"shorter than the {period} period's longest run of pairs"
        _require(len(room) > 0, "assimilation.spin_up", settings.spin_up, wanted)


def _check_twin(config: Config) -> None:
    twin = config.twin
    for key in ("path", "forecasts"):
        value = getattr(config.data, key)
        _require(value is None, f"data.{key}", value, "used with experiment=reanalysis")
    for key in ("interval", "length"):
        value = getattr(twin, key)
        _require(0 < value < math.inf, f"twin.{key}", value, "positive")
    fits = twin.size % twin.coarsen == 0 and twin.size >= 4 * twin.coarsen
    _require(fits, "twin.size", twin.size, "twin.coarsen times a whole number from 4 up")
    if twin.initial != "jets":
        wanted = f"in metres for {twin.initial}. experiment=double_vortex sets everything in SI"
        _require(twin.length > 1000, "twin.length", twin.length, wanted)
    four_fields = 4 * twin.size**2 * np.dtype("float64").itemsize
    require_memory(four_fields * WORKING_COPIES, f"A run of {twin.size}²", "Lower twin.size.")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _is_count(value: Any) -> bool:
    return _is_number(value) and isinstance(value, int) and value >= 1


def _require(holds: bool, key: str, value: Any, wanted: str) -> None:
    if not holds:
        raise InputError(f"{key} is {value!r}, but must be {wanted}.")
