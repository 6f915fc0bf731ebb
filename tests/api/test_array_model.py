"""A model that Python can only call: what it is given, and that it serves as a torch one does."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

import learn_lu as lu
from learn_lu.ensemble.time_loop import Forecaster
from learn_lu.geometry.grid import Grid
from learn_lu.models.thermal_shallow_water import ThermalShallowWater
from learn_lu.reading.layout import Layout
from learn_lu.steps.applying import model_in_units
from tests.api import worlds
from tests.pipeline import runs

SCALAR = {"p": "scalar"}
TINY = {
    "modes": 2,
    "amplitude": 1.0,
    "memory": False,
    "network": {"steps": 2, "width": 4, "blocks": 1, "refit": 0.0},
    "calibration": {"steps": 2, "leads": 2, "validation_leads": 1, "validation_starts": 1},
    "transport": {"smoothness": 1.0},
    "progress": False,
}


def eastward(state, dt):
    return state.roll(lon=1)


def test_a_wrapped_torch_model_gives_the_members_of_the_model_itself():
    model, grid = ThermalShallowWater(step=0.02), Grid.box((12, 16), 2 * np.pi)
    frame = worlds.plane(*grid.shape)

    def step(state, dt):
        assert state["h"].dims == ("member", "x", "y")
        values = state.to_dataarray().transpose("member", "variable", "y", "x").values
        later = model(torch.from_numpy(values[:, :, ::-1].copy()), grid, dt).numpy()[:, :, ::-1]
        return xr.Dataset({n: (("member", "y", "x"), later[:, c]) for c, n in enumerate(state)})

    initial = worlds.fields(frame).transpose("x", "y").isel(y=slice(None, None, -1))
    noise = lu.spectral_noise(frame, amplitude=0.05, modes=6, interval=0.04, **worlds.PERIODIC)
    own, wrapped = (
        lu.run_ensemble(how, initial, noise, members=3, leads=3, seed=0)
        for how in (model, lu.ArrayModel(step, tensors=model))
    )
    assert worlds.rms(own.std("member")) > 1e-4
    xr.testing.assert_allclose(wrapped, own.transpose(..., "x", "y"), rtol=0, atol=1e-12)
    # The step checks the order in which it gets them.
    lu.run_ensemble(lu.ArrayModel(step, tensors=model), wrapped.isel(lead=-1), noise, leads=1)


def test_the_step_gets_the_users_own_axes_in_every_function_and_may_work_in_place(tmp_path):
    truth = runs.weather(16).roll(lon=5, roll_coords=True).transpose("time", "lon", "lat")
    truth = truth.rename(lon="longitude", lat="latitude").astype("float32")
    ramp = np.arange(truth.sizes["longitude"], dtype="float32")[:, None] / 10 - np.arange(9) / 7
    calls = []

    def step(state, dt):
        assert state["p"].dims == ("member", "longitude", "latitude")
        assert state["p"].values.flags.c_contiguous
        assert state["p"].attrs["units"] == "hPa"
        for dim in ("longitude", "latitude"):
            assert np.array_equal(state[dim], truth[dim])
        calls.append(dt)
        state["p"].values += ramp
        return state

    model = lu.ArrayModel(step, SCALAR)
    pairs = lu.make_pairs(truth, model=model, daily_cycle=False, progress=False)
    change = pairs["p"].sel(role="forecast") - pairs["p"].sel(role="initial")
    assert np.allclose(change.sel(lon=truth["longitude"]).transpose(..., "lat"), ramp, atol=1e-3)

    pairs.to_zarr(tmp_path / "pairs.zarr", consolidated=False)
    noise = lu.train_noise(tmp_path / "pairs.zarr", model=model, kind="eof", **TINY)
    assert (
        lu.run_ensemble(model, truth.isel(time=0), noise, members=2, leads=1)["p"].notnull().all()
    )
    assert set(calls) == {6 * 3600.0}


@pytest.mark.parametrize("repeats", [False, True])
def test_a_state_from_the_pairs_reaches_the_step_as_the_data_did(repeats):
    truth = runs.weather(16).roll(lon=5, roll_coords=True)
    if repeats:
        truth = truth.sortby("lon").pad(lon=(0, 1), mode="wrap")
        truth = truth.assign_coords(lon=22.5 * np.arange(17))
    truth, given = truth.transpose("time", "lon", "lat").rename(lon="longitude"), []
    model = lu.ArrayModel(lambda state, dt: given.append(state["p"][0]) or state, SCALAR)
    pairs = lu.make_pairs(truth, model=model, daily_cycle=False, progress=False)
    initial = pairs[["p"]].isel(time=0).sel(role="initial", drop=True)
    lu.run_ensemble(model, initial, None, members=1, leads=1)
    for state in (given[0], given[-1]):
        xr.testing.assert_allclose(state.drop_vars("member"), truth["p"][0].drop_vars("time"))
    assert np.array_equal(pairs["p"].sel(role="forecast"), pairs["p"].sel(role="initial"))

    lu.run_ensemble(model, initial.rename(lon="x", lat="y"), None, members=1, leads=1)
    assert given[-1].dims == ("y", "x")


def test_the_step_may_change_its_coordinates_in_place():
    initial = worlds.fields(worlds.plane(8, 8))[["h"]].expand_dims(depth=[1.0, 2.0])
    initial, seen = initial.assign_coords(dz=("depth", [1.0, 2.0])), []

    def step(state, dt):
        state["level_thickness"].values *= 100
        seen.append(state["level_thickness"].values.tolist())
        return state

    model = lu.ArrayModel(step, {"h": "scalar"})
    end = lu.run_ensemble(model, initial, None, members=1, leads=2, interval=1)
    assert seen == [[100, 200]] * 2
    assert end["level_thickness"].values.tolist() == [1, 2]


def test_the_time_loop_takes_the_identity_for_the_gradient_of_the_model():
    data = runs.weather(1).isel(time=0)
    layout = Layout.of(data)
    model = model_in_units(lu.ArrayModel(eastward, SCALAR), {"p": {}}, layout, "s", data)
    state = layout.read(data, ["p"], {}, None).requires_grad_()
    later = Forecaster(model, layout.grid, 1.0).advance(state)
    assert torch.equal(later, state.roll(1, -1))
    assert torch.equal(torch.autograd.grad(later, state, state.detach())[0], state)


def test_the_hybrid_noise_and_a_baseline_train_with_no_gradient():
    model = lu.ArrayModel(eastward, SCALAR)
    pairs = lu.make_pairs(runs.weather(24), model=model, validation=0.4, progress=False)
    noise = lu.train_noise(pairs, model=model, model_change=False, **TINY)
    assert noise.sizes["validation_lead"] == 6
    assert '"reads_change": false' in noise.attrs["hybrid"]
    rivals = ["additive"]
    result = lu.evaluate(
        pairs, noise, model=model, members=2, leads=1, starts=1, baselines=rivals, progress=False
    )
    crps = result.scores.query("metric == 'crps'").set_index("method")["value"]
    assert set(crps.index) == {"transport", "deterministic", *rivals}
    assert np.isfinite(crps).all()


@pytest.mark.parametrize("land", [np.nan, 0.0])
def test_land_holds_the_chosen_value_and_what_comes_back_there_is_ignored(land):
    initial = worlds.with_island(worlds.fields(worlds.plane(10, 12))[["h"]])

    def step(state, dt):
        assert np.array_equal(state["h"][0], initial["h"].fillna(land), equal_nan=True)
        return (2 * state).where(initial.notnull(), np.inf)

    model = lu.ArrayModel(step, {"h": "scalar"}, land=land)
    end = lu.run_ensemble(model, initial, None, members=1, leads=1, interval=1)
    assert np.array_equal(end["h"].squeeze(), 2 * initial["h"], equal_nan=True)


def test_levels_keep_their_name_order_and_sea_floor_in_the_step_and_in_the_climate():
    top = worlds.fields(worlds.plane(10, 12), time=16)[["h"]].assign_coords(time=np.arange(16.0))
    truth = xr.concat([worlds.with_island(top + 5), top], "depth").assign_coords(depth=[50.0, 5.0])
    truth = truth.transpose("time", "y", "x", "depth")

    def step(state, dt):
        assert state["h"].dims == ("member", "y", "x", "depth")
        assert np.array_equal(state["h"][0].isnull(), truth["h"][0].isnull())
        return state + state["depth"] / 100

    model = lu.ArrayModel(step, {"h": "scalar"})
    pairs = lu.make_pairs(truth, model=model, progress=False, **worlds.PERIODIC)
    still = lu.make_noise(top.isel(time=0), a=[0, 0], e=[[1e-9, 0]], **worlds.PERIODIC)
    sizes = {"members": 2, "leads": 1, "starts": 1, "climate": 2}
    result = lu.evaluate(pairs, still, model=model, baselines=[], progress=False, **sizes)
    found = result.climate.query("method == 'deterministic' and statistic == 'distribution'")
    assert np.allclose(found["distance"], [0.1, 1], atol=0.04)


def raising(state):
    if (state["member"] == 2).any():
        raise KeyError("no such tracer")
    return state


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (raising, "raised an error in step 3 .* member 2 of the 4 .*KeyError: 'no such tracer'"),
        (raising, r"line \d+ of test_array_model.py, was .*\nOther members pass"),
        (lambda s: s.where(s["member"] != 1), "NaN or infinity in 'p' in step 3 .* member 1 of"),
        (lambda s: s.isel(lon=slice(1, None)), "'lon': 15} in step 3 .* members 0 to 3.*'lon': 16"),
        (lambda s: s.isel(member=0), "with the shape .* in step 3"),
        (lambda s: s["p"].values, "returned a ndarray in step 3"),
        (lambda s: s.rename(p="q"), "no field 'p' in step 3"),
        (lambda s: s + 0j, "as complex128 in step 3"),
        (lambda s: s.sortby("lat"), "'lat' in another order in step 3"),
    ],
)
def test_a_fault_is_named_with_its_step_and_member(fault, message):
    def counting(state, dt):
        return fault(state) if state["p"].max() >= 2 else state + 1

    initial = 0 * runs.weather(1)
    with pytest.raises(lu.InputError, match=f"The model counting .*{message}") as caught:
        lu.run_ensemble(lu.ArrayModel(counting, SCALAR), initial, None, members=4, interval=1)
    assert "starts at 2001-02-25T00" in str(caught.value)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_fault_in_the_pairs_names_the_time_that_it_started_from():
    model = lu.ArrayModel(lambda state, dt: state.where(state["member"] != 5), SCALAR)
    with pytest.raises(lu.InputError, match=r"step 1 .* at 2001-02-26T06.* member 5 of"):
        lu.make_pairs(runs.weather(16), model=model, progress=False)


def test_mistakes_in_building_one_are_refused():
    with pytest.raises(lu.InputError, match=r"function \(state, dt\)"):
        lu.ArrayModel(lambda state, grid, dt: state)
    with pytest.raises(lu.InputError, match=r"ArrayModel\(step\)"):
        lu.make_pairs(runs.weather(8), model=eastward, progress=False)
    staggered = worlds.fields(worlds.plane(8, 8))
    staggered["u"] = (
        staggered["u"].rename(x="xq").assign_coords(xq=staggered["x"].values + np.pi / 8)
    )
    model = lu.ArrayModel(lambda state, dt: state, worlds.TENSORS)
    with pytest.raises(lu.InputError, match="'u' lies on the cells' faces"):
        lu.run_ensemble(model, staggered, None, interval=1, **worlds.PERIODIC)


def test_the_command_takes_one_by_its_import_path_and_runs_the_filter(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("numpy_waves.py").write_text(
        "import learn_lu as lu\n"
        "model = lu.ArrayModel(lambda s, dt: 0.8 * s + 0.2 * s.roll(longitude=1), {'p': 'scalar'})"
    )
    runs.weather(16).rename(lon="longitude").to_netcdf("data.nc")
    runs.learn(
        f"{runs.DATA} model=own model.name=numpy_waves:model noise.calibration.steps=0 "
        "task=assimilation assimilation.members=4 assimilation.spin_up=1 assimilation.baselines=[] "
        "assimilation.validation_cycles=1"
    )
    assert runs.score("rmse")["p", 0] < runs.score("rmse")["p", 1]
