"""pyqg-jax's closures: tuned without the test years, then run as our noise is, a day at a time."""

import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr
from pyqg_jax.parameterizations import backscatterbiharmonic, smagorinsky, zannabolton2020

from scripts.studies.quasi_geostrophic.ocean import YEAR, one_day, recorded
from scripts.studies.quasi_geostrophic.similarity import Judge
from scripts.studies.quasi_geostrophic.truth import periods

#: Each closure's module, and the values of its constants that are tried.
CLOSURES: dict[str, tuple[Any, dict[str, list[float]]]] = {
    "smagorinsky": (smagorinsky, {"constant": [0.03, 0.075, 0.15]}),
    "backscatter": (
        backscatterbiharmonic,
        {
            "smag_constant": [0.003**0.5, 0.007**0.5, 0.015**0.5],
            "back_constant": [0.8, 1, 1.2, 1.5],
        },
    ),
    "zanna_bolton": (zannabolton2020, {"kappa": [-46761284 * x for x in (0.25, 0.5, 1, 2)]}),
}
LEAD, TUNING_YEARS = 30, 4
EVERY = 6


def run(plain: Any, name: str, constants: list[dict], starts: np.ndarray, days: int) -> np.ndarray:
    """(constants, start, time, 2, y, x): every sixth day. No closure has the name "none"."""

    def one(values: dict, q: jax.Array) -> jax.Array:
        model = plain
        if name != "none":
            model = CLOSURES[name][0].apply_parameterization(model, **values)

        def later(q: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            q = jax.lax.fori_loop(0, EVERY, lambda _, now: one_day(model, now), q)
            return q, q

        return jax.lax.scan(later, q, length=days // EVERY)[1]

    stacked = {key: np.float32([each[key] for each in constants]) for key in constants[0]}
    every = jax.vmap(jax.vmap(one, (None, 0)), (0, None), axis_size=len(constants))
    return np.asarray(jax.jit(every)(stacked, starts))


def errors(forecasts: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """(..., layer): the CRPS of single forecasts (..., start, 2, y, x), which is their MAE."""
    return np.nan_to_num(np.abs(forecasts - truth).mean((-4, -2, -1)), nan=np.inf)


def tuned(
    names: Sequence[str], case: str, model: Any, data: xr.Dataset, folder: Path
) -> dict[str, Any]:
    """For each closure, the best constants for a `forecast` and for a `climate`, and all `trials`.

    `unbroken` is the plain model's forecast error if its stepper never restarts, over that if it
    restarts daily.
    """
    path = folder / f"{case}_closures.json"
    found: dict[str, Any] = json.loads(path.read_text()) if path.exists() else {}
    if not (missing := [name for name in names if name not in found]):
        return found
    training, validation, _ = periods(data)
    rows = np.linspace(0, len(validation) - LEAD - 1, 8).astype(int)

    def trial(name: str, constants: list[dict]) -> tuple[np.ndarray, np.ndarray]:
        ends = run(model, name, constants, validation[rows], LEAD)[:, :, -1]
        long = run(model, name, constants, validation[:1], TUNING_YEARS * YEAR)[:, 0]
        return errors(ends, validation[rows + LEAD]), long[:, long.shape[1] // 2 :]

    (plain_error,), (plain,) = trial("none", [{}])
    unbroken = jax.vmap(lambda q: recorded(model, q, 1, LEAD)[0])(validation[rows])
    ratio = errors(np.asarray(unbroken), validation[rows + LEAD]) / plain_error
    found["unbroken"] = ratio.tolist()
    judge = Judge(case, np.concatenate([training, validation]), plain)
    for name in missing:
        values = CLOSURES[name][1]
        tried = [dict(zip(values, x, strict=True)) for x in itertools.product(*values.values())]
        error, climates = trial(name, tried)
        skill, alike = 1 - error / plain_error, np.stack([judge.similarity(x) for x in climates])
        found[name] = {
            "forecast": tried[skill.mean(1).argmax()],
            "climate": tried[alike.mean(1).argmax()],
            "trials": list(zip(tried, skill.tolist(), alike.tolist(), strict=True)),
        }
        path.write_text(json.dumps(found))
    return found
