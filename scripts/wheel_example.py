"""From a file to a report in Python, with small settings, for an installation to run.

It reads ERA5's sea-level pressure if LEARN_LU_TEST_DATA names the real data, and else a stand-in.
"""

import os
from pathlib import Path

import numpy as np
import xarray as xr

import learn_lu as lu


def pressure() -> xr.Dataset:
    if folder := os.environ.get("LEARN_LU_TEST_DATA"):
        path = Path(folder) / "era5" / "msl.nc"
        return lu.open_data(path, period=["2026-01-08", "2026-01-20"], coarsen=4)
    time = xr.date_range("2026-01-08", "2026-01-21", freq="6h")
    travelled = xr.DataArray(np.random.default_rng(0).normal(5, 2, len(time)), {"time": time})
    grid = xr.Dataset(coords={"lat": np.arange(-80, 81, 20), "lon": np.arange(0, 360, 20)})
    waves = np.sin(2 * np.radians(grid.lon - travelled.cumsum())) * np.cos(np.radians(grid.lat))
    return lu.open_data((1e5 + 2e3 * waves).rename("msl"))


truth = pressure()
pairs = lu.make_pairs(
    truth, model="persistence", tensors={"msl": "scalar"}, test_start="2026-01-18"
)
small = {"network": {"steps": 4}, "calibration": {"steps": 2, "validation_starts": 2}}
noise = lu.train_noise(pairs, model="persistence", seed=0, **small)
result = lu.evaluate(
    pairs, noise, model="persistence", members=4, leads=[1, 4], baselines=["additive"], seed=0
)
result.report("report.html")
plain = lu.run_ensemble("persistence", truth.isel(time=0), None, members=1, leads=4)

crps = result.scores.query("metric == 'crps' and lead == 4").set_index("method")["value"]
assert crps["transport"] < crps["deterministic"], crps
assert (plain["msl"] == truth["msl"].isel(time=0, drop=True)).all()
