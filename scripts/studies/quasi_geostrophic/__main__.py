"""Our noise against closures and other noises, on the two-layer ocean of pyqg-jax.

    python -m scripts.studies.quasi_geostrophic eddy --baselines additive --closures backscatter
    python -m scripts.studies.quasi_geostrophic jet
    python -m scripts.studies.quasi_geostrophic jet --trained-on eddy

The truth, the closures' constants, the noises and each run's results are kept in the folder. Delete
a file to have it made again.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import learn_lu as lu
from scripts.studies.quasi_geostrophic import closures
from scripts.studies.quasi_geostrophic.closures import EVERY, LEAD
from scripts.studies.quasi_geostrophic.ocean import CASES, DAY, YEAR, black_box, ocean
from scripts.studies.quasi_geostrophic.similarity import Judge
from scripts.studies.quasi_geostrophic.truth import (
    FIRST_DAYS,
    TEST_START,
    VALIDATION_START,
    periods,
    truth,
)

MEMBERS, STARTS, LEADS = 6, 12, [1, 10, LEAD]


@dataclass
class Benchmark:
    case: str
    folder: Path
    #: The names of the closures to run beside the noises.
    closures: Sequence[str] = ()

    @cached_property
    def data(self) -> xr.Dataset:
        return truth(self.case, self.folder)

    @cached_property
    def ocean(self) -> Any:
        """For the closures. Our noise and its rivals get pyqg-jax's own."""
        return ocean(self.case, direct=True)

    @cached_property
    def model(self) -> lu.ArrayModel:
        one_day = black_box(ocean(self.case))

        def step(state: xr.Dataset, dt: float) -> xr.Dataset:
            assert dt == DAY
            return state.copy(data={"q": one_day(state["q"].values)})

        return lu.ArrayModel(step, tensors={"q": "density"})

    @cached_property
    def pairs(self) -> xr.Dataset:
        borders = {"validation_start": VALIDATION_START, "test_start": TEST_START}
        return lu.make_pairs(self.data, model=self.model, periodic=("x", "y"), **borders)

    def noise(self) -> Path:
        path = self.folder / f"{self.case}_default.nc"
        if not path.exists():
            lu.train_noise(self.pairs, model=self.model, seed=0).save(path)
        return path

    def forecasts(self, noise: Path, baselines: list[str]) -> pd.DataFrame:
        """The scores of the noises, and the skill of the closures from the same starts."""
        path = (
            self.folder
            / f"{'_'.join([self.case, 'with', noise.stem, *baselines, *self.closures])}.csv"
        )
        if not path.exists():
            sizes = {"members": MEMBERS, "starts": STARTS, "leads": LEADS}
            result = lu.evaluate(self.pairs, noise, model=self.model, baselines=baselines, **sizes)
            starts = result.ensembles["transport"]["start"].values
            first, last = (
                self.data["q"].sel(time=starts + np.timedelta64(n, "D")).values for n in (0, LEAD)
            )
            plain = f"method == 'deterministic' and metric == 'crps' and lead == {LEAD}"
            plain, rows = result.scores.query(plain), [result.scores]
            for name in self.closures:
                constants = [self._constants[name]["forecast"]]
                ends = closures.run(self.ocean, name, constants, first, LEAD)[0, :, -1]
                skill = 1 - closures.errors(ends, last) / plain["value"]
                rows.append(plain.assign(method=name, metric="skill", value=skill))
            pd.concat(rows).to_csv(path, index=False)
        return pd.read_csv(path)

    def climates(self, noise: Path) -> pd.DataFrame:
        """The similarities of the last five years of ten, pooled from the two test runs' starts."""
        training, validation, test = periods(self.data)
        firsts = self.data.sel(time=FIRST_DAYS[2:])

        def closed(name: str) -> np.ndarray:
            constants = {} if name == "none" else self._constants[name]["climate"]
            return closures.run(self.ocean, name, [constants], firsts["q"].values, 10 * YEAR)[0]

        def perturbed() -> np.ndarray:
            leads = range(EVERY, 10 * YEAR + 1, EVERY)
            run = lu.run_ensemble(self.model, firsts, noise, members=1, leads=leads, seed=0)
            return run["q"].squeeze("member").transpose(..., "lead", "lev", "y", "x").values

        runs = {"transport": self._kept(f"with_{noise.stem}", perturbed)}
        runs |= {name: self._kept(name, partial(closed, name)) for name in self.closures}
        runs["earlier truth"] = np.concatenate([training, validation])
        judge = Judge(self.case, test, self._kept("none", partial(closed, "none")))
        alike = {name: judge.similarity(states) for name, states in runs.items()}
        return pd.DataFrame.from_dict(alike, "index", columns=["distributions", "spectra"])

    def budget_knock_out(self, path: Path) -> pd.DataFrame:
        """Similarities to the years before the test, with the noise's filter and without it."""
        noise, earlier = lu.load_noise(path), np.concatenate(periods(self.data)[:2])
        judge = Judge(self.case, earlier, np.load(self.folder / f"{self.case}_none_climate.npy"))
        bare = noise.assign(remainder_kept=xr.ones_like(noise["remainder_kept"]))
        first, alike = self.data.sel(time=FIRST_DAYS[0]), {}
        for name, own in {"with the budget": noise, "without": bare}.items():
            leads = range(2 * YEAR, 7 * YEAR + 1, EVERY)
            run = lu.run_ensemble(self.model, first, own, members=1, leads=leads, seed=1)
            alike[name] = judge.similarity(run["q"].squeeze().transpose("lead", ...).values)
        return pd.DataFrame.from_dict(alike, "index", columns=["distributions", "spectra"])

    @cached_property
    def _constants(self) -> dict[str, Any]:
        return closures.tuned(self.closures, self.case, self.ocean, self.data, self.folder)

    def _kept(self, name: str, run: Callable[[], np.ndarray]) -> np.ndarray:
        path = self.folder / f"{self.case}_{name}_climate.npy"
        if not path.exists():
            np.save(path, np.concatenate(np.array_split(run(), 2, 1)[1]))
        return np.load(path)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--trained-on", choices=CASES, help="by default the case itself")
    parser.add_argument("--closures", nargs="*", choices=closures.CLOSURES, default=[])
    parser.add_argument("--baselines", nargs="*", default=[])
    parser.add_argument("--knock-out", action="store_true", help="also run without the budget")
    parser.add_argument("--folder", type=Path, default=Path("runs/quasi_geostrophic"))
    given = parser.parse_args()
    benchmark = source = Benchmark(given.case, given.folder, given.closures)
    if given.trained_on not in (None, given.case):
        source = Benchmark(given.trained_on, given.folder)
    scores = benchmark.forecasts(source.noise(), given.baselines).query(f"lead == {LEAD}")
    shown = scores.query("metric in ['skill', 'spread_skill'] and method != 'deterministic'")
    print(shown.pivot_table("value", "method", ["metric", "level"]).round(3))
    drifts = scores.query("metric == 'invariant_drift'").groupby("method")["value"].max()
    print("The largest change of a layer's total:", drifts.to_dict(), flush=True)
    print(benchmark.climates(source.noise()).round(3))
    if given.knock_out:
        print(benchmark.budget_knock_out(source.noise()).round(3))


if __name__ == "__main__":
    main()
