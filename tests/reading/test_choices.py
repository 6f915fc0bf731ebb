import numpy as np
import pytest
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.opening import open_data
from learn_lu.reading.vertical import Vertical
from tests.reading.samples import assert_pattern, layered, weather


def test_level_and_member():
    data = layered(layered(weather(), "plev", [85000.0, 50000.0]), "number", [1, 2, 3])
    assert_pattern(open_data(data, level=50000, member=3)["msl"], offset=3000)


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({}, r"data\.member.*0, 1"),
        ({"level": 1}, r"data\.level.*850, 500 \(hPa\).*data\.member.*0, 1"),
        ({"level": [850, 700], "member": 0}, r"no level 700.*850, 500"),
        ({"level": [850, 850], "member": 0}, "repeats"),
        ({"level": [], "member": 0}, "empty list"),
        ({"level": 851, "member": 0}, r"no level 851.*data\.level.*850, 500"),
        ({"level": "top", "member": 0}, r"no level 'top'.*850, 500"),
        ({"level": float("nan"), "member": 0}, r"no level nan"),
        ({"level": 850}, r"data\.member.*0, 1"),
        ({"variables": ["slp"]}, r"no variable 'slp'.*data\.variables.*msl"),
        ({"variables": []}, r"data\.variables.*msl"),
    ],
)
def test_message_lists_the_options_and_the_key(choice, message):
    data = layered(layered(weather(), "level", [850, 500], units="hPa"), "number", [0, 1])
    with pytest.raises(InputError, match=message):
        open_data(data, **choice)


def test_levels_are_all_read_or_those_that_are_listed():
    data = layered(weather(), "plev", [850, 700, 500], units="hPa").assign(ps=weather()["msl"])
    assert open_data(data)["msl"].dims == ("time", "plev", "lat", "lon")
    some = open_data(data, level=[500, 850])
    assert some["plev"].values.tolist() == [500, 850]
    assert_pattern(some["msl"].sel(plev=500, drop=True), offset=2000)
    assert_pattern(some["ps"])
    assert open_data(data, level=[700]).identical(open_data(data, level=700))


def test_variables_on_other_levels_are_read_on_those_that_they_share():
    files = [
        layered(weather(), "level", [850, 700, 500]),
        layered(weather().rename(msl="q"), "level", [850, 700]),
    ]
    with pytest.raises(InputError, match=r"'q' is at level 850, 700.*data\.level"):
        open_data(files)
    assert open_data(files, level=[700, 850])["q"].notnull().all()


@pytest.mark.parametrize(
    ("name", "values", "attrs", "surface"),
    [
        ("plev", [85000, 50000], {"units": "Pa"}, 85000),
        ("level", [500, 850], {}, 850),
        ("lev", [0.2, 0.9], {"standard_name": "atmosphere_sigma_coordinate"}, 0.9),
        ("lev", [1, 2], {}, 1),
        ("depth", [50, 5], {"units": "m", "positive": "down"}, 5),
        ("pressure", [10, 500], {"units": "dbar"}, 10),
        ("s_rho", [-0.9, -0.1], {}, -0.1),
        ("level", [850, 975], {}, 975),
        ("level", [60, 137], {"long_name": "model_level_number"}, 137),
        ("level", [0.21, 0.995], {"units": "sigma_level"}, 0.995),
        ("lev", [1, 70], {"standard_name": "model_level_number", "positive": "up"}, 1),
        ("lev", [0.1, 2], {"standard_name": "atmosphere_ln_pressure_coordinate"}, 0.1),
    ],
)
def test_the_level_nearest_the_surface(name, values, attrs, surface):
    vertical = Vertical.of(layered(weather(), name, values, **attrs), ["msl"])
    assert values[vertical.inward[vertical.surface]] == surface


def test_level_of_a_surface_field_is_refused():
    with pytest.raises(InputError, match=r"data\.level.*unset"):
        open_data(weather(), level=850)


def test_depth_need_not_be_typed_in_full():
    data = layered(weather(), "depth", np.array([0.494025, 1.541375], "f4"))
    assert_pattern(open_data(data, level=1.54)["msl"], offset=1000)


def test_members_with_names():
    data = layered(weather(), "member_id", ["r1i1p1", "r2i1p1"])
    assert_pattern(open_data(data, member="r2i1p1")["msl"], offset=1000)


def test_wind_at_10_m_may_accompany_a_level_but_another_level_may_not():
    upper = weather().assign_coords(level=850)
    wind = weather().rename(msl="u10").assign_coords(height=10)
    assert list(open_data([upper, wind], level=850)) == ["msl", "u10"]
    with pytest.raises(InputError, match="'z' has no level 850"):
        open_data([upper, weather().rename(msl="z").assign_coords(level=500)], level=850)


def test_final_era5_is_preferred_and_the_preliminary_release_fills_in(tmp_path):
    data = layered(weather(), "expver", [1, 5])
    data["msl"][4:, :, :, 0] = np.nan
    data.isel(expver=[1, 0]).to_netcdf(tmp_path / "a.nc")
    field = open_data(tmp_path / "a.nc")["msl"]
    assert_pattern(field[:4], range(4))
    assert_pattern(field[4:], [4, 5], offset=1000)


def test_masks_are_not_fields_and_unknown_dimensions_are_named():
    data = weather().assign(mask=xr.ones_like(weather()["msl"].isel(time=0, drop=True)))
    assert list(open_data(data)) == ["msl"]
    with pytest.raises(InputError, match=r"'mask'.*no time axis.*data\.variables"):
        open_data(data, ["mask"])
    with pytest.raises(InputError, match="extra dimension 'band'"):
        open_data(layered(weather(), "band", [1, 2]))


@pytest.mark.parametrize(
    ("period", "steps"),
    [
        (["2026-01-01T06", "2026-01-01"], [1, 2, 3]),
        (["2026-01-02", None], [4, 5]),
        ([None, "2026-01-01 06:00"], [0, 1]),
        ([2026, 20260101], [0, 1, 2, 3]),
    ],
)
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_period_includes_both_ends(period, steps, calendar):
    assert_pattern(open_data(weather(calendar=calendar), period=period)["msl"], steps)


@pytest.mark.parametrize(
    "period", ["2026", ["2026"], ["2027", None], ["soon", None], ["2026-02-30", None], ["1066"] * 2]
)
def test_bad_period_names_its_key(period):
    with pytest.raises(InputError, match=r"data\.period"):
        open_data(weather(), period=period)


def test_callers_dataset_is_left_alone():
    data = weather().isel(time=[2, 0, 1])
    data["msl"].attrs = {"Unit": "Pa"}
    before = data.copy(deep=True)
    field = open_data(data)["msl"]
    assert_pattern(field, range(3))
    assert field.attrs == {"units": "Pa"}
    xr.testing.assert_identical(data, before)
