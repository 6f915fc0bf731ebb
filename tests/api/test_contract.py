"""The whole chain of public functions, on every kind of grid and time axis."""

import numpy as np
import pytest
import xarray as xr

import learn_lu as lu
from tests.api import worlds
from tests.api.worlds import PERIODIC, TENSORS, rms

SIX_HOURS = 21_600.0
TIMES = {
    "numbers": (0.1 * np.arange(8), 0.1),
    "dates": (xr.date_range("2026-01-01", periods=8, freq="6h"), SIX_HOURS),
    "cftime": (xr.date_range("2026-02-30", periods=8, freq="6h", calendar="360_day"), SIX_HOURS),
}


def test_the_documented_chain_runs_from_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid, time = worlds.plane(12, 12), {"time": 0.1 * np.arange(66)}
    forecast = worlds.fields(grid, time=66).assign_coords(time)
    planted = worlds.maps(grid, time=66).assign_coords(time)
    lu.pullback(forecast, planted, tensors=TENSORS, **PERIODIC).to_netcdf("truth.nc")
    tensors, fields, model, initial = (
        TENSORS,
        forecast,
        "thermal_shallow_water",
        forecast.head(time=1),
    )
    ensemble = forecast.isel(time=0).expand_dims(member=4)

    truth = lu.open_data("truth.nc", variables=list(tensors))
    maps = lu.estimate_maps(forecast, truth, tensors=tensors, method="tensor", periodic=("x", "y"))
    noise = lu.fit_noise(maps, modes=64, periodic=("x", "y"))
    noise.save("noise.nc")
    noise = lu.load_noise("noise.nc")
    moved = lu.pullback(fields, maps, tensors=tensors, periodic=("x", "y"))
    wider = lu.inflate(ensemble, noise, tensors=tensors, dt=0.1, seed=0)
    ensemble = lu.run_ensemble(model, initial, noise, members=32, leads=10, seed=0)
    scores = lu.score(ensemble, truth)

    assert rms(moved - truth) < 0.05 * rms(forecast - truth)
    assert noise["e"].dims == ("mode", "component", "y", "x")
    assert noise.sizes["mode"] == 64
    assert 0.4 < rms(wider["h"].std("member", ddof=1)) / rms((truth - forecast)["h"]) < 2.5
    assert ensemble["h"].dims == ("start", "lead", "member", "y", "x")
    assert dict(scores.sizes) == {"metric": 6, "lead": 10}
    error = ensemble["h"].sel(lead=7).mean("member").squeeze() - truth["h"].isel(time=7)
    assert scores["h"].sel(metric="rmse", lead=7) == pytest.approx(rms(error))


@pytest.mark.parametrize(
    ("grid", "edges", "land", "times"),
    [
        pytest.param(worlds.plane(24), {"periodic": "x"}, False, "numbers", id="line"),
        pytest.param(worlds.plane(8, 8, 8), {"periodic": tuple("xyz")}, False, "dates", id="cube"),
        pytest.param(worlds.plane(12, 16), {"periodic": "x"}, True, "cftime", id="channel"),
        pytest.param(worlds.globe(), {}, False, "dates", id="globe"),
        pytest.param(worlds.box(), {}, True, "cftime", id="box"),
    ],
)
def test_the_chain_on_each_kind_of_grid(grid, edges, land, times, tmp_path):
    time, interval = TIMES[times]
    forecast = worlds.fields(grid, time=8).assign_coords(time=time)
    forecast = worlds.with_island(forecast) if land else forecast
    truth = lu.pullback(forecast, worlds.maps(grid, time=8), tensors=TENSORS, **edges)

    # The boundaries are told once, and travel with the results.
    maps = lu.estimate_maps(forecast, truth, tensors=TENSORS, smoothness=0.1, **edges)
    moved = lu.pullback(forecast, maps, tensors=TENSORS)
    lu.fit_noise(maps, modes=3).save(tmp_path / "noise.nc")
    noise = lu.load_noise(tmp_path / "noise.nc")
    start = truth.isel(time=[0, 6])
    ensemble = lu.run_ensemble("persistence", start, noise, tensors=TENSORS, members=4, leads=2)
    wider = lu.inflate(ensemble, noise, tensors=TENSORS, seed=0)
    scores = lu.score(wider, truth)

    assert rms(moved - truth) < 0.3 * rms(forecast - truth)
    assert noise.attrs["interval"] == pytest.approx(interval)
    drift = noise["a"].sel(component="x", drop=True)
    xr.testing.assert_allclose(drift * interval, maps["dx"].mean("time"))
    np.testing.assert_array_equal(ensemble["start"], start["time"])
    assert (scores.sel(metric=["crps", "spread"]) > 0).to_dataarray().all()
    gaps = forecast["h"].isel(time=0, drop=True).isnull()
    for result in (maps["dx"], moved["h"], noise["e"], ensemble["u"], wider["theta"]):
        assert (result.isnull() == gaps).all()
        for name in grid.coords:
            np.testing.assert_array_equal(result[name], grid[name])


