"""The same data in another layout give the same physical result, or a refusal that says why."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import learn_lu as lu

HOUR = np.timedelta64(3600, "s")
SCALAR = {"tensors": {"t": "scalar"}, "periodic": ("x", "y")}
CELL = 5000.0


def record(steps=12):
    """Waves of temperature that go east by a fifth of a cell every six hours."""
    i = np.arange(10.0)
    x = np.pi / 5 * (i - 0.2 * np.arange(steps)[:, None, None])
    y = np.pi / 5 * i[:, None]
    field = (("time", "y", "x"), 285 + np.sin(x + y) + np.cos(x - y), {"units": "K"})
    coords = {dim: (dim, CELL * i, {"units": "m"}) for dim in "yx"}
    time = pd.date_range("2021-03-01", periods=steps, freq="6h")
    return xr.Dataset({"t": field}, coords | {"time": time})


TRUTH = record()


def archive(convention):
    """Forecasts at 6 and 12 h from six starts, which are too warm by a degree an interval."""
    starts, hours = TRUTH.time.values[:6], np.array([6, 12])
    values = np.stack([TRUTH.t.values[k : 6 + k] + k for k in (1, 2)], 1)
    valid = starts[:, None] + hours * HOUR
    start, lead, coords = {
        "WeatherBench 2": ("time", "prediction_timedelta", {"prediction_timedelta": hours * HOUR}),
        "cfgrib": ("time", "step", {"step": hours * HOUR, "valid_time": (("time", "step"), valid)}),
        "earth2studio": (
            "time",
            "lead_time",
            {"lead_time": ("lead_time", hours, {"units": "hour"})},
        ),
        "in days": ("init_time", "fhr", {"fhr": ("fhr", hours / 24, {"units": "Days"})}),
        "ours": ("start", "lead", {"lead": [1, 2]}),
    }[convention]
    field = ((start, lead, "y", "x"), values, TRUTH.t.attrs)
    coords |= {start: starts, "y": TRUTH.y.variable, "x": TRUTH.x.variable}
    return xr.Dataset({"t": field}, coords, {"interval": 21600}), lead


def in_celsius(data):
    return data.assign(t=(data.t - 273.15).assign_attrs(units="degrees_C"))


def in_kilometres(data):
    return data.assign_coords({d: (d, data[d].values / 1e3, {"units": "km"}) for d in "xy"})


def with_counted_days(data):
    days = (data.time.values - np.datetime64("2021-01-01")) / (24 * HOUR)
    return data.assign_coords(time=("time", days, {"units": "days since 2021-01-01"}))


def packed(data):
    """As it comes back from a file."""
    encoding = {"dtype": "i2", "scale_factor": 1e-4, "add_offset": float(data.t.mean())}
    image = data.to_netcdf(engine="netcdf4", encoding={"t": encoding | {"_FillValue": -32767}})
    return xr.load_dataset(image, engine="netcdf4", decode_times=data.time.dtype.kind == "M")


CHANGES = (
    in_celsius,
    in_kilometres,
    with_counted_days,
    packed,
    lambda data: data.isel(y=slice(None, None, -1), time=slice(None, None, -1)),
    lambda data: data.transpose("x", ..., "y"),
    lambda data: data.rename(time="valid_time").expand_dims(number=[0]),
)
CONVENTIONS = ["WeatherBench 2", "cfgrib", "earth2studio", "in days", "ours"]


@st.composite
def truths(draw):
    data = TRUTH
    for change in CHANGES:
        data = change(data) if draw(st.booleans()) else data
    return data


@given(truth=truths(), convention=st.sampled_from(CONVENTIONS))
def test_scores(truth, convention):
    forecasts, lead = archive(convention)
    bias = lu.score(forecasts.expand_dims(number=2), truth).t.sel(metric=["bias", "rmse"])
    assert bias.dims == ("metric", lead)
    np.testing.assert_allclose(bias, [[1, 2], [1, 2]], atol=1e-4)


@settings(max_examples=6, phases=[Phase.generate])
@given(truth=truths(), convention=st.sampled_from(CONVENTIONS))
def test_maps(truth, convention):
    forecasts, lead = archive(convention)
    # Persistence, which is behind by a fifth of a cell an interval.
    forecasts = forecasts.copy(data={"t": TRUTH.t.values[:6, None].repeat(2, 1)})
    maps = lu.estimate_maps(forecasts, truth, smoothness=0.01, **SCALAR)
    behind = maps.dx.mean([dim for dim in maps.dx.dims if dim != lead]) / CELL
    np.testing.assert_allclose(behind, [-0.2, -0.4], rtol=0.03)


@settings(max_examples=6)
@given(truth=truths(), convention=st.sampled_from(CONVENTIONS))
def test_pairs_from_an_archive(truth, convention):
    forecasts, _ = archive(convention)
    start = forecasts.t.dims[0]
    later = forecasts.copy(
        data={"t": np.stack([record(14).t[6 + k : 12 + k] + k for k in (1, 2)], 1)}
    )
    later = later.drop_vars("valid_time", errors="ignore")
    later[start] = later[start] + 36 * HOUR
    pairs = lu.make_pairs(
        truth, forecasts=[forecasts, later], test=0.2, validation=0.3, progress=False
    )
    error = pairs.t.sel(role="forecast") - pairs.t.sel(role="truth")
    np.testing.assert_allclose(error, 1, atol=2e-4)


def test_forecasts_and_truth_need_not_have_the_same_levels():
    def layered(data, levels, units, name):
        offset = xr.DataArray(np.array(levels) / (100 if units == "Pa" else 1), dims=name)
        return (data + offset).assign_coords({name: (name, levels, {"units": units})})

    forecasts = layered(TRUTH, [500, 700, 850], "hPa", "level")
    truth = layered(TRUTH, [85000, 50000, 20000], "Pa", "plev")
    for ours, theirs in (
        (forecasts, truth),
        (forecasts, truth.isel(plev=0)),
        (forecasts.isel(level=0), truth),
    ):
        assert lu.score(ours, theirs).t.sel(metric="rmse") == 0
    with pytest.raises(lu.InputError, match=r"level 700.*plev 85000"):
        lu.score(forecasts.isel(level=1), truth.isel(plev=0))
    with pytest.raises(lu.InputError, match=r"level 700.*plev 85000"):
        lu.make_pairs(
            truth.isel(plev=0),
            forecasts=archive("cfgrib")[0].assign_coords(level=forecasts.level[1]),
        )


def test_one_member_and_level_serve_an_ensemble_archive_and_plain_analyses():
    members = xr.DataArray([0.0, 3.0], {"number": [1, 2]})
    forecasts = (TRUTH + members).expand_dims(step=[6 * HOUR], plev=[85000, 50000])
    forecasts["plev"].attrs["units"] = "Pa"
    truth = TRUTH.assign_coords(number=0, level=((), 850, {"units": "hPa"}))
    pairs = lu.make_pairs(
        truth, forecasts=forecasts, member=2, level=850, validation=0.3, progress=False
    )
    np.testing.assert_allclose(
        pairs.t.sel(role="forecast") - pairs.t.sel(role="initial"), 3, atol=1e-4
    )


@pytest.mark.parametrize(
    ("forecasts", "truth", "cause"),
    [
        (TRUTH, TRUTH.assign(t=TRUTH.t.assign_attrs(units="Pa")), "'Pa'.*'K'"),
        (TRUTH.expand_dims(step=[1, 2]), TRUTH, "'step'.*no unit of time"),
        (archive("cfgrib")[0].isel(time=0, step=1), TRUTH.isel(time=0), "of the times"),
    ],
    ids=["units", "leads with no unit", "the truth at the start"],
)
def test_what_cannot_be_matched_is_refused(forecasts, truth, cause):
    with pytest.raises(lu.InputError, match=cause):
        lu.score(forecasts, truth)
    with pytest.raises(lu.InputError, match=cause):
        lu.estimate_maps(forecasts, truth, **SCALAR)


def test_a_dataset_that_xarray_has_not_decoded():
    counts = ((TRUTH.t - 285) * 1000).round().astype("i2").drop_vars("time")
    raw = xr.Dataset({"t": counts.assign_attrs(scale_factor=1e-3, add_offset=285.0)})
    raw["Times"] = ("time", np.array(TRUTH.time.dt.strftime("%Y-%m-%d_%H:%M:%S"), "S19"))
    assert lu.score(raw.isel(time=[7, 2]), TRUTH).t.sel(metric="rmse") < 1e-3


def test_a_forecast_starts_an_ensemble_at_its_valid_time():
    state = archive("cfgrib")[0].isel(time=0, step=1)
    ensemble = lu.run_ensemble("persistence", state, None, members=1, leads=1)
    assert ensemble.start == TRUTH.time[2]
    assert not {"time", "step", "valid_time"} & set(ensemble.coords)


def test_maps_of_forecasts_are_fitted_over_their_lead():
    shift = xr.ones_like(TRUTH.t) * (1 + 0.1 * np.sin(np.arange(12)))[:, None, None]
    maps = xr.Dataset(
        {"dx": shift.assign_attrs(units="km"), "dy": 0 * shift.drop_attrs(deep=False)}
    )
    noise = lu.fit_noise(
        maps.assign_coords(step=12 * HOUR), modes=1, memory=False, periodic=("x", "y")
    )
    np.testing.assert_allclose(noise.a[0], 1e3 * float(shift.mean()) / 43200, rtol=1e-5)


@pytest.mark.parametrize("time", ["s", "hours"])
def test_advection_in_km_and_hours(time):
    state = in_kilometres(TRUTH.isel(time=0)).assign_coords(time=((), 0.0, {"units": time}))
    wind = xr.full_like(state.t, CELL / 36).assign_attrs(units="cm/s")
    tensors = dict.fromkeys("tuv", "scalar")
    options = {"members": 1, "leads": 1, "interval": HOUR, "periodic": ("x", "y")}
    moved = lu.run_ensemble(
        "advection", state.assign(u=wind, v=0 * wind), None, tensors=tensors, **options
    )
    np.testing.assert_allclose(moved.t[0, 0], np.roll(state.t, 1, 1), atol=1e-6)
    assert moved.interval == (1 if time == "hours" else 3600)


def test_a_bound_at_zero_kelvin_is_not_taken_for_one_at_freezing():
    noise = lu.make_noise(TRUTH).assign_attrs(field_units='{"t": "K"}', non_negative='["t"]')
    with pytest.raises(lu.InputError, match=r"'K'.*'degrees_C'"):
        lu.inflate(in_celsius(TRUTH.isel(time=0)).expand_dims(member=2), noise, **SCALAR)


def test_a_noise_in_metres_refuses_axes_in_kilometres():
    state = TRUTH.isel(time=0).expand_dims(member=2)
    relabelled = state.assign_coords({d: state[d].assign_attrs(units="km") for d in "xy"})
    with pytest.raises(lu.InputError, match=r"'m'.*'km'"):
        lu.inflate(relabelled, lu.make_noise(TRUTH), **SCALAR)
