"""Maps are drawn with a planted drift, modes and memory, and the fit must return them."""

import numpy as np
import pytest
import torch
import xarray as xr
import xeofs
from hypothesis import given
from hypothesis import strategies as st

import learn_lu as lu
from learn_lu.fit import series as storage
from learn_lu.fit.diurnal import daily_cycle
from learn_lu.fit.series import Series, unbroken_starts
from learn_lu.geometry.grid import Grid
from tests.api import worlds
from tests.api.worlds import PERIODIC, rms

GRID = worlds.plane(8, 12)
X, Y = (axis.values for axis in worlds.angles(GRID))
COUNT, INTERVAL = 2000, 0.5
DRIFT = 0.1 * np.array([1 + np.sin(Y), np.cos(X)])
# Orthogonal, and each of unit mean square.
PATTERNS = np.array(
    [[np.sin(X), np.cos(Y)], [np.cos(2 * Y), np.sin(X + Y)], [np.sin(X - Y), np.cos(3 * X)]]
)
SIZES, TAUS = np.array([0.4, 0.2, 0.1]), np.array([1.5, 0.5, 1e-3])
KEPT = np.exp(-INTERVAL / TAUS)


def planted(count=COUNT, modes=3, floor=0.01, seed=0):
    random = np.random.default_rng(seed)
    amounts = random.normal(size=(count, 3))
    for t in range(1, count):
        amounts[t] = KEPT * amounts[t - 1] + np.sqrt(1 - KEPT**2) * amounts[t]
    amounts *= SIZES * np.sqrt(INTERVAL) * (np.arange(3) < modes)
    d = DRIFT * INTERVAL + np.tensordot(amounts, PATTERNS, 1)
    d += floor * random.normal(size=d.shape)
    dims = ("time", "y", "x")
    maps = GRID.assign(dx=(dims, d[:, 0]), dy=(dims, d[:, 1]))
    return maps.assign_coords(time=INTERVAL * np.arange(count))


def lag_one(noise):
    return np.exp(-INTERVAL / noise["correlation_time"].values.clip(min=1e-9))


def test_the_planted_noise_returns_within_three_standard_errors():
    noise = lu.fit_noise(planted(), modes=3, **PERIODIC)
    e = noise["e"].values
    sizes = np.sqrt((e**2).sum(1).mean((1, 2)))
    likeness = np.abs((e * PATTERNS).sum(1).mean((1, 2))) / sizes
    # The standard errors of the mean, the deviation and the correlation of an AR(1) series.
    of_mean = np.sqrt((SIZES**2 * (1 + KEPT) / (1 - KEPT)).sum() / (2 * COUNT * INTERVAL))
    of_size = np.sqrt((1 + KEPT**2) / (1 - KEPT**2) / (2 * COUNT))
    of_memory = np.sqrt((1 - KEPT**2) / COUNT)
    assert rms(noise["a"] - DRIFT) < 3 * of_mean
    assert (likeness > 0.995).all()
    assert (np.abs(sizes / SIZES - 1) < 3 * of_size).all()
    assert (np.abs(lag_one(noise) - KEPT) < 3 * of_memory).all()
    assert noise.attrs["interval"] == INTERVAL


@pytest.mark.parametrize("modes", [1, 2, 3])
def test_auto_finds_the_planted_number_and_then_uses_every_map(modes):
    maps = planted(500, modes)
    noise = lu.fit_noise(maps, max_modes=12, **PERIODIC)
    assert noise.sizes["mode"] == modes
    np.testing.assert_allclose(noise["a"][0] * INTERVAL, maps["dx"].mean("time"), atol=1e-14)


def test_the_tail_carries_the_variance_that_the_modes_miss():
    maps = planted(400, modes=1, floor=0.3)
    noise = lu.fit_noise(maps, max_modes=12, tail=True, **PERIODIC)
    size = 1e-3
    for name in ("e", "tail_amplitude", "a"):
        noise[name] = noise[name] * size
    probes = xr.Dataset({"c": np.cos(GRID["x"]), "s": np.sin(GRID["x"])}).broadcast_like(GRID)
    moved = lu.inflate(
        probes.expand_dims(member=400), noise, tensors={("c", "s"): "scalar"}, seed=0
    )
    dx = (probes["c"] * moved["s"] - probes["s"] * moved["c"]) / size
    assert noise.sizes["mode"] == 1
    assert rms(dx.std("member")) == pytest.approx(rms(maps["dx"].std("time")), rel=0.08)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_eofs_on_the_sphere_agree_with_xeofs():
    grid = worlds.globe()
    maps = worlds.with_island(worlds.maps(grid, time=60)).assign_coords(time=np.arange(60))
    maps += 300 * np.random.default_rng(0).normal(size=maps["dx"].shape)
    north, south = (np.sin(np.radians((grid["lat"] + half).clip(-90, 90))) for half in (7.5, -7.5))
    areas = (north - south) * maps["dx"][0].notnull().drop_vars("time")
    root = np.sqrt(areas / areas.sum())
    theirs = xeofs.single.EOF(n_modes=5, solver="full")
    theirs.fit(maps.to_dataarray("part") * root, "time")
    expected = theirs.components() * np.sqrt(theirs.explained_variance())

    noise = lu.fit_noise(maps, modes=5)
    ours = (noise["e"] * root).values
    expected = expected.reindex_like(grid).transpose("mode", "part", "lat", "lon").values
    expected *= np.sign(np.nansum(expected * ours, (1, 2, 3), keepdims=True))
    np.testing.assert_allclose(ours, expected, atol=1e-6 * np.nanmax(ours))
    np.testing.assert_allclose(noise["explained_training"], theirs.explained_variance_ratio())


