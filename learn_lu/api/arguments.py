"""Check the arguments that several public functions take."""

import datetime
import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from learn_lu.api import defaults
from learn_lu.errors import InputError
from learn_lu.geometry.tensors import Tensors
from learn_lu.models.base import Model
from learn_lu.models.persistence import Persistence
from learn_lu.models.registry import MODELS, make_model
from learn_lu.reading.steps import time_scale
from learn_lu.steps.applying import lost_invariants, stored_types

log = logging.getLogger(__name__)


def model_for(tensors: Tensors | None, model: Any) -> Model:
    """The model whose types and invariants apply."""
    if isinstance(model, Mapping):
        return configured_model(model, tensors)
    if model is not None:
        return make_model(model, tensors)
    if tensors is None:
        raise InputError(
            "Say what kind of tensor each field is: pass `tensors`, as in {'h': 'density', "
            "'t': 'scalar'}, or a `model` such as 'thermal_shallow_water'."
        )
    return Persistence(tensors)


def model_for_noise(noise: xr.Dataset, tensors: Tensors | None, model: Any) -> Model:
    """`model_for`, or if neither is given, what the noise was trained with."""
    if tensors is not None or model is not None:
        return model_for(tensors, model)
    # A file may name one of our own models, and nothing that would have to be imported.
    name = str(noise.attrs.get("model"))
    found = model_for(stored_types(noise), name if name in MODELS else None)
    if lost := lost_invariants(noise, found):
        log.warning(
            "The noise was trained with a model that has invariants in %s, which their types alone "
            "do not keep. Give that `model` to keep them.",
            ", ".join(lost),
        )
    return found


def configured_model(model: Any, tensors: Tensors | None) -> Model:
    """As the command builds it, from a name or from a dict of the keys under `model`."""
    given = dict(model) if isinstance(model, Mapping) else {"name": model}
    name = given.get("name")
    options = (defaults.section("model", name) if name in list(MODELS) else {}) | given
    return make_model(options.pop("name", None), tensors, **options)


def duration(value: Any, name: str, *, zero: bool = False, units: str = "s") -> float:
    """A positive length of time in `units`. A number is in those already."""
    if isinstance(value, datetime.timedelta):
        value = np.timedelta64(value)
    if isinstance(value, np.timedelta64):
        value = value / np.timedelta64(1, "s") / time_scale(units, "s", "the times", f"`{name}`")
    real = isinstance(value, int | float | np.integer | np.floating)
    if not real or not (0 < value < math.inf or (zero and value == 0)):
        raise InputError(f"`{name}` must be a positive number or a timedelta, got {value!r}.")
    return float(value)


def count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"`{name}` must be a whole number from {least} up, got {value!r}.")
    return int(value)


def seed_from(seed: int | None) -> int:
    return int(np.random.default_rng().integers(2**63)) if seed is None else count(seed, "seed", 0)
