"""The truth: four independent runs at 256², kept daily on the coarse model's grid."""

from functools import partial
from pathlib import Path

import jax
import numpy as np
import xarray as xr

from scripts.studies.quasi_geostrophic.ocean import (
    COARSE,
    FINE,
    HOUR,
    YEAR,
    ocean,
    recorded,
    resized,
)

DAYS = 5 * YEAR // 2
# One run trains, one validates and two test. They are stored end to end, with gaps between.
FIRST_DAYS = np.array(["2000", "2003", "2006", "2009"], dtype="datetime64[D]")
VALIDATION_START, TEST_START = str(FIRST_DAYS[1]), str(FIRST_DAYS[2])
# Grid size and days. The coarser grids reach nearly the same climate for far less.
SPIN_UP = ((COARSE, 5 * YEAR), (FINE // 2, 2 * YEAR), (FINE, YEAR // 2))


def labelled(q: np.ndarray, time: np.ndarray) -> xr.Dataset:
    """States (time, 2, y, x) with their coordinates."""
    metres = (np.arange(COARSE) + 0.5) * 1e6 / COARSE
    coords = {
        "time": time.astype("datetime64[ns]"),
        "lev": ("lev", [1, 2], {"axis": "Z", "positive": "down", "long_name": "layer"}),
        "y": ("y", metres, {"units": "m"}),
        "x": ("x", metres, {"units": "m"}),
    }
    return xr.Dataset({"q": (tuple(coords), q, {"units": "s-1"})}, coords)


def simulate(case: str) -> xr.Dataset:
    coarse = ocean(case)
    keys = jax.random.split(jax.random.key(0), len(FIRST_DAYS))
    q = jax.vmap(lambda key: coarse.create_initial_state(key).q)(keys)
    q -= q.mean((-2, -1), keepdims=True)
    for size, days in SPIN_UP:
        model = ocean(case, size)
        run = partial(recorded, model, count=1, days=days, dt=HOUR * FINE / size)
        q = jax.jit(jax.vmap(run))(resized(q, model))[:, 0]
        if not np.isfinite(q).all():
            raise FloatingPointError(f"The {case} case blew up in its spin-up at {size}².")
    run = partial(recorded, ocean(case, FINE), count=DAYS, keep=partial(resized, model=coarse))
    states = np.asarray(jax.jit(jax.vmap(run))(q))
    if not np.isfinite(states).all():
        raise FloatingPointError(f"The truth of the {case} case blew up.")
    time = FIRST_DAYS[:, None] + np.arange(DAYS)
    return labelled(states.reshape(-1, *states.shape[2:]), time.ravel())


def truth(case: str, folder: Path) -> xr.Dataset:
    """The truth of a case, which is simulated once and then read from the folder."""
    path = folder / f"{case}_truth.nc"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        simulate(case).to_netcdf(path.with_suffix(".part"))
        path.with_suffix(".part").rename(path)
    return xr.load_dataset(path)


def periods(data: xr.Dataset) -> list[np.ndarray]:
    """The states (time, 2, y, x) of training, of validation and of the test."""
    return np.split(data["q"].values, [DAYS, 2 * DAYS])
