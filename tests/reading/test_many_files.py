import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from learn_lu.errors import InputError
from learn_lu.reading.backends import open_parts
from learn_lu.reading.opening import open_data
from learn_lu.reading.stacking import Concatenated
from tests.reading.samples import LON, assert_pattern, layered, weather

HOURS = {"time": {"units": "hours since 2026-01-01"}}


def test_folders_globs_and_lists_are_sorted_by_time(tmp_path):
    paths = [tmp_path / "b/1.nc", tmp_path / "b/2.nc", tmp_path / "a/3.nc"]
    for index, path in enumerate(paths):
        path.parent.mkdir(exist_ok=True)
        weather().isel(time=slice(2 * index, 2 * index + 2)).to_netcdf(path, encoding=HOURS)
    (tmp_path / "LICENSE").write_text("CC BY 4.0")
    (tmp_path / "._1.nc").write_text("left by macOS")
    for source in (tmp_path, f"{tmp_path}/*/*.nc", f"{tmp_path}/**/*.nc", paths[::-1] + paths):
        assert_pattern(open_data(source)["msl"])


def test_daily_files_are_decoded_once_and_read_only_where_sliced(tmp_path):
    data = weather(12)
    for step in range(12):
        one = data.isel(time=[step]).transpose("lon", "time", "lat")
        one.attrs = {"source": "model", "day": step}
        one.to_netcdf(tmp_path / f"{step:02}_msl.nc", encoding=HOURS)
        (one + 1).rename(msl="t").to_netcdf(tmp_path / f"{step:02}_t.nc", encoding=HOURS)
    assert len(open_parts(tmp_path)) == 2
    assert open_data(f"{tmp_path}/*_msl.nc").attrs == {"source": "model"}
    opened = open_data(tmp_path)
    (tmp_path / "11_msl.nc").unlink()
    assert_pattern(opened["t"], range(12), offset=1)
    assert_pattern(opened["msl"][2:7], range(2, 7))
    with pytest.raises(InputError, match=r"11_msl\.nc.*still there"):
        opened.load()


@given(
    st.lists(st.integers(1, 3), min_size=1, max_size=4),
    st.slices(8) | st.integers(-1, 0),
    st.sampled_from([1, slice(None)]),
)
def test_concatenated_slices_like_numpy(lengths, steps, rows):
    whole = np.arange(6.0 * sum(lengths)).reshape(2, -1, 3)
    joined = Concatenated(np.split(whole, np.cumsum(lengths)[:-1], axis=1), axis=1)
    np.testing.assert_array_equal(joined[rows, steps], whole[rows, steps], strict=True)


def test_each_file_keeps_its_own_packing_and_overlaps_count_once(tmp_path):
    for name, steps, offset in (("a", [0, 1], 0), ("b", [2, 3], 200), ("c", [3, 4, 5], 400.003)):
        packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": offset, "_FillValue": -32767}
        part = weather().isel(time=steps)
        part.to_netcdf(tmp_path / f"{name}.nc", encoding={"msl": packing, **HOURS})
    assert_pattern(open_data(tmp_path)["msl"], atol=0.0051)


def test_each_file_keeps_its_own_epoch_and_grid_order(tmp_path):
    weather().isel(time=[0, 1]).to_netcdf(tmp_path / "a.nc", encoding=HOURS)
    turned = weather(lon=LON - 180).isel(time=[2, 3], lat=slice(None, None, -1))
    turned.to_netcdf(tmp_path / "b.nc", encoding=HOURS)
    epoch = {"time": {"units": "hours since 2000-01-01"}}
    weather().isel(time=[4, 5]).to_netcdf(tmp_path / "c.nc", encoding=epoch)
    data = open_data(tmp_path)
    assert_pattern(data["msl"])
    np.testing.assert_array_equal(data["time"], weather()["time"])


def test_files_with_text_and_bounds_along_time(tmp_path):
    data = weather().rename(time="valid_time").assign_coords(expver=("valid_time", ["0001"] * 6))
    data["bounds"] = (("valid_time", "nv"), np.zeros((6, 2)))
    for index in range(2):
        part = data.isel(valid_time=slice(3 * index, 3 * index + 3))
        part.to_netcdf(tmp_path / f"{index}.nc", encoding={"valid_time": HOURS["time"]})
    opened = open_data(tmp_path)
    assert list(opened) == ["msl"]
    assert_pattern(opened["msl"])


def test_one_file_for_each_time_and_level(tmp_path):
    data = layered(weather(2), "level", [500, 850])
    for step, level in np.ndindex(2, 2):
        data.isel(time=step, level=level).to_netcdf(tmp_path / f"{step}{level}.nc")
    assert_pattern(open_data(tmp_path, level=850)["msl"], range(2), offset=1000)


def test_a_time_that_one_variable_lacks_is_missing_in_it():
    data = open_data([weather(), weather().rename(msl="t").drop_isel(time=2)])
    assert np.flatnonzero(data["t"].isnull().any(["lat", "lon"])).tolist() == [2]
    assert_pattern(data["msl"])


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (weather().assign(msl=lambda d: d.msl.copy(data=d.msl.values + 1)), "occurs twice"),
        (weather(lon=LON + 5), "different grids"),
        (weather(calendar="noleap"), "different calendars"),
    ],
)
def test_files_that_disagree_are_named(tmp_path, other, cause):
    weather().to_netcdf(tmp_path / "a.nc")
    other.to_netcdf(tmp_path / "b.nc")
    with pytest.raises(InputError, match=rf"{cause}.*data\.path") as error:
        open_data(tmp_path)
    assert "a.nc" in str(error.value)
    assert "b.nc" in str(error.value)


def test_files_take_the_units_of_the_first():
    early, late = weather().isel(time=slice(3)), weather().isel(time=slice(3, 6))
    field = open_data([early, late.assign(msl=(late.msl / 100).assign_attrs(units="mb"))])["msl"]
    assert field.attrs["units"] == "Pa"
    assert_pattern(field)
    with pytest.raises(InputError, match=r"dataset 2.*'K'.*'Pa'.*dataset 1"):
        open_data([early, late.assign(msl=late.msl.assign_attrs(units="K"))])
