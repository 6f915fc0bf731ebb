import numpy as np
import pytest
import torch
import xarray as xr

import learn_lu as lu
from learn_lu.errors import InputError
from learn_lu.geometry.metric import unit_vectors
from learn_lu.reading.layout import Layout
from tests.api import oceans
from tests.geometry import curved

WALLS = {"walls": ("x", "y")}
POINTS, AREAS = curved.stretched(24)
POLAR = oceans.fields(POINTS)
INNER = {"y": slice(4, -4), "x": slice(4, -4)}


def miss(moved, before, exact):
    return float(abs(moved - exact).max() / abs(before - exact).max())


@pytest.mark.parametrize("order", ["as built", "transposed", "north to south"])
def test_maps_are_metres_east_and_north_in_any_order_of_the_cells(order):
    maps, exact = oceans.rotation(POLAR, 0.05)
    data = POLAR.assign(exact=(oceans.SPACE, exact))
    if order == "transposed":
        data = data.transpose("x", "y")
    elif order == "north to south":
        data, maps = (x.isel(y=slice(None, None, -1)) for x in (data, maps))
    moved = lu.pullback(data, maps, tensors={"t": "scalar"}).isel(INNER)
    assert miss(moved["t"], data["t"].isel(INNER), moved["exact"]) < 0.02


def test_a_total_holds_by_the_areas_that_the_file_names():
    areas = AREAS * (1 + 0.05 * np.cos(np.arange(28)))
    data = POLAR.assign(size=(oceans.SPACE, areas / 1e6, {"units": "km2"}))
    data["t"].attrs["cell_measures"] = "area: size"
    moved = lu.pullback(data, oceans.rotation(data, 0.004)[0], tensors={"t": "density"}, **WALLS)
    assert abs(moved["t"] - data["t"]).max() > 0.01
    assert abs((moved["t"] * areas).sum() / (data["t"] * areas).sum() - 1) < 1e-14
    with pytest.raises(InputError, match=r"cell_area is 0\.2"):
        lu.make_noise(moved.isel(x=slice(None, None, 2), y=slice(None, None, 2)))


def test_vectors_come_back_in_the_frame_that_they_state():
    maps = oceans.rotation(POLAR, 0.03)[0]
    moved = lu.pullback(POLAR, maps, tensors={"u,v": "vector", "east,north": "vector"})
    frame = Layout.of(POLAR).grid.metric.frame
    along = (frame * moved[["east", "north"]].to_array().values).sum(1)
    np.testing.assert_allclose(along, moved[["u", "v"]].to_array(), atol=1e-12)
    assert abs(moved["u"] - POLAR["u"]).max() > 0.01

    silent = POLAR.assign({name: POLAR[name].drop_attrs(deep=False) for name in ("east", "north")})
    with pytest.raises(InputError, match="vector_frame"):
        lu.pullback(silent, maps, tensors={"east,north": "vector"})
    told = silent.assign_attrs(vector_frame="east_north")
    xr.testing.assert_equal(
        lu.pullback(told, maps, tensors={"east,north": "vector"})["east"], moved["east"]
    )


def test_a_stored_drift_is_east_and_north(tmp_path):
    maps, exact = oceans.rotation(POLAR, 0.05)
    lu.make_noise(POLAR, a=maps.to_array().values).save(tmp_path / "noise.nc")
    noise = lu.load_noise(tmp_path / "noise.nc")
    np.testing.assert_allclose(noise["a"], maps.to_array(), atol=1e-6)
    moved = lu.inflate(POLAR.expand_dims(member=1), noise, tensors={"t": "scalar"})["t"][0]
    assert miss(moved.isel(INNER), POLAR["t"].isel(INNER), exact[4:-4, 4:-4]) < 0.02
    elsewhere = POLAR.assign_coords(nav_lon=POLAR["nav_lon"] + 20).expand_dims(member=1)
    with pytest.raises(InputError, match="does not match"):
        lu.inflate(elsewhere, noise, tensors={"t": "scalar"})


