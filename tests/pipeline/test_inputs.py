"""Whole runs on the files that people really have."""

import json
import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import learn_lu as lu
from tests.pipeline.runs import DATA, QUICK, learn, load, refusal, weather


def drifting(steps=30, freq="5min"):
    """Waves that go east by 0.3 cells a step, on a plane with no coordinates."""
    x = np.pi / 6 * (np.arange(12) - 0.3 * np.arange(steps)[:, None, None])
    y = np.pi / 6 * np.arange(12)[:, None]
    time = pd.date_range("2019-05-01", periods=steps, freq=freq)
    return xr.Dataset(
        {"q": (("time", "y", "x"), np.sin(x + y) + np.cos(2 * x - y))}, {"time": time}
    )


def test_monthly_means_with_land_stored_as_zero_and_no_coordinates():
    data = drifting(freq="MS") + 20
    data.q[:, 5:8, 5:8] = 0
    data.q[4, 0, 0] = np.nan
    data.to_netcdf("année (1).nc")
    printed = learn([*DATA.split(), "data.path=année (1).nc", "output=run::1"]).printed
    assert "9 of 144 cells are land" in printed
    assert "Dropped" not in printed
    noise = load("run::1/noise.nc")
    assert float(noise.a[0].mean()) * noise.interval == pytest.approx(-0.3, rel=0.2)


def test_a_wind_in_metres_a_second_on_a_grid_in_km():
    data = drifting().assign_coords({d: (d, np.arange(12.0), {"units": "km"}) for d in "xy"})
    wind = xr.ones_like(data.q).assign_attrs(units="m s-1")
    data.assign(u=wind, v=0 * wind).to_netcdf("data.nc")
    learn(f"{DATA} model=advection data.periodic=[x,y] stage=pairs")
    q = load("out/pairs.zarr").q
    error = abs(q - q.sel(role="truth")).mean(["time", "y", "x"])
    assert error.sel(role="forecast") < 0.1 * error.sel(role="initial")


def test_a_daily_cycle_in_pascals_serves_a_state_in_hectopascals():
    data = weather(48)
    data["p"] = (
        data.p + 3 * np.cos(np.radians(2 * data.lon + 15 * data.time.dt.hour))
    ).assign_attrs(units="hPa")
    pascals = data.assign(p=(100 * data.p).assign_attrs(units="Pa"))
    pascals.to_netcdf("data.nc")
    learn(DATA)
    noise = lu.load_noise("out/noise.nc")
    assert json.loads(noise.field_units) == {"p": "Pa"}
    for call in (
        lambda state: lu.inflate(state, noise, tensors={"p": "scalar"}, seed=0),
        lambda state: lu.run_ensemble("persistence", state, noise, leads=1, seed=0),
    ):
        hpa, pa = (call(one.isel(time=-1).expand_dims(member=2)).p for one in (data, pascals))
        np.testing.assert_allclose(100 * hpa, pa, rtol=1e-9)

    data.assign(p=data.p.assign_attrs(units="K")).to_netcdf("other.nc")
    message = refusal("experiment=apply noise.path=out/noise.nc data.path=other.nc output=applied")
    assert "'Pa'" in message
    assert "'K'" in message
    with pytest.raises(lu.InputError, match=r"'Pa'.*depends on its values.*'hPa'"):
        lu.inflate(
            data.head(time=1).expand_dims(member=2),
            noise.assign(network_gain=1.0),
            tensors={"p": "scalar"},
        )


def test_every_dataset_that_we_return_can_be_saved(reference):
    weather().assign_attrs(checked=True, grid=[1, "a"]).to_zarr("source.zarr", zarr_format=2)
    truth = lu.open_data("source.zarr")
    pairs = lu.make_pairs(truth, progress=False)
    noise, state = lu.load_noise(reference / "out/noise.nc"), pairs.sel(role="truth").isel(time=0)
    ensemble = lu.run_ensemble("persistence", state, noise, members=2, leads=1, seed=0)
    result = lu.evaluate(pairs, noise, members=2, leads=1, starts=1, baselines=[], progress=False)
    scalar = {"tensors": {"p": "scalar"}}
    returned = [
        *(truth, pairs, noise, ensemble, lu.score(ensemble, truth), result.diagnostics),
        *result.ensembles.values(),
        lu.inflate(ensemble, noise, memory=True, **scalar),
        lu.estimate_maps(truth.head(time=1), truth.head(time=1), smoothness=1.0, **scalar),
    ]
    for index, data in enumerate(returned):
        data.to_netcdf(f"{index}.nc")
        with warnings.catch_warnings(action="ignore"):
            data.to_zarr(f"{index}.zarr")
        assert set(load(f"{index}.nc").variables) == set(data.variables)


def test_inspect_proposes_only_what_runs():
    weather(20).to_netcdf("short.nc")
    proposed = learn("inspect short.nc").printed.splitlines()[-1]
    assert proposed.endswith("'ensemble.leads=[1,2]'")
    learn([*QUICK.split(), *shlex.split(proposed)[1:], "stage=pairs", "output=out"])
    assert Path("out/pairs.zarr").exists()

    uneven = weather().assign_coords(lat=np.linspace(-1, 1, 9) ** 3 * 80)
    for data, cause in (
        (uneven, "unevenly"),
        (weather(4), "Too few"),
        (weather().rename(p="land"), "'land'"),
    ):
        data.to_netcdf("data.nc")
        printed = learn("inspect data.nc").printed
        assert cause in printed
        assert "Start from" not in printed


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("noise=flow noise.network.width=10000000", "of memory"),
        ("noise=flow noise.network.blocks=10000000000", "of memory"),
        ("noise=flow noise.network.batch=10000000000", "of memory"),
        ("noise.calibration.leads=10000000000", "at most"),
        ("ensemble.maps_per_interval=10000000000", "at most"),
    ],
)
def test_absurd_sizes_are_refused_at_once(data, setting, cause):
    assert cause in refusal(f"{DATA} {setting}")
