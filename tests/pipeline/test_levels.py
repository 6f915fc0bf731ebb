"""The command on fields with levels, and a surface field beside them."""

import numpy as np
import xarray as xr

from learn_lu.formats.scores_file import read_scores
from tests.pipeline.runs import DATA, learn, load, refusal, weather

MODEL = "model=advection_diffusion model.velocity=[30,0]"


def column():
    speeds = {250: 9.0, 500: 6.0, 850: 3.0}
    levels = xr.concat([weather(speed=speed)["p"] for speed in speeds.values()], "plev")
    axis = ("plev", np.float32(list(speeds)), {"units": "hPa"})
    return xr.Dataset({"z": levels, "p": weather(speed=3.0)["p"]}, {"plev": axis})


def test_a_run_on_levels_and_its_noise_on_new_states():
    column().to_netcdf("data.nc")
    run = f"{DATA} {MODEL} data.level=[850,250] ensemble.baselines=[sppt] noise.calibration.steps=0"
    assert "z at 250" in learn(run).printed
    members = load("out/ensemble.zarr")
    assert members["z"].dims == ("start", "lead", "member", "plev", "lat", "lon")
    assert members["plev"].values.tolist() == [850, 250]
    crps = read_scores("out/scores.csv").query("metric == 'crps' and lead == 1")
    assert set(crps["method"]) == {"transport", "deterministic", "sppt"}
    np.testing.assert_array_equal(crps["level"][:3], [250, 850, np.nan])

    start = members["start"].values[:1]
    column().sel(time=start, plev=[250, 850]).to_netcdf("new.nc")
    apply = f"experiment=apply noise.path=out/noise.nc {MODEL} ensemble.members=4 ensemble.leads=2"
    learn(f"{apply} data.path=new.nc")
    expected = members.sel(start=start).sortby("plev")
    xr.testing.assert_allclose(load("runs/apply/ensemble.zarr"), expected, rtol=1e-6)
    assert "Choose the same ones" in refusal(f"{apply} data.path=data.nc")


def test_an_assimilation_asks_for_one_level():
    column().to_netcdf("data.nc")
    assert "data.level" in refusal(f"{DATA} task=assimilation ensemble.baselines=[additive]")