@pytest.mark.parametrize("repeated", [0, 1])
@pytest.mark.parametrize("through_centres", [False, True])
def test_each_kind_of_northern_fold_is_found_and_its_copies_agree(through_centres, repeated):
    points, sea = curved.tripolar(16, through_centres, repeated)
    data = oceans.fields(points, sea)
    layout = Layout.of(data)
    assert layout.grid.shape == (16, 64)
    assert layout.grid.north_fold.through_centres == through_centres

    noise, tensors = (
        lu.spectral_noise(data, amplitude=4e4, walls="y"),
        {"t": "density", "u,v": "vector"},
    )
    moved = lu.inflate(data.expand_dims(member=1), noise, tensors=tensors, seed=0).isel(member=0)
    assert abs(moved["t"] - data["t"])[-1].max() > 0.005
    assert (
        abs(((moved["t"] - data["t"]) * layout.areas).sum())
        < 1e-14 * (data["t"] * layout.areas).sum()
    )
    # Cells in one place hold one value, and a component changes sign with the grid's axis.
    places = unit_vectors(*points)[:, sea].T
    first, second = np.nonzero(np.linalg.norm(places[:, None] - places, axis=2) < 1e-9)
    assert (first != second).any() == bool(through_centres or repeated)
    t, u, old = moved["t"].values[sea], moved["u"].values[sea], data["u"].values[sea]
    np.testing.assert_array_equal(t[first], t[second])
    np.testing.assert_array_equal(u[first], u[second] * np.sign(old[first] * old[second]))

    state = torch.tensor(data[["t", "u", "v"]].to_array().values)
    still = lu.LocationPerturbation(lu.make_noise(data), tensors=tensors)(state)
    np.testing.assert_allclose(still, state, atol=0.01)
    with pytest.raises(InputError, match="changes sign"):
        lu.inflate(data.expand_dims(member=1), noise, tensors={"u": "scalar"})


def test_mercator_latitudes():
    lat, lon = np.arctan(np.sinh(np.linspace(-1.2, 1.6, 48))), np.radians(np.arange(0, 360, 4))
    on_points = oceans.fields(np.array(np.meshgrid(lon, lat)))
    maps, exact = oceans.rotation(on_points, 0.05)
    axes = {"lat": np.degrees(lat), "lon": np.degrees(lon)}
    data, maps = (
        x.reset_coords(drop=True).rename(y="lat", x="lon").assign_coords(axes)
        for x in (on_points, maps)
    )
    moved = lu.pullback(data.sortby("lat", ascending=False), maps, tensors={"t": "scalar"})
    assert miss(moved["t"].sortby("lat")[3:-3], data["t"][3:-3], exact[3:-3]) < 0.02


def test_a_stretched_plane():
    x, y = np.sinh(np.linspace(0, 2, 40)), np.linspace(0, 2, 24)
    data = xr.Dataset({"t": (oceans.SPACE, np.sin(2 * x) + y[:, None])}, {"x": x, "y": y})
    maps = xr.Dataset({"dx": 0 * data["t"] + 0.2, "dy": 0 * data["t"]})
    moved = lu.pullback(data, maps, tensors={"t": "scalar"}, open_edges="x")
    assert abs(moved["t"] - np.sin(2 * x + 0.4) - y[:, None])[:, :-4].max() < 2e-3


def test_each_level_keeps_its_own_land_and_total():
    depth = xr.DataArray([5.0, 50, 500, 5000], dims="depth")
    floor = xr.DataArray(np.geomspace(10, 2000, 28), dims="x")
    data = POLAR[["t"]].expand_dims(member=2, depth=depth.values).where(depth < floor)
    noise = lu.spectral_noise(data, amplitude=3e4, **WALLS)
    moved = lu.inflate(data, noise, tensors={"t": "density"}, seed=0)
    change = (moved["t"] - data["t"]) * moved["cell_area"]
    xr.testing.assert_equal(moved["t"].isnull().variable, data["t"].isnull().variable)
    assert abs(change.sum(oceans.SPACE)).max() < 1e-13 * abs(change).sum()
    offshore = change.isel(x=slice(25, None), depth=slice(3))
    assert abs(offshore - offshore.isel(depth=0)).max() < 0.02 * abs(offshore).max()