def test_signs_do_not_depend_on_the_order_or_sign_of_the_maps():
    maps = planted(100)
    other = (-maps).isel(time=slice(None, None, -1), y=slice(None, None, -1))
    first, second = (lu.fit_noise(m, modes=3, **PERIODIC)["e"].sortby("y") for m in (maps, other))
    xr.testing.assert_allclose(first, second)


def test_memory_is_not_measured_across_gaps():
    maps = planted(3000)
    noise = lu.fit_noise(maps.isel(time=np.arange(3000) % 6 < 2), modes=2, **PERIODIC)
    # Counting the gaps as steps would give 0.45 for the first, in place of 0.72.
    np.testing.assert_allclose(lag_one(noise), KEPT[:2], atol=0.1)
    with pytest.warns(lu.NumericalWarning, match="no memory"):
        apart = lu.fit_noise(maps.isel(time=slice(0, 40, 2)), modes=2, interval=INTERVAL)
    assert not apart["correlation_time"].any()


@pytest.mark.parametrize("first", ["00:00", "03:00"])
def test_a_daily_drift_is_learnt_apart_from_the_noise_and_applied_on_time(first):
    time = xr.date_range(f"2026-01-01 {first}", periods=400, freq="6h")
    tide = xr.DataArray(0.04 * np.cos(2 * np.pi * (time.hour - 4) / 24), {"time": time})
    calm = 0.01 * planted(400).assign_coords(time=time)
    plain, noise = (lu.fit_noise(m, modes=1, **PERIODIC) for m in (calm, calm + tide))
    assert "daily_drift" not in plain
    np.testing.assert_allclose(noise["correlation_time"], plain["correlation_time"], rtol=0.05)

    probes = xr.Dataset({"c": np.cos(GRID["x"]), "s": np.sin(GRID["x"])}).broadcast_like(GRID)
    start = probes.assign_coords(time=time[1])
    moved = lu.run_ensemble("persistence", start, noise, members=20, leads=range(5), seed=0)
    shifts = np.arctan2(moved["s"], moved["c"]).isel(x=0).mean(("member", "y"))
    np.testing.assert_allclose(np.diff(shifts), tide[2:6], atol=0.003)


@pytest.mark.parametrize("offset", [0, 3])
def test_the_daily_cycle_of_fields_survives_a_trend_and_gaps(offset):
    random = np.random.default_rng(0)
    hours = offset + 6.0 * np.arange(401)
    shape = np.sin(X)[None]

    def tide(hour):
        return np.multiply.outer(np.cos(2 * np.pi * (hour - 4) / 24), shape)

    weather = (0.5 + 0.05 * random.normal(size=(401, *shape.shape))).cumsum(0)
    rows = np.flatnonzero(random.random(400) > 0.2)
    changes = torch.tensor(np.diff(weather + tide(hours), axis=0)[rows])
    series = Series(lambda i: changes[i], np.ones(len(rows), bool), hours[rows + 1] % 24 * 3600)
    cycle = daily_cycle(series, 21_600, Grid.box((8, 12)))
    np.testing.assert_allclose(cycle[1::2] if offset else cycle, tide(hours[:4]), atol=0.02)
    assert daily_cycle(series.part(0, 12), 21_600, Grid.box((8, 12))) is None


def test_a_fit_in_small_chunks_from_disk_is_the_same(monkeypatch):
    maps = planted(40).drop_isel(time=[7, 20])
    expected = lu.fit_noise(maps, modes=3, **PERIODIC)
    monkeypatch.setattr(storage, "CHUNK_VALUES", 3 * 2 * X.size)
    monkeypatch.setattr(storage, "_MOST_BYTES_IN_MEMORY", 0)
    xr.testing.assert_allclose(lu.fit_noise(maps, modes=3, **PERIODIC), expected, rtol=1e-10)


@given(follows=st.lists(st.booleans(), max_size=12), length=st.integers(1, 5))
def test_unbroken_starts_are_those_that_a_plain_search_finds(follows, length):
    expected = [i for i in range(len(follows) - length + 1) if all(follows[i + 1 : i + length])]
    assert unbroken_starts(np.array(follows, bool), length).tolist() == expected
