import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from learn_lu.errors import InputError
from learn_lu.reading.axes import Axes, find_axes
from learn_lu.reading.layout import Layout
from learn_lu.reading.opening import open_data
from tests.reading.samples import LAT, LON, assert_pattern, weather


@given(
    order=st.permutations(["time", "lat", "lon"]),
    north_first=st.booleans(),
    east_first=st.booleans(),
    west=st.sampled_from([0, -180, 30]),
    cyclic=st.booleans(),
    roll=st.integers(0, 11),
)
def test_layout_does_not_change_the_field(order, north_first, east_first, west, cyclic, roll):
    lon = np.roll(west + 30.0 * np.arange(12 + cyclic), roll)
    data = weather(lat=LAT if north_first else LAT[::-1], lon=lon[::-1] if east_first else lon)
    field = open_data(data.transpose(*order))["msl"]
    assert_pattern(field)
    np.testing.assert_array_equal(field["lon"], west + LON)
    assert field["lat"][0] == (90 if north_first else -90)


@given(start=st.sampled_from([0, -180]), west=st.integers(-180, 359), width=st.integers(60, 359))
def test_box_holds_the_meridians_east_of_its_first_bound(start, west, width):
    east = (west + width + 180) % 360 - 180
    if abs(east - west) >= 360:
        east += 360
    box = {"lon": [west, east], "lat": [60, -30]}
    field = open_data(weather(lon=LON + start), region=box)["msl"]
    assert_pattern(field)
    expected = [lon % 360 for lon in range(west, west + width + 1) if lon % 30 == 0]
    assert (field["lon"].values % 360).tolist() == expected
    assert set(np.diff(field["lon"])) == {30}
    assert field["lat"].values.tolist() == [60, 30, 0, -30]


@pytest.mark.parametrize(
    ("stored", "expected"),
    [([-180, -170, 160, 170], [160, 170, 180, 190]), ([0, 10, 340, 350], [-20, -10, 0, 10])],
)
def test_regional_file_across_its_seam_is_made_whole(stored, expected):
    field = open_data(weather(lon=np.array(stored, float)))["msl"]
    assert field["lon"].values.tolist() == expected
    assert_pattern(field)


def test_float32_jitter_keeps_box_edges_and_joins_float64_files():
    lat, lon = 40 + 0.1 * np.arange(8), 0.1 * np.arange(3601)
    single = weather(2, lat.astype("f4"), lon.astype("f4"))
    data = open_data([single, weather(2, lat, lon).rename(msl="t")])
    assert data["t"].shape == (2, 8, 3600)
    box = open_data(data, region={"lat": [40.1, 40.6], "lon": [359.7, 0.3]})
    assert box["t"].shape == (2, 6, 7)
    assert_pattern(box["t"], range(2), atol=1e-4)


def test_attributes_outrank_names():
    data = weather().rename(lat="x", lon="y", time="record")
    data["x"].attrs["units"], data["y"].attrs["units"] = "degrees_north", "degrees_east"
    assert find_axes(data) == Axes(x="y", y="x", z=None, time="record", spherical=True)
    assert_pattern(open_data(data)["msl"])


def test_regular_grid_stored_as_two_dimensional_positions():
    lat, lon = np.meshgrid(LAT, LON, indexing="ij")
    data = weather().drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    data = data.assign(nav_lat=(("y", "x"), lat), nav_lon=(("y", "x"), lon))
    assert_pattern(open_data(data)["msl"])
    data["nav_lat"] = data["nav_lat"] + 0.01 * data["nav_lon"]
    assert open_data(data)["lat"].dims == ("y", "x")


def test_plane_without_coordinates():
    values = np.arange(48).reshape(4, 6, 2)
    data = open_data(xr.DataArray(values, dims=("x", "y", "t")), coarsen=2)
    assert data["field"].dims == ("time", "y", "x")
    np.testing.assert_allclose(data["field"], values.T.reshape(2, 3, 2, 2, 2).mean((2, 4)))


