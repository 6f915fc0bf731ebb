import netCDF4
import numpy as np
import pytest
import xarray as xr

from learn_lu.geometry.axis import Axis
from learn_lu.geometry.grid import Grid
from learn_lu.reading.coverage import Coverage
from learn_lu.reading.filling import fill_gaps
from learn_lu.reading.opening import open_data

ISLAND = np.zeros((12, 12), bool)
ISLAND[3:6, 4:8] = True


def swell(steps=24):
    t, y, x = np.ix_(np.arange(steps), np.arange(12), np.arange(12))
    values = np.sin(np.pi * x / 6 + 0.7 * t) + 0.5 * np.cos(np.pi * y / 6 - 0.3 * t + 0.1)
    return xr.DataArray(values, dims=("time", "y", "x"), name="q")


@pytest.mark.parametrize(
    ("kind", "attrs"),
    [
        ("f4", {"missing_value": np.float32(-999)}),
        ("i2", {"scale_factor": 0.1, "add_offset": 1000.0}),
        ("u2", {"scale_factor": 0.1, "missing_value": np.uint16(0)}),
        ("i4", {}),
    ],
)
def test_a_step_that_was_never_written(tmp_path, kind, attrs):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = [file.createDimension(name, 2).name for name in ("time", "y", "x")]
        field = file.createVariable("p", kind, dims)
        field.setncatts(attrs)
        field[0] = 1013
    values = open_data(tmp_path / "a.nc", infer_missing=False)["p"].values
    np.testing.assert_allclose(values[:, 0, 0], [1013, np.nan])


@pytest.mark.parametrize("declared", [-99.9, "-99.9"])
def test_a_missing_value_of_another_type_than_the_field(declared):
    field = swell().where(~ISLAND, -99.9).astype("f4").assign_attrs(missing_value=declared)
    assert (open_data(field, infer_missing=False)["q"].isnull() == ISLAND).all()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("sentinel", [0, -999, -9999.9, 99999, -32768, 1e20, -1e34, np.inf])
def test_a_sentinel_is_missing_before_cells_are_averaged(sentinel, lazy, caplog):
    field = (290 + swell(2)).astype("f4")
    stored = field.where(~ISLAND, sentinel)
    found = open_data(stored.chunk(x=5) if lazy else stored, coarsen=2).compute()
    xr.testing.assert_identical(found, open_data(field.where(~ISLAND), coarsen=2))
    assert "taken to mean missing" in caplog.text
    assert not open_data(stored, infer_missing=False)["q"].isnull().any()


@pytest.mark.parametrize(
    "field",
    [swell().clip(min=0), 5 * (swell() > 0), (990 + 9 * swell()).clip(max=999), 0 * swell()],
    ids=["rain", "top hat", "999 hPa", "calm"],
)
def test_values_that_are_meant_stay(field):
    opened = open_data(field)["q"]
    np.testing.assert_array_equal(opened, field)
    coverage = Coverage.of(opened, ("y", "x"))
    assert coverage.usable.all()
    assert not coverage.land.any()


def test_land_is_what_is_never_observed():
    field = swell().where(~ISLAND)
    field[2, 0, :5] = field[7] = field[9, 1:] = np.nan
    field[11] = 0
    coverage = Coverage.of(field, ("y", "x"))
    np.testing.assert_array_equal(coverage.land, ISLAND)
    assert np.flatnonzero(~coverage.usable).tolist() == [7, 9, 11]
    assert coverage.gaps[:4].tolist() == [0, 0, 5, 0]


def test_still_water_is_land_but_a_desert_is_not():
    currents = Coverage.of(swell().where(~ISLAND, 0), ("y", "x"))
    np.testing.assert_array_equal(currents.land, ISLAND)
    assert currents.constant == 0
    assert not Coverage.of(swell().clip(min=0).where(~ISLAND, 0), ("y", "x")).land.any()


def test_scattered_gaps_are_filled_closely_and_land_has_no_say():
    grid, whole = Grid([Axis(12, 1.0)] * 2, ~ISLAND), swell().values
    gaps = (np.random.default_rng(0).random(whole.shape) < 0.05) & ~ISLAND
    filled = fill_gaps(np.where(gaps, np.nan, np.where(ISLAND, 1e6, whole)), grid)
    np.testing.assert_array_equal(filled[~gaps & ~ISLAND], whole[~gaps & ~ISLAND])
    assert np.abs(filled - whole)[gaps].mean() < 0.05 * whole.std()
