"""Awkward input gets a right answer, or a message that names the cause."""

import errno
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import learn_lu as lu
from learn_lu.models.thermal_shallow_water import ThermalShallowWater
from tests.api import worlds
from tests.api.worlds import PERIODIC, TENSORS, rms

GRID, OTHER = worlds.plane(10, 12), worlds.plane(10, 16)
FIELDS = worlds.fields(GRID, time=4).assign_coords(time=np.arange(4.0))
MAPS = worlds.maps(GRID, time=4).assign_coords(time=np.arange(4.0))
STATE, MEMBERS = FIELDS.isel(time=0), worlds.fields(GRID, member=2)
HOLED = FIELDS.where(FIELDS["time"] != 2)
NOISE = lu.make_noise(GRID, e=0.02 * np.eye(2), **PERIODIC)


def estimate(forecast=FIELDS, truth=FIELDS, **options):
    return lu.estimate_maps(forecast, truth, **{"tensors": TENSORS, **PERIODIC, **options})


def pull(fields=FIELDS, maps=MAPS, **options):
    return lu.pullback(fields, maps, **{"tensors": TENSORS, **PERIODIC, **options})


def inflate(ensemble=MEMBERS, noise=NOISE, **options):
    return lu.inflate(ensemble, noise, tensors=TENSORS, **options)


def run(initial=STATE, model="persistence", **options):
    return lu.run_ensemble(
        model, initial, NOISE, **{"members": 2, "leads": 1, "seed": 0, **options}
    )


MISTAKES = [
    ("'h' has 120 NaN", lambda: estimate(truth=HOLED)),
    ("'h' has 120 NaN", lambda: pull(HOLED)),
    ("'h' has 120 NaN", lambda: run(HOLED)),
    ("'dx' has 120 NaN", lambda: lu.fit_noise(MAPS.where(MAPS["time"] != 2), modes=1)),
    ("NaN everywhere", lambda: pull(FIELDS * np.nan)),
    ("empty", lambda: estimate(FIELDS.head(time=0), FIELDS.head(time=0))),
    ("two different times", lambda: lu.fit_noise(MAPS.head(time=1))),
    ("at least 3 training maps", lambda: lu.fit_noise(MAPS.head(time=2))),
    ("maps over time", lambda: lu.fit_noise(MAPS.isel(time=0))),
    ("64 modes were asked for.* at most 3", lambda: lu.fit_noise(MAPS, modes=64)),
    ("`modes` must be", lambda: lu.fit_noise(MAPS, modes="many")),
    ("blew up.*time step", lambda: run(model=ThermalShallowWater(step=1.0), leads=30)),
    ("members from 1 starts.*memory", lambda: run(members=10**12)),
    ("leads.*memory", lambda: run(leads=10**12)),
    ("modes.*memory", lambda: lu.spectral_noise(GRID, amplitude=1, modes=10**12)),
    ("states.*memory", lambda: pull(STATE.expand_dims(a=10**5), MAPS.expand_dims(b=10**5))),
    ("grid of the forecast.*x: 12.*x: 16", lambda: estimate(truth=worlds.fields(OTHER))),
    ("grid of the fields.*the maps", lambda: pull(maps=worlds.maps(OTHER))),
    ("grid of the noise.*x: 12.*x: 16", lambda: inflate(worlds.fields(OTHER, member=2))),
    ("grid of the noise.*lat: 13", lambda: run(worlds.fields(worlds.globe()))),
    ("grid of the noise", lambda: run(STATE.assign_coords(x=STATE["x"] * 1000))),
    ("grid of the truth.*'x'", lambda: lu.score(MEMBERS, worlds.fields(OTHER))),
    (
        "land masks differ",
        lambda: inflate(noise=worlds.with_island(NOISE[["a"]]).merge(NOISE.drop_vars("a"))),
    ),
    ("differ along 'time'", lambda: estimate(truth=FIELDS.assign_coords(time=[1, 2, 3, 4]))),
    ("unevenly spaced", lambda: pull(FIELDS.assign_coords(x=FIELDS["x"] ** 2))),
    ("no variable 'theta'", lambda: pull(FIELDS.drop_vars("theta"))),
    ("no 'dx'", lambda: pull(maps=MAPS.drop_vars("dx"))),
    ("what kind of tensor", lambda: pull(tensors=None)),
    ("not a tensor type", lambda: pull(tensors={"h": "mass"})),
    ("real numbers", lambda: pull(FIELDS * 1j)),
    ("none of the axes", lambda: pull(periodic=("x", "t"))),
    ("needs a positive density", lambda: estimate(FIELDS * 0, method="monge")),
    ("not finite", lambda: pull(FIELDS * 0, model="thermal_shallow_water", tensors=None)),
    ("map folds", lambda: pull(maps=60 * MAPS, on_fold="refuse")),
    ("no inverse", lambda: lu.invert_maps(60 * MAPS, **PERIODIC)),
    ("no dimension `member`", lambda: inflate(STATE)),
    ("`dt` must be", lambda: inflate(dt=-1)),
    ("not a noise file", lambda: inflate(noise=MAPS)),
    ("Select one entry", lambda: run(STATE.expand_dims(case=2, sample=2))),
    ("`leads` is empty", lambda: run(leads=[])),
    ("Expected `e` over", lambda: lu.make_noise(GRID, e=[0.1, 0.1])),
    ("array of numbers", lambda: lu.make_noise(GRID, e=[[0.1, 0.1], [0.1]])),
    ("not both", lambda: lu.make_noise(GRID, a=[0, 1], preset="salt")),
    ("no wave between", lambda: lu.spectral_noise(GRID, amplitude=1, wavelengths=(50, 60))),
]


