"""Pairs, training and evaluation from Python."""

import copy
import gc
import json
import tempfile

import numpy as np
import pytest
import xarray as xr

import learn_lu as lu
from learn_lu.ensemble.perturbations import Additive
from tests.api import worlds
from tests.api.worlds import PERIODIC

QUICK = {"kind": "eof", "max_modes": 2, "amplitude": 1.0, "calibration": {"validation_leads": 1}}
SMALL = {"members": 3, "leads": 2, "starts": 2, "baselines": []}


def waves(steps=30):
    """They travel east by a third of a cell every six hours, give or take a tenth."""
    grid, time = worlds.plane(6, 8), xr.date_range("2001-01-01", periods=steps, freq="6h")
    travelled = np.random.default_rng(0).normal(0.26, 0.08, steps).cumsum()
    x = grid["x"] - xr.DataArray(travelled, {"time": time})
    return xr.Dataset({"q": np.sin(x + grid["y"]) + np.cos(x - grid["y"]) / 2})


@pytest.fixture(scope="module")
def pairs():
    return lu.make_pairs(waves(), **PERIODIC)


@pytest.fixture(scope="module")
def maps(pairs):
    return lu.estimate_maps(pairs, smoothness=0.1)


@pytest.fixture(scope="module")
def noise(pairs, maps):
    return lu.train_noise(pairs, maps=maps, **QUICK)


def test_given_maps_are_matched_by_time_and_place(pairs, maps, noise):
    reordered = maps.isel(time=slice(None, None, -1), y=slice(None, None, -1))
    xr.testing.assert_equal(lu.train_noise(pairs, maps=reordered, **QUICK), noise)
    xr.testing.assert_equal(lu.train_noise(pairs, transport={"smoothness": 0.1}, **QUICK), noise)
    training = maps["dx"].isel(time=maps["period"] == 0).mean("time")
    np.testing.assert_allclose(noise["a"].sel(component="x") * 21600, training, rtol=1e-5)
    assert json.loads(noise.attrs["settings"])["noise"]["max_modes"] == 2


def test_a_store_lasts_as_long_as_something_reads_it(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    data = waves()
    part = copy.deepcopy(lu.make_pairs(data)["q"].sel(role="truth")[:3])
    gc.collect()
    np.testing.assert_allclose(part, data["q"].transpose(*part.dims)[1:4], atol=1e-6)
    del part
    gc.collect()
    assert not list(tmp_path.iterdir())
    with pytest.raises(lu.InputError, match="blew up"):
        lu.make_pairs(data, model=lambda state, grid, dt: state / 0)
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|Zarr V3 specification)")
def test_saved_pairs_serve_again(pairs, noise, tmp_path):
    pairs.to_netcdf(tmp_path / "pairs.nc")
    pairs.to_zarr(tmp_path / "pairs.zarr")
    expected = lu.evaluate(pairs, noise, **SMALL).scores
    for name in ("pairs.nc", "pairs.zarr"):
        assert lu.evaluate(tmp_path / name, noise, **SMALL).scores.equals(expected)


def test_progress_is_shown_unless_it_is_turned_off(capsys):
    lu.make_pairs(waves())
    assert capsys.readouterr().err.startswith("pairs 1/1")
    lu.make_pairs(waves(), progress=False)
    assert not capsys.readouterr().err


def test_rain_gets_no_daily_cycle_and_temperature_does():
    data = waves(48)
    afternoon = data["time"].dt.hour == 12
    rain = (data["q"] - 0.5).clip(min=0) * (1 + afternoon)
    data = data.assign(rain=rain, kelvin=280 + data["q"] + afternoon, q=data["q"] + afternoon)
    size = abs(lu.make_pairs(data)["daily_cycle"]).max(["clock", "y", "x"])
    assert size.sel(field="rain") == 0
    assert size.sel(field=["kelvin", "q"]).values == pytest.approx(0.75, abs=0.15)


