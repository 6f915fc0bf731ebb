"""Verify a noise and its baselines on the test period."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

import torch

from learn_lu.api import defaults
from learn_lu.api.arguments import count
from learn_lu.api.pairs import model_of, open_pairs
from learn_lu.api.progress import ProgressLines
from learn_lu.api.training import checkpoint_file, training_of
from learn_lu.errors import InputError
from learn_lu.fit.methods import OURS
from learn_lu.formats.ensemble_file import DETERMINISTIC
from learn_lu.formats.noise_file import as_transport_noise
from learn_lu.formats.temporary import TemporaryFolder
from learn_lu.reading.opening import open_any
from learn_lu.reading.sources import Source
from learn_lu.reading.steps import time_scale, time_units
from learn_lu.report.evaluation import Evaluation
from learn_lu.steps.applying import field_conversions, time_units_of
from learn_lu.steps.checks import check_ensemble, require_room_to_forecast
from learn_lu.steps.climate import require_model, with_climate
from learn_lu.steps.ensembles import stored_ensembles, write_ensembles
from learn_lu.steps.noise import perturbation_from, suited, train
from learn_lu.steps.resuming import SECONDS
from learn_lu.steps.settings import Ensemble
from learn_lu.steps.starts import in_test_period
from learn_lu.steps.verify import verify


@torch.no_grad()
def evaluate(
    pairs: Any,
    noise: Any,
    *,
    model: Any = "persistence",
    members: int | None = None,
    leads: int | Iterable[int] | None = None,
    starts: int | str | None = None,
    baselines: str | Iterable[str] | None = None,
    climate: bool | int = False,
    seed: int = 0,
    maps: Source | None = None,
    scheme: str | None = None,
    maps_per_interval: int | None = None,
    on_fold: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = SECONDS,
    device: str = "auto",
    progress: bool = True,
) -> Evaluation:
    """Forecast from the test period with `noise`, without it and with each baseline; score them.

    What is left out is as in the command's `experiment=reanalysis`.

    Args:
        pairs: From `make_pairs`, or the path of a pairs.zarr.
        noise: From `train_noise`, or any other noise on this grid and with this interval.
        model: The one that made the pairs.
        leads: The intervals to score. A number n means 1 to n.
        starts: How many forecasts to make at most, spread over the test period, or "all".
        baselines: From "additive", "sppt", "additive_network" and "mass_fixed_network". Each is
            trained here, with the settings and the seed that `noise` was trained with.
        climate: Also make one run of so many intervals with each method, and compare the
            distributions and spectra of its second half with the test period's. True is twice
            the test period.
        seed: For the members' random numbers.
        maps: From `estimate_maps(pairs)`, for the figure that shows one.
        scheme, maps_per_interval: By default, those that `noise` was trained with.
        checkpoint, checkpoint_seconds: As in `train_noise`, for the baselines' training.

    Returns:
        A result with `scores`, `report(path)` and `plot_` methods. Its `ensembles` lie in
        temporary stores for as long as they can be read.
    """
    stored, seed = as_transport_noise(noise), count(seed, "seed", 0)
    training = training_of(stored, seed)
    ensemble = defaults.settings(
        Ensemble,
        "ensemble",
        members=members,
        leads=_listed(leads),
        starts=None if starts == "all" else starts,
        baselines=[baselines] if isinstance(baselines, str) else _listed(baselines),
        scheme=training.scheme if scheme is None else scheme,
        maps_per_interval=training.maps_per_interval
        if maps_per_interval is None
        else maps_per_interval,
        on_fold=on_fold,
        climate=climate,
    )
    ensemble = replace(ensemble, starts=None) if starts == "all" else ensemble
    check_ensemble(ensemble)
    saved = checkpoint_file(checkpoint, checkpoint_seconds)

    with ProgressLines(progress) as lines, TemporaryFolder() as folder:
        store, runtime = open_pairs(pairs, device, lines)
        field_conversions(stored, store.fields)
        units = time_units_of(stored), time_units(store.time)
        if time_scale(*units, "the noise's time", "the pairs'") != 1:
            raise InputError(
                "The noise counts time in {!r}, but the pairs in {!r}. Make the pairs from data "
                "that count it as the noise does.".format(*units)
            )
        if not math.isclose(interval := stored.attrs["interval"], store.interval, rel_tol=0.01):
            raise InputError(
                f"The noise is for intervals of {interval:g}, but the pairs have {store.interval:g}"
                " (seconds, for dates). Make the noise or the pairs with the other's `interval`."
            )
        require_room_to_forecast(ensemble, store.state_bytes)
        require_model(ensemble, archived=store.archived_leads is not None)
        dynamics, shifts = model_of(store, model, runtime), None if maps is None else open_any(maps)
        chosen = in_test_period(store, dynamics, ensemble)
        # A noise that does not suit the pairs is refused before the baselines' long training.
        perturbation_from(stored, store.layout, dynamics, runtime.like, scheme=ensemble.scheme)

        methods = suited(ensemble.baselines, dynamics)
        rivals = train(methods, store, None, dynamics, training, runtime, checkpoint=saved)
        noises = {DETERMINISTIC: None, **dict(rivals), OURS: stored}
        write_ensembles(folder.path, chosen, noises, ensemble, seed, runtime, {})
        stores = {m: folder.open(path) for m, path in stored_ensembles(folder.path, ensemble)}
        settings = {
            "name": "evaluation",
            "source": "data",
            "task": "forecast",
            "seed": seed,
            "precision": runtime.dtype.name,
            "data": {"tensors": json.loads(store.data.attrs["tensors"])},
            "model": _described(model),
            "noise": asdict(training.options) if "settings" in stored.attrs else {},
            "ensemble": asdict(ensemble),
        }
        result = verify(store, stores, stored, shifts, settings, runtime)
        if ensemble.climate:
            result = with_climate(result, store, dynamics, noises, ensemble, seed, runtime)
        return result


def _described(model: Any) -> dict[str, Any]:
    if isinstance(model, Mapping):
        return dict(model)
    return {
        "name": model
        if isinstance(model, str)
        else getattr(model, "__name__", type(model).__name__)
    }


def _listed(values: Any) -> Any:
    if isinstance(values, Iterable) and not isinstance(values, str):
        return [value.item() if hasattr(value, "item") else value for value in values]
    return values
