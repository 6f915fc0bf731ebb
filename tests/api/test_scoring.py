import numpy as np
import pytest
import scoringrules
import xarray as xr

import learn_lu as lu
from tests.api import worlds

RANDOM = np.random.default_rng(0)
DATES = xr.date_range("2026-01-01", periods=6, freq="6h")


def noise_on(grid, **batch):
    sizes = batch | dict(grid.sizes)
    return grid.assign(f=(tuple(sizes), RANDOM.normal(size=tuple(sizes.values()))))


def test_scores_are_area_weighted_and_take_roots_last():
    grid = worlds.globe(30)
    truth = noise_on(grid, time=3) * xr.DataArray([1, 2, 5], dims="time")
    truth = truth.where(RANDOM.random(truth["f"].shape[1:]) + 0 * truth["f"] > 0.2)
    ensemble = noise_on(grid, time=3, member=5) * (2 + np.sin(np.radians(grid["lat"])))
    north, south = (np.sin(np.radians((grid["lat"] + half).clip(-90, 90))) for half in (15, -15))

    def mean(values):
        return float(values.where(truth["f"].notnull()).weighted(north - south).mean())

    members = ensemble["f"].transpose(..., "member").values
    crps = scoringrules.crps_ensemble(truth["f"].values, members, estimator="fair", backend="numpy")
    error = ensemble["f"].mean("member") - truth["f"]
    rmse, spread = np.sqrt([mean(error**2), mean(ensemble["f"].var("member", ddof=1))])
    expected = {
        "crps": mean(truth["f"].copy(data=crps)),
        "rmse": rmse,
        "spread": spread,
        "spread_skill": np.sqrt(6 / 5) * spread / rmse,
        "bias": mean(error),
    }
    stored = truth.rename(lat="latitude").assign_coords(lon=(grid["lon"] + 180) % 360 - 180)
    scores = lu.score(ensemble, stored.sortby(["latitude", "lon"]).transpose())["f"]
    np.testing.assert_allclose(scores.sel(metric=list(expected)), list(expected.values()), 1e-12)


@pytest.fixture(scope="module")
def perfect():
    """A truth, and forecasts that are the truth at their valid times plus their lead."""
    truth = noise_on(worlds.plane(4, 5), time=6).assign_coords(time=DATES)
    later = [truth.shift(time=-lead, fill_value=99) + lead for lead in (1, 3)]
    ensemble = xr.concat(later, "lead").rename(time="start").assign_coords(lead=[1, 3])
    return ensemble.expand_dims(member=2).assign_attrs(interval=21_600.0), truth


def test_the_truth_is_looked_up_at_the_valid_time(perfect):
    ensemble, truth = perfect
    hours = ensemble.assign_coords(lead=np.array([6, 18], "timedelta64[h]"))
    holed = truth.drop_isel(time=2).where(lambda data: data["time"] != DATES[4])
    for pair in (perfect, (hours, truth), (ensemble, holed), (ensemble.isel(start=0), truth)):
        np.testing.assert_allclose(lu.score(*pair)["f"].sel(metric="rmse"), [1, 3])
    assert lu.score(ensemble.sel(lead=3), truth)["f"].sel(metric="bias") == pytest.approx(3)


def test_what_cannot_be_scored_is_named(perfect):
    ensemble, truth = perfect
    mistakes = {
        "none of the times at which lead 3": (ensemble, truth.head(time=3)),
        "count time differently": (ensemble, truth.convert_calendar("noleap")),
        "blown up": (ensemble.where(ensemble["lead"] == 1), truth),
        "NaN wherever": (ensemble, truth * np.nan),
        "variable in common": (ensemble, truth.rename(f="g")),
        "which entry": (ensemble.isel(start=0, drop=True), truth),
    }
    for message, pair in mistakes.items():
        with pytest.raises(lu.InputError, match=message):
            lu.score(*pair)


@pytest.mark.parametrize("calendar", ["standard", "360_day", None])
def test_a_continued_forecast_starts_when_its_state_is_valid(calendar):
    grid = worlds.plane(4, 5)
    time = 21_600 * np.arange(4)
    if calendar:
        time = xr.date_range("2026-01-30", periods=4, freq="6h", calendar=calendar)
    truth = noise_on(grid, time=4).assign_coords(time=time)
    noise = lu.make_noise(grid, interval=21_600)
    first = lu.run_ensemble("persistence", truth.isel(time=0), noise, members=2, leads=2)
    second = lu.run_ensemble("persistence", first.sel(lead=2), noise, leads=1)
    assert second["start"] == truth["time"][2]
    error = worlds.rms(truth.isel(time=3) - truth.isel(time=0))
    assert lu.score(second, truth)["f"].sel(metric="rmse", lead=1) == pytest.approx(error)
