"""What was not observed has no say."""

import numpy as np
import pytest
import torch
import xarray as xr

import learn_lu as lu
from learn_lu.formats.pairs_file import PairsStore
from tests.api.test_layouts import CELL, SCALAR, record

WHOLE = record(30)
CLOUDS = xr.DataArray(np.random.default_rng(3).random((30, 10, 10)) < 0.15, dims=WHOLE.t.dims)
ISLAND = xr.DataArray(np.pad(np.ones((2, 2), bool), 4), dims=("y", "x"))


def test_pairs_keep_their_sea_and_remember_what_was_observed(caplog):
    pairs = lu.make_pairs(WHOLE.where(~CLOUDS & ~ISLAND), periodic=("x", "y"), progress=False)
    np.testing.assert_array_equal(pairs.land, ISLAND)
    assert "gaps are filled" in caplog.text
    training = PairsStore(pairs, torch.empty(0)).period("training")
    expected = ~(CLOUDS[:5].values | CLOUDS[1:6].values) | ISLAND.values
    np.testing.assert_array_equal(training.observed[range(5)][:, 0], expected)
    assert training.truth[range(5)].isfinite().all()

    noise = lu.make_noise(WHOLE.where(~ISLAND), e=[[5.0, 0]], interval=21600, periodic=("x", "y"))
    options = {"members": 2, "leads": 1, "baselines": [], "progress": False}
    scores = lu.evaluate(pairs, noise, **options).scores.set_index(["method", "metric"]).value
    test = pairs.t.where(pairs.period == 2, drop=True)
    error = abs(test.sel(role="truth") - test.sel(role="initial")).mean(["y", "x"]).mean()
    assert scores["deterministic", "crps"] == pytest.approx(float(error), rel=1e-3)


@pytest.mark.parametrize("missing", [np.nan, -999.0, 0.0])
def test_maps_and_scores_look_past_clouds(missing):
    forecast = WHOLE.isel(time=slice(4)).drop_vars("time")
    truth = WHOLE.isel(time=slice(1, 5)).drop_vars("time").where(~CLOUDS[:4], missing)
    maps = lu.estimate_maps(forecast, truth, smoothness=0.01, **SCALAR)
    np.testing.assert_allclose(maps.dx.mean(["y", "x"]) / CELL, -0.2, rtol=0.03)
    assert lu.score(forecast + 1, forecast.where(~CLOUDS[:4], missing)).t.sel(metric="rmse") == 1


def test_still_water_is_land_to_maps_and_scores():
    current = (WHOLE - 285).where(~ISLAND, 0).drop_vars("time")
    maps = lu.estimate_maps(
        current.head(time=6), current.isel(time=slice(1, 7)), smoothness=0.01, **SCALAR
    )
    assert (maps.dx.isnull() == ISLAND).all()
    warmer = current.where(ISLAND, current + 1)
    assert float(lu.score(warmer, current).t.sel(metric="bias")) == pytest.approx(1)


def test_members_keep_their_gaps_and_whatever_lies_on_the_land_of_the_noise():
    noise = lu.make_noise(WHOLE.where(~ISLAND), a=[500.0, 0], periodic=("x", "y"))
    members = WHOLE.head(time=3).drop_vars("time").rename(time="member")
    gaps = CLOUDS[:3].rename(time="member")
    moved, complete = (lu.inflate(m, noise, **SCALAR).t for m in (members.where(~gaps), members))
    assert (moved.isnull() == gaps).all()
    xr.testing.assert_equal(complete.where(ISLAND), members.t.where(ISLAND))
    assert abs(moved - complete).mean() < 0.1 * abs(complete - members.t).mean()
