import numpy as np
import pytest
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.archives import open_forecasts
from learn_lu.reading.opening import open_data
from tests.reading.samples import assert_pattern, layered, weather

HOUR = np.timedelta64(3600, "s")


def forecasts(hours=(0, 3, 6, 12, 24), name="prediction_timedelta", **options):
    return layered(weather(3, **options), name, np.array(hours) * HOUR)


def test_weatherbench_store(tmp_path):
    data = layered(forecasts(), "level", [500, 850]).rename(lat="latitude", lon="longitude")
    order = ("time", "prediction_timedelta", "level", "longitude", "latitude")
    data.transpose(*order).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    whole = open_forecasts(tmp_path / "a.zarr", ["msl"], interval=21600)["msl"]
    assert whole.dims == ("time", "lead", "level", "lat", "lon")
    field = open_forecasts(tmp_path / "a.zarr", ["msl"], interval=21600, level=850)["msl"]
    assert field.dims == ("time", "lead", "lat", "lon")
    assert field.chunks is not None
    assert field.attrs == {"units": "Pa"}
    np.testing.assert_array_equal(field["lead"].values, np.array([1, 2, 4]), strict=True)
    np.testing.assert_array_equal(field["time"], data["time"])
    assert_pattern(field.sel(lead=4), range(3), offset=5000)


@pytest.mark.parametrize(
    ("start", "lead"),
    [("time", "step"), ("init_time", "lead_time"), ("forecast_reference_time", "forecast_period")],
)
@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_aliases_and_leads_in_hours(start, lead, calendar):
    data = layered(weather(3, calendar=calendar), lead, [12, 6], units="hours").rename(time=start)
    field = open_forecasts(data, "msl", interval=21600)["msl"]
    assert field["lead"].values.tolist() == [1, 2]
    assert_pattern(field.sel(lead=1), range(3), offset=1000)


@pytest.mark.parametrize("dim", ["time", "step"])
def test_one_file_for_each_start_or_lead(tmp_path, dim):
    data = forecasts([0, 6, 12], "step")
    data = data.assign_coords(valid_time=data["time"] + data["step"])
    for index in range(3):
        data.isel({dim: index}).to_netcdf(tmp_path / f"{index}.nc")
    field = open_forecasts(tmp_path, None, interval=21600)["msl"]
    np.testing.assert_array_equal(field["time"], data["time"])
    assert_pattern(field.sel(lead=2), range(3), offset=2000)


def test_runs_along_valid_time_with_a_reference_time():
    time = weather()["time"].values
    runs = [
        weather().isel(time=slice(i, i + 3)).assign_coords(forecast_reference_time=time[i])
        for i in range(2)
    ]
    field = open_forecasts(runs, ["msl"], interval=21600)["msl"]
    np.testing.assert_array_equal(field["time"], time[:2])
    assert_pattern(field.sel(lead=2), [2, 3])


def test_grid_is_that_of_the_analyses():
    grid = {"lat": np.arange(60.0, 0, -5), "lon": np.arange(-180.0, 181, 10)}
    choices = {"region": {"lat": [10, 50], "lon": [150, -140]}, "coarsen": 2}
    data = open_forecasts(forecasts([6, 12], **grid).chunk(), ["msl"], interval=21600, **choices)
    xr.testing.assert_allclose(
        data.sel(lead=1, drop=True), open_data(weather(3, **grid), **choices)
    )


def test_plane_in_model_time():
    coords = {"time": [0.0, 0.1], "lead_time": np.array([0.1, 0.15, 0.3], "f4")}
    data = xr.DataArray(np.ones((2, 3, 4, 5)), coords, ("time", "lead_time", "x", "y"), "h")
    field = open_forecasts(data, ["h"], interval=0.1)["h"]
    assert dict(field.sizes) == {"time": 2, "lead": 2, "y": 5, "x": 4}
    assert field["lead"].values.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("data", "interval", "cause"),
    [
        (forecasts([0, 12, 24]), 21600, r"lack lead 1.* 6 h.*0, 12, 24 h"),
        (forecasts([-6, 0]), 21600, "lack lead 1"),
        (weather(), 21600, "no lead axis.*prediction_timedelta"),
        (layered(weather(), "step", [1, 2]), 21600, "no unit of time"),
        (forecasts().rename(time="valid_time"), 21600, "no initial time"),
        (layered(forecasts(), "band", [1, 2]), 21600, "extra dimension 'band'"),
        (layered(forecasts(), "number", [1, 2]), 21600, r"data\.member.*1, 2"),
        (forecasts(), 0, "positive number"),
    ],
)
def test_refusals(data, interval, cause):
    with pytest.raises(InputError, match=cause):
        open_forecasts(data, ["msl"], interval=interval)
