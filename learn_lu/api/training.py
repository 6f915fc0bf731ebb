"""Train a noise on pairs."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
import xarray as xr

from learn_lu.api import defaults
from learn_lu.api.arguments import count
from learn_lu.api.maps import maps_of_pairs
from learn_lu.api.pairs import model_of, open_pairs
from learn_lu.api.progress import ProgressLines
from learn_lu.errors import InputError
from learn_lu.fit.descent.processes import launched, together
from learn_lu.fit.methods import OURS
from learn_lu.fit.options import NoiseOptions
from learn_lu.fit.patches import runs_on_patches
from learn_lu.formats.noise_file import NoiseDataset
from learn_lu.reading.opening import open_any
from learn_lu.reading.sources import Source
from learn_lu.steps.checks import (
    check_ensemble,
    check_noise,
    is_number,
    require,
    require_room_to_train,
)
from learn_lu.steps.noise import Training, train
from learn_lu.steps.periods import require_pairs_for_modes
from learn_lu.steps.resuming import SECONDS, CheckpointFile
from learn_lu.steps.settings import Ensemble


@torch.no_grad()
def train_noise(
    pairs: Any,
    *,
    model: Any = "persistence",
    kind: str | None = None,
    seed: int = 0,
    maps: Source | None = None,
    transport: Mapping[str, Any] | None = None,
    scheme: str | None = None,
    maps_per_interval: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = SECONDS,
    distributed: bool = True,
    device: str = "auto",
    progress: bool = True,
    **options: Any,
) -> NoiseDataset:
    """Learn the noise of `model`'s errors on the training pairs, and tune it on the validation's.

    The test period is never used. Defaults are those of the command's `experiment=reanalysis`.

    Args:
        pairs: From `make_pairs`, or the path of a pairs.zarr.
        model: The one that made the pairs.
        kind: An option of the config group `noise`, such as "eof", "tail" or "flow".
        maps: From `estimate_maps(pairs)`. By default they are estimated here.
        transport: How to estimate them: the `method` and options of `estimate_maps`.
        scheme, maps_per_interval: As in `run_ensemble`, for the forecasts that tune the noise.
        checkpoint: A file in which the fit is saved every `checkpoint_seconds`. If it exists, the
            fit goes on from there. One of other pairs or settings is refused.
        distributed: Under torchrun, all processes must make this call, and they share each batch.
            False lets each train a noise of its own.
        options: The keys under `noise`, as in `modes=8` or `network={"steps": 300}`.

    Returns:
        The Dataset of noise.nc. Its attribute `settings` says how it was trained.
    """
    ensemble = defaults.settings(
        Ensemble, "ensemble", scheme=scheme, maps_per_interval=maps_per_interval
    )
    chosen = defaults.merged(defaults.section("noise", kind), options)
    settings = defaults.typed(NoiseOptions, chosen, "noise")
    check_ensemble(ensemble)
    check_noise(settings, ensemble.scheme)
    if maps is not None and transport is not None:
        raise InputError("`transport` says how to estimate the maps. Give it or `maps`, not both.")
    if not isinstance(transport, Mapping | None):
        raise InputError(
            f"`transport` must be a dict, as in {{'method': 'monge'}}; got {transport!r}."
        )
    estimator = defaults.section("transport", (transport or {}).get("method")) | dict(
        transport or {}
    )
    training = Training(
        settings, count(seed, "seed", 0), ensemble.scheme, ensemble.maps_per_interval
    )
    saved = checkpoint_file(checkpoint, checkpoint_seconds)
    shown = progress and not (distributed and launched()[0])

    with together(distributed) as processes, ProgressLines(shown) as lines:
        store, runtime = open_pairs(pairs, device, lines)
        require_pairs_for_modes(store.data, settings.modes)
        dynamics = model_of(store, model, runtime)
        local = runs_on_patches(dynamics)
        require_room_to_train(settings, store.state_bytes, store.grid.shape, local)
        shifts = maps_of_pairs(store, estimator, runtime, with_test=False) if maps is None else maps
        noises = train(
            [OURS],
            store,
            open_any(shifts),
            dynamics,
            training,
            runtime,
            checkpoint=saved,
            processes=processes,
            transport=estimator if maps is None else None,
        )
        return dict(noises)[OURS]


def checkpoint_file(path: Any, seconds: float) -> CheckpointFile | None:
    require(isinstance(path, str | os.PathLike | None), "checkpoint", path, "the path of a file")
    timed = is_number(seconds) and seconds >= 0
    require(timed, "checkpoint_seconds", seconds, "a number from 0 up")
    return None if path is None else CheckpointFile(Path(path).expanduser(), seconds)


def training_of(noise: xr.Dataset, seed: int) -> Training:
    """How `noise` was trained. One that was stated or fitted counts as having the defaults."""
    recorded = json.loads(noise.attrs.get("settings", "{}"))
    options = recorded.get("noise") or defaults.section("noise")
    options.pop("path", None)
    usual = defaults.settings(Ensemble, "ensemble")
    return Training(
        defaults.typed(NoiseOptions, options, "noise"),
        recorded.get("seed", seed),
        recorded.get("ensemble.scheme", usual.scheme),
        recorded.get("ensemble.maps_per_interval", usual.maps_per_interval),
    )