@pytest.mark.parametrize(
    "region",
    [
        [0, 30],
        {"depth": [0, 1]},
        {"lat": [0]},
        {"lat": "north"},
        {"lat": [1, 2]},
        {"lon": [0, None]},
    ],
)
def test_bad_region_names_its_key(region):
    with pytest.raises(InputError, match=r"data\.region"):
        open_data(weather(), region=region)


def test_box_that_leaves_a_regional_grid_and_returns():
    with pytest.raises(InputError, match="give west first"):
        open_data(weather(lon=LON[:6]), region={"lon": [120, 30]})


def global_mean(field):
    lat = field["lat"].values
    half = abs(lat[1] - lat[0]) / 2
    north, south = (np.sin(np.deg2rad((lat + s).clip(-90, 90))) for s in (half, -half))
    return (field.values.mean(-1) * (north - south)).sum(-1) / 2


@given(poles=st.booleans(), factor=st.sampled_from([2, 3, 4]), seed=st.integers(0, 99))
def test_coarsening_conserves_the_global_mean(poles, factor, seed):
    lat = np.linspace(90, -90, 13) if poles else np.linspace(-82.5, 82.5, 12)
    data = weather(2, lat, np.arange(0.0, 360, 15))
    data["msl"].values = np.random.default_rng(seed).normal(size=data["msl"].shape)
    coarse = open_data(data.chunk(time=1, lon=5), coarsen=factor)["msl"]
    assert coarse.shape == (2, 12 // factor + poles, 24 // factor)
    np.testing.assert_allclose(global_mean(coarse), global_mean(data["msl"]), atol=1e-14)


def test_coarse_cell_that_touches_land_is_land():
    data = weather(1, np.arange(6.0), np.arange(7.0))
    data["msl"][0, 3, 4] = np.nan
    assert np.argwhere(np.isnan(open_data(data, coarsen=2)["msl"].values)).tolist() == [[0, 1, 2]]


@pytest.mark.parametrize(("factor", "hint"), [(5, "1, 2, 3"), (0, "whole"), (1.5, "whole")])
def test_bad_factor_names_its_key(factor, hint):
    with pytest.raises(InputError, match=rf"data\.coarsen.*{hint}"):
        open_data(weather(), coarsen=factor)


@given(
    per_degree=st.sampled_from([3, 8, 12, 24]),
    south=st.floats(-60, 60),
    dtype=st.sampled_from(["f4", "f8"]),
)
def test_coordinates_with_two_decimals_are_the_even_grid(per_degree, south, dtype):
    lat, lon = south + np.arange(30) / per_degree, np.arange(360 * per_degree) / per_degree
    exact = xr.Dataset(coords={"lat": lat, "lon": lon})
    rounded = Layout.of(
        exact.assign_coords({d: exact[d].round(2).astype(dtype) for d in exact.dims})
    )
    rounded.require_same(Layout.of(exact), "rounded", "exact")
    assert rounded.grid.lon.periodic
    with pytest.raises(InputError, match="unevenly"):
        Layout.of(exact.drop_isel(lat=10))


def test_projected_axes_make_a_plane_in_the_units_of_x():
    y, x = np.arange(4.0), np.arange(5.0)
    coords = {"y": ("y", 2 * y, {"units": "km"}), "x": ("x", 1e3 * x, {"units": "m"})}
    coords |= {
        "lat": (("y", "x"), 50 + np.add.outer(y, x / 9)),
        "lon": (("y", "x"), x - y[:, None]),
    }
    data = xr.Dataset({"q": (("time", "y", "x"), np.ones((1, 4, 5)))}, coords)
    assert tuple(Layout.of(open_data(data)).grid.spacings) == (1000, 2000)
    with pytest.raises(InputError, match="not orthogonal"):
        Layout.of(open_data(data.assign_coords(y=y, x=x)))
