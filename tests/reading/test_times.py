import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from learn_lu.errors import InputError
from learn_lu.reading.opening import open_data
from learn_lu.reading.times import elapsed, format_time, parse_time, time_of_day, usual_interval
from tests.reading.samples import weather


def counted(values, **attrs):
    return weather(len(values)).assign_coords(time=("time", values, attrs))


@pytest.mark.parametrize(
    ("calendar", "day"),
    [
        ("standard", "1900-03-02"),
        ("gregorian", "1900-03-02"),
        ("proleptic_gregorian", "1900-03-02"),
        ("noleap", "1900-03-02"),
        ("365_day", "1900-03-02"),
        ("julian", "1900-03-01"),
        ("all_leap", "1900-03-01"),
        ("366_day", "1900-03-01"),
        ("360_day", "1900-02-30"),
    ],
)
def test_calendars_differ_in_february_1900(tmp_path, calendar, day):
    data = counted([0, 1, 2, 2.25], units="days since 1900-02-28", calendar=calendar)
    data.to_netcdf(tmp_path / "a.nc")
    time = open_data(tmp_path / "a.nc")["time"]
    assert format_time(time.values[3]) == f"{day}T06:00:00"
    assert parse_time(day, time) == time.values[2]
    assert usual_interval(time) == 86400
    assert time_of_day(time).tolist() == [0, 0, 0, 21600]


@pytest.mark.filterwarnings("ignore:Unable to decode time axis")
@pytest.mark.parametrize("year", ["0001", "2300"])
def test_years_beyond_nanosecond_dates(year):
    data = counted([0, 1, 2], units=f"days since {year}-01-01")
    time = open_data(data, period=[f"{year}-01-02", None])["time"]
    assert elapsed(time).tolist() == [0, 86400]


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(("dtype", "first"), [("f8", 27000), ("f4", 0), ("f4", 365), ("f4", 9000)])
def test_hours_stored_as_fractions_of_a_day_fall_on_the_hour(calendar, dtype, first):
    days = (first + np.arange(30) / 24).astype(dtype)
    time = open_data(counted(days, units="days since 1950-01-01", calendar=calendar))["time"]
    np.testing.assert_array_equal(time_of_day(time), 3600 * (np.arange(30) % 24))
    assert usual_interval(time) == 3600


def test_float32_times_that_are_off_the_minute_stay_so():
    data = counted(np.array([0, 0.5, 61], "f4"), units="seconds since 2026-01-01")
    assert elapsed(open_data(data)["time"]).tolist() == [0, 0.5, 61]


@given(st.sets(st.integers(1, 38), max_size=8), st.sampled_from([0.01, 0.1, 7.0]))
def test_interval_survives_gaps_and_float32(dropped, step):
    values = np.delete(100 + step * np.arange(40), list(dropped)).astype("f4")
    assert usual_interval(xr.DataArray(values)) == pytest.approx(step, rel=1e-3)


def test_plain_numbers_are_found_despite_rounding():
    time = open_data(counted(0.1 * np.arange(6)), period=[0.1, 0.3])["time"]
    assert time.size == 3
    assert time_of_day(time) is None
    with pytest.raises(InputError, match="plain numbers"):
        parse_time("2026-01-01", time)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (counted([0, 1], units="days since the flood"), "Cannot read 'time'"),
        (counted([0, np.nan], units="days since 2026-01-01"), "missing values"),
        (counted(["mon", "tue"]), "dates or numbers"),
        (counted([0, 0]), "occurs twice"),
    ],
)
def test_unusable_time_axis(data, cause):
    with pytest.raises(InputError, match=cause):
        open_data(data)


def test_one_time_has_no_interval():
    with pytest.raises(InputError, match="two different times"):
        usual_interval(weather(1)["time"])
