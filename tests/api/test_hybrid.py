"""The default noise and its rival, on a record of rain."""

import numpy as np
import pytest
import torch
import xarray as xr

import learn_lu as lu
from tests.api import worlds
from tests.api.worlds import PERIODIC

TINY = {
    "max_modes": 2,
    "network": {"width": 4, "blocks": 1, "steps": 8, "learning_rate": 0.005},
    "calibration": {"steps": 2, "leads": 2, "validation_leads": 2, "validation_starts": 2},
    "transport": {"smoothness": 0.1},
}
RAIN = {"tensors": {"rain": "scalar"}}
FORECASTS = {"members": 3, "leads": 2, "starts": "all", "baselines": ["additive_network"]}
# The second start of the test period, which is the first with a last error.
TEST, START = 24, 25


def showers():
    grid, time = worlds.plane(8, 8), np.arange(30)
    travelled = np.random.default_rng(0).normal(0.4, 0.1, time.size).cumsum()
    x = grid["x"] - xr.DataArray(travelled, {"time": time})
    return xr.Dataset({"rain": (np.sin(x + grid["y"]) + np.cos(x - grid["y"]) / 2).clip(min=0)})


def chain(data):
    pairs = lu.make_pairs(data, test_start=TEST, **PERIODIC)
    noise = lu.train_noise(pairs, **TINY)
    return noise, lu.evaluate(pairs, noise, **FORECASTS).ensembles


@pytest.fixture(scope="module")
def first():
    return chain(showers())


@pytest.mark.parametrize("method", ["transport", "additive_network"])
def test_rain_is_never_negative(first, method):
    rain = first[1][method]["rain"]
    assert rain.std("member").mean() > 1e-3
    assert rain.min() == 0


def test_nothing_after_a_start_reaches_its_members(first):
    data = showers()
    _, changed = chain(data.where(data["time"] <= START, 3 * data.roll(x=3) - 1))
    for method in ("transport", "additive_network"):
        same = (changed[method]["rain"] == first[1][method]["rain"]).all(
            ["lead", "member", "y", "x"]
        )
        assert same.sel(start=[START, START + 1]).values.tolist() == [True, False]


def test_a_forecast_from_python_reads_the_last_error_as_evaluate_does(first):
    noise, ensembles = first
    data = showers().astype("float32")
    error = data.diff("time").sel(time=[TEST, START]).where(lambda x: x["time"] > TEST, 0)
    options = {"members": 3, "leads": 2, "seed": 0, **RAIN}
    given, lone = (
        lu.run_ensemble("persistence", data.sel(time=[TEST, START]), noise, last_error=e, **options)
        for e in (error, None)
    )
    expected = ensembles["transport"]["rain"].sel(start=START).values
    np.testing.assert_allclose(given["rain"].sel(start=START), expected, atol=1e-5)
    assert abs(lone["rain"].sel(start=START) - expected).max() > 1e-3


def test_the_file_holds_a_and_e_and_gives_the_same_members(first, tmp_path):
    noise, state = first[0], showers().isel(time=-1).expand_dims(member=3)
    noise.save(tmp_path / "noise.nc")
    assert float(noise["a"].sel(component="x").mean()) == pytest.approx(-0.4, rel=0.25)
    assert noise["e"].sizes["mode"] >= 1
    members = [lu.inflate(state, n, seed=0, **RAIN) for n in (noise, tmp_path / "noise.nc")]
    xr.testing.assert_identical(*members)


def test_a_restored_module_goes_on_bit_for_bit(first):
    running, restored = (lu.LocationPerturbation(first[0], **RAIN) for _ in range(2))
    rain = showers()["rain"].isel(time=0).transpose("y", "x").values
    state = running(torch.tensor(rain).repeat(3, 1, 1, 1), 0.25)
    restored.load_state_dict(running.state_dict())
    a, b = (m(state, 0.25, generator=torch.Generator().manual_seed(1)) for m in (running, restored))
    assert torch.equal(a, b)
    assert not torch.equal(a, state)


def test_a_damaged_file_is_refused_before_a_network_is_built(first):
    noise = first[0]
    huge = noise.assign_attrs(hybrid=noise.attrs["hybrid"].replace('"width": 4', '"width": 999998'))
    with pytest.raises(lu.InputError, match=r"incomplete.*Fit it again"):
        lu.LocationPerturbation(huge, **RAIN)


@pytest.mark.parametrize("part", ["map", "remainder", "last_error"])
def test_each_part_can_be_left_out(part):
    data = showers()
    pairs = lu.make_pairs(data, tensors={"rain": "density"}, **PERIODIC)
    noise = lu.train_noise(pairs, **TINY, **{part: False})
    state, types = data.isel(time=-1, drop=True), {"tensors": {"rain": "density"}, "seed": 0}
    lone, told = (
        lu.inflate(state.expand_dims(member=2), noise, last_error=error, **types)["rain"]
        for error in (None, state / 9)
    )
    np.testing.assert_allclose(told.sum(["y", "x"]), float(state["rain"].sum()), rtol=1e-13)
    assert lone.equals(told) == (part == "last_error")
    assert bool(noise["a"].any() | noise["e"].any()) == (part != "map")


def test_short_steps_with_no_memory_share_an_interval_s_variance(first):
    state = showers().isel(time=-1).expand_dims(member=200) + 1
    whole, part = (
        lu.inflate(state, first[0], dt=dt, seed=0, **RAIN)["rain"].var("member").mean()
        for dt in (1, 0.25)
    )
    assert float(4 * part / whole) == pytest.approx(1, abs=0.3)


def test_the_last_error_is_renewed_on_levels_with_their_own_land(first):
    state = showers().isel(time=-1).expand_dims(member=2, depth=[0, 1]).copy(deep=True)
    state["rain"][{"depth": 1, "x": 0, "y": 0}] = np.nan
    once = lu.inflate(state, first[0], seed=0, memory=True, **RAIN)
    twice = lu.inflate(once, first[0], seed=1, memory=True, **RAIN)
    change = twice["rain"] - once["rain"]
    assert abs(twice["noise_last_error_rain"] - change).max() < 1e-12 < abs(change).max()


def test_training_says_what_it_cannot_keep_or_improve(caplog):
    class Heated(lu.Model):
        def __init__(self):
            super().__init__()
            self.tensors = {"h": "density", "rain": "scalar", ("u", "v"): "vector"}

        def forward(self, state, grid, dt):
            return state

        def invariants(self, state, grid):
            return {"mass": state[:, 0], "water": state[:, 0] * state[:, 1]}

    rain = showers()["rain"]
    data = xr.Dataset({"h": 2 + 0 * rain, "rain": rain, "u": 1 + rain, "v": 1 + rain})
    pairs = lu.make_pairs(data, model=Heated(), infer_missing=False, **PERIODIC)
    noise = lu.train_noise(pairs, model=Heated(), **TINY)
    assert "will not keep water," in caplog.text
    assert "forecasts h with no error" in caplog.text
    assert noise.attrs["non_negative"] == '["h", "rain"]'