@pytest.mark.parametrize(("message", "call"), MISTAKES, ids=[message for message, _ in MISTAKES])
def test_a_mistake_is_named(message, call):
    with pytest.raises(lu.InputError, match=message):
        call()


@pytest.mark.parametrize("same", [FIELDS, 0 * FIELDS + 3, 0 * FIELDS], ids=["any", "flat", "zero"])
def test_a_perfect_forecast_gives_no_maps_no_noise_and_no_spread(same):
    maps = estimate(same, same)
    assert rms(maps[["dx", "dy"]]) == 0
    assert maps["converged"].all()
    for noise in (lu.fit_noise(maps), lu.fit_noise(maps, tail=True)):
        start = same.isel(time=0)
        ensemble = lu.run_ensemble("persistence", start, noise, members=2, leads=1)
        scores = lu.score(ensemble, start)["h"].squeeze()
        assert scores.values.tolist() == [0, 0, 0, 1, 0, 0]


def test_constant_scalars_that_differ_are_left_unexplained():
    maps = estimate(0 * FIELDS + 1, 0 * FIELDS + 2, tensors={"h": "scalar"})
    assert rms(maps[["dx", "dy"]]) < 1e-12
    np.testing.assert_allclose(maps["explained"], 0, atol=1e-12)


def test_one_member_is_scored_by_its_absolute_error():
    ensemble = run(members=1)
    scores = lu.score(ensemble, FIELDS)["h"].squeeze()
    error = abs(ensemble["h"].squeeze() - FIELDS["h"].sel(time=1)).mean()
    assert float(scores.sel(metric="crps")) == pytest.approx(float(error))
    assert scores.sel(metric="spread") == 0


def test_mixed_precisions_agree_with_double():
    single, truth = FIELDS.astype("float32"), pull()
    assert pull(single)["h"].dtype == np.float32
    xr.testing.assert_allclose(pull(single), truth, atol=1e-6)
    found, expected = (estimate(f, truth, smoothness=0.1)["dx"] for f in (single, FIELDS))
    assert rms(found - expected) < 1e-3 * rms(expected)
    xr.testing.assert_allclose(run(single.isel(time=0)), run(), atol=1e-5)


def test_a_split_map_is_reported():
    with pytest.warns(lu.NumericalWarning, match="split into sub-steps"):
        assert pull(maps=60 * MAPS)["h"].min() > 0


def test_truncated_files_are_named(tmp_path):
    NOISE.save(tmp_path / "noise.nc")
    FIELDS.to_netcdf(tmp_path / "fields.nc")
    for name, call in (("noise.nc", lu.load_noise), ("fields.nc", pull)):
        path = tmp_path / name
        path.write_bytes(path.read_bytes()[:4000])
        with pytest.raises(lu.InputError, match=f"{name}.*truncated"):
            call(path)


def test_a_noise_from_a_newer_format_is_refused(tmp_path):
    NOISE.assign_attrs(format_version=99).to_netcdf(tmp_path / "noise.nc")
    with pytest.raises(lu.InputError, match=r"format_version 99.*Upgrade"):
        lu.load_noise(tmp_path / "noise.nc")


def test_a_full_disk_spares_the_older_file(tmp_path, monkeypatch):
    def fill(path, content):
        path.write_text("part")
        raise OSError(errno.ENOSPC, "No space left on device")

    NOISE.save(tmp_path / "noise.nc")
    monkeypatch.setattr(Path, "write_bytes", fill)
    with pytest.raises(lu.InputError, match="no space left"):
        lu.make_noise(GRID).save(tmp_path / "noise.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["noise.nc"]
    xr.testing.assert_equal(lu.load_noise(tmp_path / "noise.nc"), NOISE)