def test_a_baseline_that_blows_up_keeps_the_leads_that_it_reached(pairs, noise, monkeypatch):
    options = SMALL | {"leads": 4, "baselines": ["additive"]}
    whole = lu.evaluate(pairs, noise, **options)
    # The additive members of the second start reach this state at lead 2, and no others ever do.
    fatal, apply = whole.ensembles["additive"]["q"][1, 1, 0].values, Additive.apply

    def unstable(self, state, *rest):
        lost = (abs(state - state.new_tensor(fatal)) < 1e-6).flatten(1).all(1)
        return apply(self, state, *rest) / ~lost.view(-1, 1, 1, 1)

    monkeypatch.setattr(Additive, "apply", unstable)
    monkeypatch.setattr("learn_lu.steps.ensembles.CHUNK_VALUES", 1)
    with pytest.warns(lu.NumericalWarning, match="additive blew up by lead 3.*up to lead 2"):
        cut = lu.evaluate(pairs, noise, **options)
    xr.testing.assert_allclose(cut.ensembles["additive"], whole.ensembles["additive"].head(lead=2))
    kept = whole.scores.query("method != 'additive' or lead <= 2")
    np.testing.assert_allclose(cut.scores["value"], kept["value"], atol=1e-5)
    assert "blew up" in cut._repr_html_()


def test_archived_forecasts_bound_the_roll_outs_and_the_leads():
    data = waves()
    later = [data.shift(time=-lead).roll(x=1) * 0.2 + data * 0.8 for lead in (1, 2)]
    leads = xr.DataArray(np.array([6, 12], "m8[h]").astype("m8[ns]"), dims="step")
    archive = xr.concat(later, leads).isel(time=slice(-2))
    pairs = lu.make_pairs(data, forecasts=archive, **PERIODIC)
    noise = lu.train_noise(pairs, kind="eof", max_modes=2, transport={"smoothness": 0.1})
    plain = lu.evaluate(pairs, noise, **SMALL).ensembles["deterministic"]["q"].isel(member=0)
    expected = archive["q"].sel(time=plain["start"].values).transpose("time", "step", "y", "x")
    np.testing.assert_allclose(plain, expected, atol=1e-6)
    with pytest.raises(lu.InputError, match="up to lead 2"):
        lu.evaluate(pairs, noise, leads=3)


def test_with_no_noise_the_ensemble_is_the_models_own_forecast():
    data = waves()
    initial, halving = data.isel(time=[0, 5]), lambda state, grid, dt: state * 0.5 ** (dt / 21600)
    options = {"tensors": {"q": "scalar"}, "members": 1, "leads": 2}
    decayed = lu.run_ensemble(halving, initial, None, interval=np.timedelta64(6, "h"), **options)
    expected = initial["q"].transpose("time", "y", "x") / 4
    np.testing.assert_allclose(decayed["q"].sel(lead=2, member=0), expected)
    with pytest.raises(lu.InputError, match="Give `interval`"):
        lu.run_ensemble(halving, initial, None, **options)
    still = lu.run_ensemble("persistence", data.isel(time=0), None, **options)
    error = worlds.rms(data.isel(time=2) - data.isel(time=0))
    assert lu.score(still, data)["q"].sel(metric="rmse", lead=2) == pytest.approx(error)


def test_mistakes_are_named(pairs, maps, noise):
    def train(**options):
        return lu.train_noise(pairs, **options)

    mistakes = {
        "must come from make_pairs": lambda: lu.train_noise(waves()),
        "no validation period": lambda: lu.train_noise(pairs.head(time=10)),
        "Choose from eof": lambda: train(kind="eofs"),
        "no option 'mods'": lambda: train(mods=3),
        "noise.network has no option 'step'": lambda: train(network={"step": 3}),
        "must be a whole number": lambda: train(network={"steps": "many"}),
        "must be a dict": lambda: train(network=300),
        "noise.calibration.members": lambda: train(calibration={"members": 1}),
        "Lower noise.modes": lambda: train(modes=50),
        "maps lack 3": lambda: train(maps=maps.isel(time=slice(3, None))),
        "does not give the forecasts": lambda: train(model=lambda state, grid, dt: 0.9 * state),
        "model that made the pairs": lambda: train(model="thermal_shallow_water"),
        "too few for lead 9": lambda: lu.evaluate(pairs, noise, leads=9),
        "chosen from additive": lambda: lu.evaluate(pairs, noise, baselines=["adding"]),
        "intervals of 1,": lambda: lu.evaluate(pairs, lu.make_noise(waves())),
        "outside the data": lambda: lu.make_pairs(waves(), test_start="2026-01-18"),
    }
    for message, call in mistakes.items():
        with pytest.raises(lu.InputError, match=message):
            call()
