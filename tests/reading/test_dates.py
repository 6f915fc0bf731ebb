"""However a file spells its dates, they are the same dates."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from learn_lu.errors import InputError
from learn_lu.reading.opening import open_data
from learn_lu.reading.steps import find_later, follows
from learn_lu.reading.times import MONTH, elapsed, format_time, usual_interval
from tests.reading.samples import assert_pattern, weather


def counted(values, **attrs):
    return weather(len(values)).assign_coords(time=("time", np.asarray(values), attrs))


def since(dates, unit, spelling):
    values = (dates - pd.Timestamp("1950-01-01")) / pd.Timedelta(1, unit)
    return counted(values, units=spelling)


def like_wrf(dates):
    text = np.array(dates.strftime("%Y-%m-%d_%H:%M:%S"), "S19")
    return weather(len(dates)).drop_vars("time").rename(time="Time").assign(Times=("Time", text))


SPELLINGS = [
    like_wrf,
    lambda d: since(d, "h", "hour since 1950-1-1"),
    lambda d: since(d, "h", "hrs since 1950-01-01 00:00:00 UTC"),
    lambda d: since(d, "h", "Hours after 1950-01-01T02:00:00+02:00"),
    lambda d: since(d, "W", "weeks since 1950-01-01"),
    lambda d: counted(d.strftime("%Y%m%d").astype(int) + d.hour / 24, units="day as %Y%m%d.%f"),
    lambda d: counted(d.strftime("%Y%m%d%H").astype(int), units="yyyymmddhh"),
    lambda d: counted(d.strftime("%Y%m%d%H%M").astype(int)),
    lambda d: counted(list(d.strftime("%Y-%m-%dT%H:%MZ"))),
]


@pytest.mark.parametrize("spell", SPELLINGS)
@given(hours=st.lists(st.integers(0, 10**6), min_size=2, max_size=4, unique=True).map(sorted))
def test_any_spelling_gives_the_same_dates(spell, hours):
    dates = pd.Timestamp("1940-01-01") + pd.to_timedelta(hours, "h")
    np.testing.assert_array_equal(open_data(spell(dates))["time"], dates)


def test_wrf_files_join_by_their_dates(tmp_path):
    dates = pd.DatetimeIndex(["2020-01-01", "2020-01-01T01", "2020-01-01T05"])
    for index in range(3):
        like_wrf(dates).isel(Time=[index]).to_netcdf(tmp_path / f"wrfout_{2 - index}")
    field = open_data(tmp_path)["msl"]
    np.testing.assert_array_equal(field["time"], dates)
    assert_pattern(field, range(3))


@pytest.mark.parametrize(
    ("values", "attrs", "last"),
    [
        ([730485, 730486], {"units": "days since 0000-01-01 00:00:00"}, "2000-01-02T00"),
        ([0, 13], {"units": "months since 2000-01-01"}, "2001-02-01T00"),
        ([0.5, 1.5], {"units": "months since 1960-01-01", "calendar": "360"}, "1960-02-16T00"),
        ([0, 400], {"units": "years since 1950-07-01"}, "2350-07-01T00"),
        ([200012, 200101], {"units": "month as %Y%m.%f"}, "2001-01-01T00"),
    ],
)
def test_year_zero_months_and_years(values, attrs, last):
    assert format_time(open_data(counted(values, **attrs))["time"].values[-1]) == f"{last}:00:00"


@pytest.mark.parametrize("calendar", ["standard", "proleptic_gregorian"])
@pytest.mark.parametrize("years", [(2200, 2280), (1600, 1700), (1700, 2100)])
def test_files_on_both_sides_of_the_limits_of_nanoseconds(calendar, years):
    files = [counted([0, 1], units=f"days since {y}-01-01", calendar=calendar) for y in years]
    time = open_data(files)["time"]
    assert len({type(value) for value in time.values}) == 1
    apart = np.diff(np.array([f"{year}-01-01" for year in years], "M8[s]"))[0].astype(int)
    assert elapsed(time).tolist() == [0, 86400, apart, apart + 86400]
    assert find_later(time, open_data(files[0])["time"], 86400, 86400).tolist() == [1, -1]


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(("freq", "months"), [("MS", 1), ("ME", 1), ("QS-DEC", 3)])
def test_months_follow_one_another_but_not_across_a_gap(calendar, freq, months):
    dates = xr.date_range("2001-01-01", periods=30, freq=freq, calendar=calendar)
    time = xr.DataArray(dates.delete(20))
    assert usual_interval(time) == months * MONTH
    assert np.flatnonzero(~follows(time, months * MONTH)).tolist() == [0, 20]
    found = find_later(time, time[:20], 7 * months * MONTH, months * MONTH)
    assert found.tolist() == [*range(7, 20), -1, *range(20, 26)]


def test_odd_variables_that_were_not_asked_for(tmp_path):
    odd = {"units": "hours since analysis"}
    data = weather().assign(tau=("time", np.zeros(6), odd), other=("time2", [1.0]))
    data = data.assign_coords(run=("time", np.zeros(6), odd), time2=("time2", [np.nan], odd))
    data.to_netcdf(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        file["other"].setncatts({"missing_value": "none"})
    field = open_data(tmp_path / "a.nc")["msl"]
    np.testing.assert_array_equal(field["time"], data["time"])


def test_dates_that_cannot_be_read_do_not_become_a_count():
    bare = weather(2).drop_vars("time")
    with pytest.raises(InputError, match="Cannot read 'stamp'"):
        open_data(bare.assign(stamp=("time", [0, 6], {"units": "hours since analysis"})))
    with pytest.raises(InputError, match="dates or numbers"):
        open_data(bare.assign(Times=("time", ["01/02/2024", "02/02/2024"])))
