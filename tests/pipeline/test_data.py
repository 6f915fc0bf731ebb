"""Runs on the user's own files."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.pipeline.runs import DATA, learn, load, refusal, score, weather

HOUR = np.timedelta64(1, "h")


def test_the_drift_carries_the_weather_east_at_its_speed():
    weather(rows=19).to_netcdf("data.nc")
    learn(f"{DATA} data.daily_cycle=false")
    speed = np.radians(5) * 6.371e6 / 21600
    drift = load("out/noise.nc").a.sel(component="x", lat=0).mean()
    assert drift == pytest.approx(-speed, rel=0.2)
    assert (score("skill") > 0.3).all()


def test_no_pair_or_forecast_crosses_a_border(data):
    borders = np.array(["2001-03-01T06", "2001-03-04"], "datetime64[ns]")
    split = "split.validation_start=2001-03-01T06:00 split.test_start=2001-03-04"
    learn(f"{DATA} {split} ensemble.starts=null")
    pairs, ensemble = load("out/pairs.zarr"), load("out/ensemble.zarr")
    assert pairs.sizes["time"] == 39 - 2
    for end in (pairs.start, pairs.time):
        assert (np.searchsorted(borders, end.values, "right") == pairs.period).all()
    assert ensemble.start[0] == borders[1]
    assert ensemble.start[-1] + 12 * HOUR == pairs.time[-1]


def test_the_test_period_leaves_no_trace_in_the_noise():
    tuned = "noise=tail noise.amplitude=auto noise.calibration.steps=1 noise.calibration.leads=1"
    original, other = weather(), weather(speed=-15.0, seed=1) * 1.1
    for name, later in (("a", original), ("b", other)):
        original.where(original.time < original.time[32], later).to_netcdf(f"{name}.nc")
        learn(f"{DATA} {tuned} transport.smoothness=null data.path={name}.nc output={name}")
    assert not load("a/maps.zarr").dx.equals(load("b/maps.zarr").dx)
    a, b = load("a/noise.nc"), load("b/noise.nc")
    assert "daily_cycle" in a
    xr.testing.assert_equal(a, b)


def test_the_order_and_units_of_a_file_do_not_change_the_maps(reference):
    data = weather().sortby("lat") * 100
    data = data.assign_coords(lon=(data.lon + 180) % 360 - 180).sortby("lon")
    data.transpose("lon", "time", "lat").to_netcdf("data.nc")
    learn(DATA)
    maps, expected = load("out/maps.zarr"), load(reference / "out/maps.zarr")
    maps = maps.assign_coords(lon=maps.lon % 360).reindex_like(expected)
    for name in ("dx", "dy"):
        assert abs(maps[name] - expected[name]).max() < 1e-2 * abs(expected.dx).max()


def test_gaps_drop_only_the_pairs_that_they_touch():
    data = weather()
    data.p[5] = np.nan
    data.drop_isel(time=[12, 13]).to_netcdf("data.nc")
    assert "Dropped 3 of 37 pairs" in learn(DATA).printed
    pairs = load("out/pairs.zarr")
    assert pairs.sizes["time"] == 37 - 3 - 2
    assert (pairs.time - pairs.start == 6 * HOUR).all()
    assert np.isfinite(score("crps")).all()


def test_a_region_a_longer_interval_and_land():
    data = weather(60, rows=19)
    data.p.loc[{"lat": 30, "lon": 0}] = np.nan
    data.to_netcdf("data.nc")
    learn(f"{DATA} data.region={{lat:[0,60],lon:[-40,50]}} data.interval=12h")
    ensemble = load("out/ensemble.zarr")
    assert ensemble.lon.values.tolist() == list(range(-40, 51, 10))
    assert ensemble.lat.values.tolist() == list(range(60, -1, -10))
    assert ensemble.interval == 12 * 3600
    assert (ensemble.p.isnull() == ((ensemble.lat == 30) & (ensemble.lon == 0))).all()


def test_a_vector_is_named_on_the_command_line_and_precisions_may_mix():
    data = weather(20)
    data.assign(u=(data.p - 1000).astype("f4"), v=weather(20, seed=1).p - 1000).to_netcdf("data.nc")
    learn(DATA + """ 'data.tensors={"u,v":vector,p:density}' stage=pairs""")
    learn("stage=maps output=out")
    assert json.loads(load("out/pairs.zarr").tensors) == {"u,v": "vector", "p": "density"}
    assert load("out/maps.zarr").field.values.tolist() == ["u", "v", "p"]


def test_a_360_day_calendar_has_a_30th_of_february():
    weather(calendar="360_day").to_netcdf("data.nc")
    learn(f"{DATA} split.test_start=2001-02-30")
    first = load("out/ensemble.zarr").start.values[0]
    assert (first.calendar, first.month, first.day, first.hour) == ("360_day", 2, 30, 0)
    assert (score("skill") > 0).all()


def test_hostile_names_stay_text():
    names = ["<script>", "=1+1"]
    data = weather(20)
    xr.Dataset(dict.fromkeys(names, data.p)).to_zarr("data.zarr", zarr_format=2)
    learn(f"{DATA} data.path=data.zarr", report=True)
    page = Path("out/report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    with Path("out/scores.csv").open() as table:
        assert {row["variable"] for row in csv.DictReader(table)} == {"<script>", "'=1+1"}


@pytest.mark.parametrize("name", ["a\\b", "role"])
def test_a_name_that_a_store_cannot_hold_is_refused(name):
    weather(20).rename(p=name).to_netcdf("data.nc")
    assert "Rename it" in refusal(DATA)


@pytest.fixture
def archive(data):
    """Forecasts that lag the truth by three degrees for each interval."""
    truth = weather()
    by_lead = []
    for lead in (1, 2):
        later = truth.shift(time=-lead)
        lagging = later + (later.roll(lon=-1) - later) * (3 * lead / 22.5)
        by_lead.append(lagging.expand_dims(prediction_timedelta=[lead * 6 * HOUR]))
    forecasts = xr.concat(by_lead, "prediction_timedelta").isel(time=slice(-2))
    forecasts.sortby("lat").to_netcdf("forecasts.nc")
    return forecasts


def test_archived_forecasts_are_paired_by_valid_time_and_improved(archive):
    learn(f"{DATA} data.forecasts=forecasts.nc")
    pairs, plain = load("out/pairs.zarr"), load("out/baselines/deterministic.zarr")
    expected = archive.p.isel(prediction_timedelta=0).sel(time=pairs.start.values)
    assert np.allclose(pairs.p.sel(role="forecast"), expected, atol=1e-3)
    expected = archive.p.sel(time=plain.start.values).transpose("time", ...)
    assert np.allclose(plain.p.isel(member=0), expected, atol=1e-3)
    assert (score("skill") > 0.3).all()


def test_an_archive_that_is_too_short_is_refused(archive):
    assert "lacks lead 3" in refusal(f"{DATA} data.forecasts=forecasts.nc ensemble.leads=3")


OWN_MODEL = """
class Warming:
    def __init__(self, rate):
        self.rate = rate

    def __call__(self, state, grid, dt):
        return state + self.rate * dt
