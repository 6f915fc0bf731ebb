"""A saved noise.nc on new states, with no training data at hand."""

import shutil
from pathlib import Path

import pytest
import xarray as xr

from tests.pipeline.runs import contents, learn, load, refusal, weather

APPLY = "experiment=apply noise.path=noise.nc data.path=new.nc ensemble.members=4 ensemble.leads=2"


@pytest.fixture(autouse=True)
def _saved_noise(reference, tmp_path):
    shutil.copy(reference / "out/noise.nc", tmp_path)


def test_it_gives_the_members_of_the_run_that_learnt_it(reference):
    expected = load(reference / "out/ensemble.zarr").isel(start=[0])
    weather().sel(time=expected.start.values).sortby("lat").to_netcdf("new.nc")
    assert "runs/apply/ensemble.zarr" in learn(APPLY).printed
    xr.testing.assert_allclose(load("runs/apply/ensemble.zarr"), expected.sortby("lat"), rtol=1e-6)
    assert learn(APPLY).redone == []


def test_another_grid_is_refused_by_name():
    weather(1, rows=13).to_netcdf("new.nc")
    message = refusal(APPLY)
    assert "lat: 9 points" in message
    assert "lat: 13 points" in message


def test_a_newer_format_and_a_truncated_noise_are_refused():
    weather(1).to_netcdf("new.nc")
    load("noise.nc").assign_attrs(format_version=4).to_netcdf("newer.nc")
    assert "Upgrade" in refusal(f"{APPLY} noise.path=newer.nc")
    Path("cut.nc").write_bytes(Path("noise.nc").read_bytes()[:3000])
    assert "truncated" in refusal(f"{APPLY} noise.path=cut.nc")


def test_it_does_not_replace_the_ensemble_of_a_verified_run(finished, reference):
    weather(1).to_netcdf("new.nc")
    assert "another output" in refusal(f"{APPLY} output=out")
    assert contents("out") == contents(reference / "out")