@pytest.fixture(scope="module")
def plain():
    grid = worlds.plane(10, 12)
    noise = lu.spectral_noise(grid, amplitude=0.05, modes=3, correlation_time=2, **PERIODIC)
    return worlds.fields(grid, time=2, member=3), worlds.maps(grid, time=2), noise


CALLS = {
    "pullback": lambda data, maps, _: lu.pullback(data, maps, tensors=TENSORS, **PERIODIC),
    "pushforward": lambda data, maps, _: lu.pushforward(data, maps, tensors=TENSORS, **PERIODIC),
    "inflate": lambda data, _, noise: lu.inflate(data, noise, tensors=TENSORS, seed=0),
    "run_ensemble": lambda data, _, noise: lu.run_ensemble(
        "persistence", data, noise, tensors=TENSORS, leads=1, seed=0
    ),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@each_call
def test_the_order_of_dimensions_and_points_does_not_matter(call, plain):
    data, maps, noise = plain
    shuffled = data.transpose("x", "member", "y", "time").isel(y=slice(None, None, -1))
    result, expected = call(shuffled, maps.transpose(), noise), call(data, maps, noise)
    np.testing.assert_array_equal(result["y"], shuffled["y"])
    xr.testing.assert_allclose(result.sortby("y").transpose(*expected["h"].dims), expected)
    assert "lead" in result.dims or result["h"].dims == shuffled["h"].dims


@each_call
def test_paths_serve_as_inputs(call, plain, tmp_path):
    paths = [tmp_path / name for name in ("fields.nc", "maps.nc", "noise.nc")]
    for data, path in zip(plain, paths, strict=True):
        data.to_netcdf(path)
    xr.testing.assert_equal(call(*paths), call(*plain))


@each_call
def test_all_that_is_the_callers_is_kept_and_never_changed(call, plain):
    data, maps, noise = plain
    data = data.assign(depth=data["h"][0, 0] * 100).assign_attrs(title="mine")
    data = data.assign_coords(member=list("abc"), level=850, area=data["u"][0, 0].variable)
    data["h"] = data["h"].astype("float32").assign_attrs(units="m")
    data["x"] = data["x"].assign_attrs(long_name="eastward")
    inputs = (data, maps, noise)
    copies = [item.copy(deep=True) for item in inputs]
    result = call(*inputs)
    for item, before in zip(inputs, copies, strict=True):
        xr.testing.assert_identical(item, before)
    for name in ("depth", "member", "level", "area", "x"):
        xr.testing.assert_identical(result[name].variable, data[name].variable)
    assert result.attrs["title"] == "mine"
    assert (result["h"].attrs, result["h"].dtype) == ({"units": "m"}, np.float32)
    assert result["u"].dtype == np.float64


def test_no_time_dimension_is_needed(plain):
    data, maps, noise = plain
    forecast, planted = data.isel(time=0, member=0), maps.isel(time=0)
    truth = lu.pullback(forecast, planted, tensors=TENSORS, **PERIODIC)
    found = lu.estimate_maps(forecast, truth, tensors=TENSORS, smoothness=0.01, **PERIODIC)
    assert (found["dx"].dims, found["converged"].dims) == (("y", "x"), ())
    assert rms(found[["dx", "dy"]] - planted) < 0.05 * rms(planted)
    ensemble = lu.run_ensemble("persistence", forecast, noise, members=3, leads=[0, 2], seed=0)
    assert ensemble["h"].dims == ("lead", "member", "y", "x")
    errors = lu.score(ensemble, forecast)["h"].sel(metric="crps")
    assert errors[0] == 0 < errors[1]


def test_a_box_cut_from_global_maps_has_open_edges():
    grid, cut = worlds.globe(), {"lat": slice(2, 10), "lon": slice(3, 12)}
    data, maps = worlds.fields(grid).isel(cut), worlds.maps(grid).isel(cut)
    stamped = maps.assign_attrs(boundaries="periodic pole")
    expected = lu.pullback(data, maps, tensors=TENSORS, open_edges=("lon", "lat"))
    xr.testing.assert_equal(lu.pullback(data, stamped, tensors=TENSORS), expected)


def test_a_files_only_level_needs_no_selecting():
    grid = worlds.globe()
    data = worlds.fields(grid, time=5, level=1).assign_coords(time=range(5), level=[850])
    noise = lu.fit_noise(worlds.maps(grid, time=5, level=1), modes=2)
    ensemble = lu.run_ensemble("persistence", data.head(time=2), noise, members=2, leads=1, seed=0)
    assert ensemble["level"] == 850
    xr.testing.assert_equal(lu.score(ensemble, data), lu.score(ensemble, data.squeeze("level")))