def test_monge_names_the_estimator_that_can_work():
    with pytest.raises(InputError, match=r"curvilinear.*`tensor`"):
        lu.estimate_maps(POLAR, POLAR, tensors={"t": "density"}, method="monge", **WALLS)


def test_scores_weigh_cells_by_their_areas():
    error = xr.DataArray(np.arange(28.0), dims="x")
    bias = lu.score(POLAR[["t"]] + error, POLAR)["t"].sel(metric="bias")
    assert float(bias) == pytest.approx((AREAS * error.values).sum() / AREAS.sum(), rel=1e-3)


def test_the_default_noise_trains_on_a_tripolar_grid(tmp_path):
    points, sea = curved.tripolar(8, repeated=1)
    still, places = oceans.fields(points, sea)[["t", "east", "north"]], unit_vectors(*points)
    time = np.datetime64("2020-01-01", "ns") + np.arange(30) * np.timedelta64(1, "D")
    shifts = np.random.default_rng(0).normal(0.01, 0.01, 30).cumsum()
    waves = [np.where(sea, curved.scalar(places + shift), np.nan) for shift in shifts]
    truth = still.expand_dims(time=time).assign(t=(("time", *oceans.SPACE), waves))
    tensors = {"t": "density", "east,north": "one_form"}
    truth["east"] = (truth["east"] * truth["t"]).assign_attrs(still["east"].attrs)
    pairs = lu.make_pairs(truth, tensors=tensors, walls="y", precision="float64", progress=False)
    np.testing.assert_allclose(
        pairs["east"].sel(role="truth"), truth["east"].sel(time=pairs["time"]), atol=1e-12
    )
    few = {"network": {"steps": 3, "width": 8}, "calibration": {"steps": 1}}
    maps = lu.estimate_maps(pairs, smoothness=100.0, tolerance=0.5)
    lu.train_noise(pairs, maps=maps, seed=0, progress=False, **few).save(tmp_path / "noise.nc")
    noise = lu.load_noise(tmp_path / "noise.nc")
    assert "hybrid" in noise.attrs
    assert Layout.of(noise).grid.north_fold is not None

    start = truth.isel(time=-1)
    members = lu.run_ensemble(
        "persistence", start, noise, tensors=tensors, members=2, leads=2, seed=0
    )
    change = (members["t"] - start["t"]) * Layout.of(noise).areas
    assert abs(change.sum(oceans.SPACE)).max() < 1e-12 * abs(change).sum()


def test_a_uniform_eastward_velocity_carries_a_field_east():
    maps = xr.Dataset({"dx": 0 * POLAR["t"] - 5e4, "dy": 0 * POLAR["t"]}).drop_attrs()
    maps, tensors = maps.assign_coords(POLAR.coords), {"t": "scalar"}
    south = POLAR["nav_lat"].isel(INNER) < 80
    model = {"name": "advection_diffusion", "velocity": [5.0, 0.0], "diffusivity": 0.0}
    carried = lu.run_ensemble(model, POLAR, None, tensors=tensors, members=1, leads=1, interval=1e4)
    ends = carried.squeeze(), POLAR, lu.pullback(POLAR, maps, tensors=tensors)
    assert miss(*(x["t"].isel(INNER).where(south) for x in ends)) < 0.05


def test_incompressible_noise_leaves_a_uniform_density_uniform():
    data = xr.ones_like(POLAR[["t"]]).expand_dims(member=1)
    changes = []
    for incompressible in (False, True):
        how = {"amplitude": 1e4, "modes": 2, "incompressible": incompressible, **WALLS}
        moved = lu.inflate(data, lu.spectral_noise(data, **how), tensors={"t": "density"}, seed=0)
        changes.append(float(abs(moved["t"] - 1).max()))
    assert changes[1] < 0.1 * changes[0]
