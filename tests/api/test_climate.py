"""Long runs, and their distance from the truth's climate."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

import learn_lu as lu
from learn_lu.geometry.grid import Grid
from learn_lu.report import page
from learn_lu.verify.climate import Climate
from tests.api import worlds
from tests.pipeline import runs

QUICK = {"members": 2, "leads": 1, "starts": 1, "baselines": [], "progress": False}


def test_distances_meet_their_closed_forms_and_ignore_land_and_gaps():
    grid = Grid.box((8, 8), 2 * np.pi)
    wave = torch.sin(2 * torch.arange(8.0).double() * np.pi / 4 + 0.3).expand(3, 1, 8, 8)
    truth = Climate.of(wave, grid)
    # A shift moves every quantile alike. Doubling gives one ring of four 3 × ½ more variance.
    assert np.allclose(Climate.of(wave + 0.7, grid).distances(truth), [[0.7, 0]])
    assert np.allclose(Climate.of(2 * wave, grid).distances(truth), [[wave.abs().mean(), 0.75]])

    mask, observed, spoilt = np.ones((8, 8), bool), torch.ones_like(wave), wave.clone()
    mask[0], observed[:, :, 1], spoilt[:, :, :2] = False, 0, 9
    assert Climate.of(spoilt, grid.with_mask(mask), observed).distances(truth)[0, 0] < 1e-12


@pytest.fixture(scope="module")
def travelling():
    """A wave of steady size, on a plane."""
    frame, time = worlds.plane(8, 8), xr.DataArray(np.arange(16.0), dims="time")
    wave = np.sin(frame["x"] + 0 * frame["y"] - time * np.pi / 4).assign_coords(time=time)
    return wave.to_dataset(name="t"), lu.make_noise(
        frame, a=[0, 0], e=[[0, 0.1]], **worlds.PERIODIC
    )


def test_the_second_half_of_a_damped_run_is_its_climate_and_the_report_shows_it(travelling):
    (truth, noise), model = travelling, lu.ArrayModel(lambda state, dt: 0.5 * state)
    pairs = lu.make_pairs(truth, model=model, progress=False, **worlds.PERIODIC)
    result = lu.evaluate(pairs, noise, model=model, climate=4, **QUICK)
    found = result.climate.set_index(["method", "statistic"])
    variance = np.mean([0.25**3, 0.25**4]) / 2
    plain = found.loc["deterministic"]
    assert plain["distance"]["spectrum"] == pytest.approx((0.5 - variance) / 2, rel=1e-5)
    assert result.long_runs["deterministic"]["t"].max(("y", "x")).values.tolist() == [1 / 8, 1 / 16]
    # This noise moves the wave along its crests, so it gains nothing.
    assert np.allclose(found.loc["transport"]["similarity"], 0, atol=1e-5)
    assert np.allclose(found.loc["earlier_truth"]["similarity"], 1, atol=1e-5)
    assert "A run of 4 intervals with our noise stayed finite" in repr(result)
    assert len(result.plot_climate().axes) == 2


def refusing(state, dt):
    if abs(state["t"]).max() >= 20:
        raise RuntimeError("The Courant number is above 1.")
    return 3 * state


@pytest.mark.parametrize("step", [lambda s, dt: (3 * s).where(abs(s).max() < 20), refusing])
def test_a_long_run_that_blows_up_is_reported_and_costs_no_scores(travelling, step):
    (truth, noise), model = travelling, lu.ArrayModel(step)
    pairs = lu.make_pairs(truth, model=model, progress=False, **worlds.PERIODIC)
    with pytest.warns(lu.NumericalWarning, match="has no climate: .* in step 4"):
        result = lu.evaluate(pairs, noise, model=model, climate=True, **QUICK)
    assert result.climate.query("method == 'transport'")["distance"].isna().all()
    assert len(result.scores)
    assert "with our noise blew up" in result._repr_html_()
    with pytest.raises(lu.InputError, match=r"climate is 2\.5"):
        lu.evaluate(pairs, noise, model=model, climate=2.5, **QUICK)


def test_the_command_adds_a_climate_to_a_finished_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs.weather(16).to_netcdf("data.nc")
    command = f"{runs.DATA} noise.calibration.steps=0"
    runs.learn(command)
    # The figures take longer than all the rest, and have tests of their own.
    monkeypatch.setattr(page, "_figures", partial(dict.fromkeys, page._figures(), ()))
    assert runs.learn(f"{command} ensemble.climate=6", report=True).redone == ["verify"]
    assert runs.load("out/diagnostics.nc")["climate_distance"].attrs["intervals"] == 6
    assert '<h2 id="climate">' in Path("out/report.html").read_text()
