"""Our noise against closures and other noises, on the two-layer ocean of pyqg-jax.

    python -m scripts.studies.quasi_geostrophic eddy
    python -m scripts.studies.quasi_geostrophic jet
    python -m scripts.studies.quasi_geostrophic jet --trained-on eddy

The truth, the closures' constants, the noises and each run's results are kept in the folder. Delete
a file to have it made again.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import learn_lu as lu
from scripts.studies.quasi_geostrophic import closures
from scripts.studies.quasi_geostrophic.closures import LEAD
from scripts.studies.quasi_geostrophic.ocean import CASES, DAY, YEAR, black_box
from scripts.studies.quasi_geostrophic.similarity import Judge
from scripts.studies.quasi_geostrophic.truth import TEST_START, VALIDATION_START, periods, truth

MEMBERS, STARTS, LEADS = 8, 16, [1, 10, LEAD]
BASELINES = ["additive", "additive_network"]


def coarse_model(case: str) -> lu.ArrayModel:
    one_day = black_box(case)

    def step(state: xr.Dataset, dt: float) -> xr.Dataset:
        assert dt == DAY
        return state.copy(data={"q": one_day(state["q"].values)})

    return lu.ArrayModel(step, tensors={"q": "density"})


def pairs_of(data: xr.Dataset, model: lu.ArrayModel) -> xr.Dataset:
    borders = {"validation_start": VALIDATION_START, "test_start": TEST_START}
    return lu.make_pairs(data, model=model, periodic=("x", "y"), **borders)


def noise_of(case: str, folder: Path) -> Path:
    path = folder / f"{case}_noise.nc"
    if not path.exists():
        model = coarse_model(case)
        lu.train_noise(pairs_of(truth(case, folder), model), model=model, seed=0).save(path)
    return path


def evaluated(case: str, trained_on: str, folder: Path) -> Path:
    """The folder with the scores, the report, the starts and the long runs of our noises."""
    path, model = folder / f"{case}_with_{trained_on}_noise", coarse_model(case)
    if not (path / "scores.csv").exists():
        result = lu.evaluate(
            pairs_of(truth(case, folder), model),
            noise_of(trained_on, folder),
            model=model,
            members=MEMBERS,
            starts=STARTS,
            leads=LEADS,
            baselines=BASELINES if case == trained_on else [],
            climate=10 * YEAR,
        )
        path.mkdir(exist_ok=True)
        for method, states in result.long_runs.items():
            np.save(path / f"{method}.npy", states["q"].values)
        np.save(path / "starts.npy", result.ensembles["transport"]["start"].values)
        result.scores.to_csv(path / "scores.csv", index=False)
        result.report(path / "report.html")
    return path


def table(case: str, trained_on: str, folder: Path) -> pd.DataFrame:
    """At 30 days, the skill and spread/skill of each layer; then the ten years' similarities."""
    data, results = truth(case, folder), evaluated(case, trained_on, folder)
    scores = pd.read_csv(results / "scores.csv").query(f"lead == {LEAD}")
    scores = scores.set_index(["method", "metric"]).sort_index()["value"]
    training, validation, test = periods(data)
    judge = Judge(case, test, np.load(results / "deterministic.npy"))
    rows, nothing = {}, [np.nan] * 2
    for method in scores.index.unique("method").drop("deterministic"):
        run = results / f"{method}.npy"
        alike = judge.similarity(np.load(run) if run.exists() else np.empty(0))
        rows[method] = [*scores[method, "skill"], *scores[method, "spread_skill"], *alike]

    starts = np.load(results / "starts.npy")
    first, last = (data["q"].sel(time=starts + np.timedelta64(n, "D")).values for n in (0, LEAD))
    constants = closures.tuned(case, data, folder)
    for name in closures.CLOSURES:
        ends = closures.run(case, name, [constants[name]["forecast"]], first, LEAD)[0, :, -1]
        skill = 1 - closures.errors(ends, last) / scores["deterministic", "crps"].values
        run = closures.ten_years(case, name, constants[name]["climate"], data, folder)
        rows[name] = [*skill, *nothing, *judge.similarity(run)]
    rows["earlier truth"] = [
        *nothing * 2,
        *judge.similarity(np.concatenate([training, validation])),
    ]
    print(
        "Largest change of a layer's total:", f"{scores['transport', 'invariant_drift'].max():.0e}"
    )
    columns = [f"{score} {layer}" for score in ("skill", "spread/skill") for layer in (1, 2)]
    return pd.DataFrame.from_dict(rows, "index", columns=[*columns, "distributions", "spectra"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--trained-on", choices=CASES, help="by default the case itself")
    parser.add_argument("--folder", type=Path, default=Path("runs/quasi_geostrophic"))
    given = parser.parse_args()
    print(table(given.case, given.trained_on or given.case, given.folder).round(3).to_string())
