"""Files as users receive them. data/README.md describes the folder."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.opening import open_data
from learn_lu.reading.steps import follows
from learn_lu.reading.summary import describe
from learn_lu.reading.times import calendar_of, usual_interval


@pytest.mark.parametrize(
    ("path", "name", "shape", "mean", "digits"),
    [
        ("data_stream-oper_stepType-instant.nc", "u10", (24, 32, 37), 1.144, 3),
        ("ERA5_regional_test_data.nc", "msl", (2, 161, 321), 99665.9, 1),
        ("GLORYS_NA_2012.nc", "zos", (2, 12, 18), -0.537, 3),
        ("tasmax_day_*.nc", "tasmax", (360, 36, 36), 293.535, 3),
    ],
)
def test_shape_and_mean(real_data, path, name, shape, mean, digits):
    field = open_data(real_data / "formats" / path, [name])[name]
    assert field.dims == ("time", "lat", "lon")
    assert field.shape == shape
    assert round(float(field.astype(float).mean()), digits) == mean


def test_360_day_calendar_has_daily_steps(real_data):
    time = open_data(real_data / "formats/tasmax_day_*.nc")["time"]
    assert (calendar_of(time), usual_interval(time)) == ("360_day", 86400)


def test_ncl_names_open_with_all_levels_or_one(real_data):
    path = real_data / "formats/testdata_NCEP-R2.nc"
    assert open_data(path, "TMP_2_ISBL")["TMP_2_ISBL"].shape == (5, 5, 33, 41)
    field = open_data(path, "TMP_2_ISBL", level=850)["TMP_2_ISBL"]
    assert field.shape == (5, 33, 41)
    with netCDF4.Dataset(path) as raw:
        np.testing.assert_array_equal(field, raw["TMP_2_ISBL"][:, 2])


def test_grib_opens_once_a_member_is_chosen(real_data):
    eccodes = pytest.importorskip("eccodes")
    path = real_data / "formats/era5-levels-members.grib"
    with pytest.raises(InputError, match=r"data\.member.*0, 1, .*9"):
        open_data(path)
    expected = []
    with path.open("rb") as file:
        while (message := eccodes.codes_grib_new_from_file(file)) is not None:
            keys = [eccodes.codes_get(message, key) for key in ("shortName", "level", "number")]
            if keys == ["t", 500, 3]:
                expected.append(eccodes.codes_get_values(message).reshape(61, 120))
            eccodes.codes_release(message)
    np.testing.assert_allclose(open_data(path, level=500, member=3)["t"], expected, rtol=1e-6)


def test_a_reduced_grid_is_named_with_a_remedy(real_data):
    pytest.importorskip("cfgrib")
    with pytest.raises(InputError, match=r"reduced Gaussian.*cdo"):
        open_data(real_data / "formats/reduced_gg.grib")


def test_a_projected_grid_is_a_plane(real_data):
    field = open_data(real_data / "formats/toa_brightness_stereographic.nc")["data"]
    assert dict(field.sizes) == {"time": 1, "y": 160, "x": 256}


def test_monthly_means_follow_one_another(real_data):
    time = open_data(real_data / "formats/ostia_monthly.nc")["time"]
    assert time.values[0] == np.datetime64("2006-04-16")
    assert follows(time, usual_interval(time)).sum() == 53


@pytest.mark.parametrize(
    ("path", "name", "key", "kinds"),
    [
        ("cfrzr_and_cprat.grib", "cpr", "stepType", ["instant", "avg"]),
        ("t_on_different_level_types.grib", "t", "typeOfLevel", ["hybrid", "isobaricInhPa"]),
    ],
)
def test_grib_fields_of_one_name_are_told_apart(real_data, path, name, key, kinds):
    pytest.importorskip("cfgrib")
    path = real_data / "formats" / path
    with pytest.raises(InputError, match=rf"data\.variables.*{name}_{kinds[0]}.*{name}_{kinds[1]}"):
        open_data(path, name)
    for kind in kinds:
        options = {"filter_by_keys": {key: kind}, "indexpath": ""}
        expected = xr.load_dataset(path, engine="cfgrib", backend_kwargs=options)[name]
        np.testing.assert_array_equal(open_data(path)[f"{name}_{kind}"][0], expected)


def test_grib_levels_in_pa_and_hpa_make_one_axis(real_data):
    pytest.importorskip("cfgrib")
    path = real_data / "formats/hpa_and_pa.grib"
    levels = open_data(path)["isobaricInhPa"]
    np.testing.assert_allclose(sorted(levels.values), [0.01, 0.1, 1])
    options = {"filter_by_keys": {"typeOfLevel": "isobaricInPa"}, "indexpath": ""}
    expected = xr.load_dataset(path, engine="cfgrib", backend_kwargs=options)["t"]
    np.testing.assert_array_equal(open_data(path, level=0.1)["t"][0], expected.sel(isobaricInPa=10))


def test_era5_folder_is_split_by_variable(real_data):
    data = open_data(real_data / "era5")
    assert set(data.variables) == {"msl", "vo", "time", "lat", "lon"}
    assert data["msl"].shape == data["vo"].shape == (248, 73, 144)
    assert data["lat"].values[[0, -1]].tolist() == [90, -90]
    assert usual_interval(data["time"]) == 21600


def test_globcurrent_has_dates_and_land(real_data):
    name = "eastward_eulerian_current_velocity"
    field = open_data(real_data / "globcurrent")[name]
    assert field.shape == (243, 41, 81)
    assert usual_interval(field["time"]) == 86400
    day = field.sel(time="2002-03-05").values
    assert round(np.isnan(day).mean(), 2) == 0.23
    with netCDF4.Dataset(next(real_data.glob("globcurrent/20020305*"))) as raw:
        np.testing.assert_array_equal(day, raw[name][0].filled(np.nan))


def test_storm_has_text_dates_and_missing_steps(real_data):
    data = open_data(real_data / "storm_1996/[PTUV]storm.cdf").load()
    assert data["time"].values[1] == np.datetime64("1996-01-05T06")
    empty = data.isnull().all(["lat", "lon"])
    found = {name: np.flatnonzero(steps).tolist() for name, steps in empty.items()}
    assert found == {"p": [], "t": [17], "u": [], "v": [17, 37]}


def test_storm_winds_at_two_levels_are_not_mixed(real_data):
    with pytest.raises(InputError, match=r"'u' occurs twice.*U500storm.*Ustorm.*data\.path"):
        open_data(real_data / "storm_1996")


def test_summary_of_an_ocean_file_offers_its_depths(real_data):
    text = describe(real_data / "formats/GLORYS_NA_2012.nc")
    assert "6.23941, 35.4284, 193.941, 1069.04, 3867.57 m" in text
    assert text.endswith("'data.variables=[zos,thetao,so,uo,vo]'")
    assert "Surface     depth 6.23941, which moves zos too" in text