"""


def test_a_users_own_model_runs_and_an_edit_to_it_redoes_the_pairs(data, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    command = f"{DATA} model=own model.name=my_warming:Warming +model.rate=1e-4"

    def warming(source):
        # As in a new process, which has yet to find the module.
        Path("my_warming.py").write_text(source)
        sys.path[:] = [entry for entry in sys.path if entry != str(Path.cwd())]
        sys.modules.pop("my_warming", None)
        assert "pairs" in learn(f"{command} data.daily_cycle=false").redone
        pairs = load("out/pairs.zarr").p
        return (pairs.sel(role="forecast") - pairs.sel(role="initial")).values

    assert np.allclose(warming(OWN_MODEL), 2.16, atol=1e-3)
    assert np.allclose(warming(OWN_MODEL.replace("* dt", "* dt * 2")), 4.32, atol=1e-3)


def test_plain_modes_are_tuned_without_the_models_gradients(data, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("in_numpy.py").write_text(
        "class Still:\n"
        "    def __call__(self, state, grid, dt):\n"
        "        return state.new_tensor(state.numpy())\n"
    )
    tuned = (
        "noise.amplitude=auto noise.calibration.validation_leads=2 ensemble.baselines=[additive]"
    )
    learn(f"{DATA} {tuned} model=own model.name=in_numpy:Still")
    assert load("out/noise.nc").attrs["amplitude"] != 1
