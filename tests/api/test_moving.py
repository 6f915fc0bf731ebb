import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import learn_lu as lu
from tests.api import worlds
from tests.api.worlds import PERIODIC, TENSORS, rms

GRID = worlds.plane(32, 32)
X, Y = worlds.angles(GRID)
# The number of components of each type in two dimensions.
TYPES = {
    "scalar": 1,
    "density": 1,
    "n_vector": 1,
    "one_form": 2,
    "vector": 2,
    "flux": 2,
    "tensor_1_1": 4,
}
SIZE = 0.03
MAP = xr.Dataset({"dx": SIZE * np.sin(X + Y), "dy": SIZE * np.cos(X - 2 * Y)})


def components(x, y, count):
    return [2 + np.sin(x + i) * np.cos(y - i) + 0.5 * np.cos(x - y + 2 * i) for i in range(count)]


def exact_pullback(kind):
    """The table of finite pullbacks, with the map's Jacobian in closed form."""
    x, y = X.values, Y.values
    rows = [[np.cos(x + y)] * 2, [-np.sin(x - 2 * y), 2 * np.sin(x - 2 * y)]]
    forward = np.eye(2) + SIZE * np.moveaxis(rows, (0, 1), (2, 3))
    back, volume = np.linalg.inv(forward), np.linalg.det(forward)[..., None, None]
    there = np.stack(components(x + MAP["dx"].values, y + MAP["dy"].values, TYPES[kind]), -1)
    column = there[..., None]
    moved = {
        "scalar": lambda: column,
        "density": lambda: column * volume,
        "n_vector": lambda: column / volume,
        "one_form": lambda: forward.mT @ column,
        "vector": lambda: back @ column,
        "flux": lambda: volume * back @ column,
        "tensor_1_1": lambda: back @ there.reshape(forward.shape) @ forward,
    }[kind]()
    return as_dataset(np.moveaxis(moved.reshape(there.shape), -1, 0))


def as_dataset(arrays):
    return xr.Dataset({f"q{i}": X.copy(data=np.asarray(a)) for i, a in enumerate(arrays)})


@pytest.mark.parametrize("kind", TYPES)
def test_each_type_moves_as_its_closed_form_in_every_function(kind):
    before, after = as_dataset(components(X, Y, TYPES[kind])), exact_pullback(kind)
    tensors, change = {tuple(before): kind}, rms(after - before)
    assert rms(lu.pullback(before, MAP, tensors=tensors, **PERIODIC) - after) < 0.005 * change
    assert rms(lu.pushforward(after, MAP, tensors=tensors, **PERIODIC) - before) < 0.01 * change

    drift = lu.make_noise(GRID, a=MAP.to_dataarray("component"), **PERIODIC)
    ensemble = lu.run_ensemble("persistence", before, drift, tensors=tensors, members=2, leads=1)
    assert rms(ensemble - after) < 0.005 * change

    found = lu.estimate_maps(before, after, tensors=tensors, smoothness=0.1, **PERIODIC)
    assert rms(lu.pullback(before, found, tensors=tensors) - after) < 0.03 * change


def test_a_feature_truly_further_east_has_a_negative_dx():
    def wave(shift):
        return xr.Dataset({"f": np.sin(X - shift), "g": np.cos(X - shift)}).isel(y=0)

    found = lu.estimate_maps(wave(0), wave(0.1), tensors={("f", "g"): "scalar"}, periodic="x")
    np.testing.assert_allclose(found["dx"], -0.1, atol=0.005)


@pytest.mark.parametrize("method", ["monge", "pot"])
def test_brenier_maps_are_found_by_name(method):
    x, y = worlds.angles(worlds.plane(16, 16))
    planted = 0.02 * xr.Dataset({"dx": np.cos(x) * np.sin(y), "dy": np.sin(x) * np.cos(y)})
    forecast, tensors = xr.Dataset({"h": 2 + 0.3 * np.sin(x + y)}), {"h": "density"}
    truth = lu.pullback(forecast, planted, tensors=tensors, **PERIODIC)
    found = lu.estimate_maps(forecast, truth, tensors=tensors, method=method, **PERIODIC)
    assert rms(found[["dx", "dy"]] - planted) < 0.05 * rms(planted)


def test_the_inverse_map_leads_back():
    inverse = lu.invert_maps(MAP, **PERIODIC)
    x, y = X + inverse["dx"], Y + inverse["dy"]
    np.testing.assert_allclose(x + SIZE * np.sin(x + y), X, atol=1e-3 * SIZE)
    np.testing.assert_allclose(y + SIZE * np.cos(x - 2 * y), Y, atol=1e-3 * SIZE)


@given(seed=st.integers(0, 10**6), cells=st.floats(0.001, 0.15), land=st.booleans())
def test_a_density_keeps_its_mass_between_any_walls_and_coasts(seed, cells, land):
    grid = worlds.plane(10, 12)
    before = worlds.fields(grid, seed)[["h"]]
    before = worlds.with_island(before) if land else before
    after = lu.pullback(before, worlds.maps(grid, cells, seed), tensors={"h": "density"})
    assert rms(after - before) > 0
    assert float(after["h"].sum()) == pytest.approx(float(before["h"].sum()), rel=1e-14)


def test_a_model_in_place_of_tensors_keeps_its_invariants():
    before = worlds.fields(GRID)
    after = lu.pullback(before, MAP, model="thermal_shallow_water", **PERIODIC)
    by_type = lu.pullback(before, MAP, tensors=TENSORS, **PERIODIC)
    assert rms(after - by_type) < 0.01 * rms(after - before)
    xr.testing.assert_allclose(worlds.totals(after), worlds.totals(before), rtol=0, atol=1e-14)


def test_results_do_not_depend_on_the_chunks(monkeypatch):
    grid = worlds.plane(10, 12)
    forecast, planted = worlds.fields(grid, time=3, level=2), worlds.maps(grid, time=3)

    def work():
        truth = lu.pullback(forecast, planted, tensors=TENSORS, **PERIODIC)
        return lu.estimate_maps(forecast, truth, tensors=TENSORS, smoothness=0.01, **PERIODIC)

    whole = work()
    for module in ("formats.pairs_file", "api.moving"):
        monkeypatch.setattr(f"learn_lu.{module}.CHUNK_VALUES", 1)
    xr.testing.assert_allclose(work(), whole, atol=1e-9)
    assert rms(whole[["dx", "dy"]] - planted) < 0.05 * rms(planted)


def test_era5_gives_the_same_maps_however_it_is_stored(real_data):
    msl = lu.open_data(real_data / "era5" / "msl.nc", ["msl"], coarsen=4).isel(time=slice(3)).load()

    def estimate(data):
        truth = data.isel(time=slice(1, None))
        forecast = data.isel(time=slice(-1)).assign_coords(time=truth["time"])
        found = lu.estimate_maps(forecast, truth, tensors={"msl": "scalar"}, smoothness=1.0)
        return found.assign_coords(lon=found["lon"] % 360).sortby(["lat", "lon"])[["dx", "dy"]]

    expected = estimate(msl)
    assert rms(expected) > 2e4
    flipped = msl.isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    rolled = flipped.assign_coords(lon=(msl["lon"] + 180) % 360 - 180).sortby("lon")
    xr.testing.assert_equal(estimate(rolled), expected)
    # The solver stops when a step gains under 2%.
    miss = rms(estimate(msl / 100) - expected) / rms(expected)
    assert miss < 0.02
