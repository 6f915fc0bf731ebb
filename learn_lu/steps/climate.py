"""One long run of each method, and its climate beside that of the test period."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from learn_lu.errors import BlowUp, InputError, ModelError, NumericalWarning
from learn_lu.fit.series import evenly
from learn_lu.formats.ensemble_file import DETERMINISTIC
from learn_lu.formats.pairs_file import PairsStore
from learn_lu.models.base import Model
from learn_lu.report.evaluation import Evaluation
from learn_lu.steps.forecast import Forecasts
from learn_lu.steps.noise import perturbation_from
from learn_lu.steps.runtime import Runtime
from learn_lu.steps.settings import Ensemble
from learn_lu.steps.starts import in_test_period
from learn_lu.verify.climate import STATISTICS, Climate, similarity

# A climate is sampled at so many times that it holds about this many values.
_VALUES, _FEWEST_TIMES, _MOST_TIMES = 2**22, 16, 500
_BINS = 60


def require_model(settings: Ensemble, *, archived: bool) -> None:
    if settings.climate and archived:
        raise InputError(
            "A climate needs a model to run, and archived forecasts are none. Leave out "
            "`climate` (ensemble.climate)."
        )


def with_climate(
    result: Evaluation,
    pairs: PairsStore,
    model: Model,
    noises: Mapping[str, xr.Dataset | None],
    settings: Ensemble,
    seed: int,
    runtime: Runtime,
) -> Evaluation:
    """`result` with the diagnostics `climate_*`. Among `noises` the deterministic run has None.

    Each run begins at the first test state, and its second half is its climate. The truth before
    the test period is scored like a run, which shows how much two samples differ by chance.
    """
    first, stop = pairs.span("test")
    length = 2 * (stop - first) if settings.climate is True else int(settings.climate)
    most = np.clip(
        _VALUES // (len(pairs.labels) * pairs.grid.mask.size), _FEWEST_TIMES, _MOST_TIMES
    )
    leads = evenly(np.arange(length // 2, length) + 1, most).tolist()
    starts = in_test_period(pairs, model, replace(settings, starts=1, leads=1))

    def true_climate(rows: np.ndarray) -> Climate:
        observed = pairs.seen("truth", rows) if pairs.has_gaps else None
        return Climate.of(pairs.raw("truth", rows), pairs.grid, observed)

    truth = true_climate(evenly(np.arange(first, stop), most))
    edges = np.stack([_edges(values) for values in truth.values])

    def summary(climate: Climate) -> list[np.ndarray]:
        return [climate.distances(truth), climate.spectrum, climate.densities(edges)]

    found, failures, long_runs = {"truth": summary(truth)}, {}, {}
    found["earlier_truth"] = summary(true_climate(evenly(np.arange(first), most)))
    for method, noise in noises.items():
        perturbation = None
        if noise is not None:
            how = {"method": method, "scheme": settings.scheme, "on_fold": settings.on_fold}
            perturbation = perturbation_from(noise, pairs.layout, model, runtime.like, **how)
        run = Forecasts(starts, perturbation, 1, leads, seed, settings.maps_per_interval)
        try:
            (chunk,) = run.run(runtime, f"{method}: climate", together=1)
        # The model has made every forecast, so what it refuses now is the state that it reached.
        except (BlowUp, ModelError) as error:
            failures[method] = str(error)
            found[method] = [np.full_like(part, np.nan) for part in found["truth"]]
            warnings.warn(f"The long run of {method} has no climate: {error}", NumericalWarning, 2)
            continue
        assert chunk.forecast is not None
        states = chunk.forecast.states[0, :, 0]
        found[method] = summary(Climate.of(states, pairs.grid))
        sample = pairs.layout.dataset(states, pairs.names, {"lead": len(leads)})
        long_runs[method] = sample.assign_coords(lead=leads)

    distances, spectra, densities = map(np.stack, zip(*found.values(), strict=True))
    dims, attrs = ("climate_source", "variable"), {"intervals": length}
    attrs |= {"blew_up": json.dumps(failures)}  # type: ignore[dict-item]
    arrays = {
        "climate_distance": ((*dims, "statistic"), distances, attrs),
        "climate_similarity": (
            (*dims, "statistic"),
            similarity(distances, found[DETERMINISTIC][0]),
        ),
        "climate_spectrum": ((*dims, "wavelength"), spectra),
        "climate_density": ((*dims, "value_bin"), densities),
        "climate_value": (("variable", "value_bin"), (edges[:, 1:] + edges[:, :-1]) / 2),
    }
    climates = xr.Dataset(arrays, {"climate_source": list(found), "statistic": list(STATISTICS)})
    return replace(result, diagnostics=result.diagnostics.merge(climates), long_runs=long_runs)


def _edges(values: np.ndarray) -> np.ndarray:
    """A little wider than the truth's range, so that a run's heavier tails show."""
    low, high = values.min(), values.max()
    margin = (high - low) / 4 or max(abs(high), 1.0) / 100
    return np.linspace(low - margin, high + margin, _BINS + 1)
