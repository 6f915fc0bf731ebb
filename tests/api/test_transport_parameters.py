"""What a noise does to one state: its stated parameters, and the maps that it draws."""

import logging

import numpy as np
import pytest
import torch
import xarray as xr

import learn_lu as lu
from learn_lu.formats import noise_file
from learn_lu.formats.daily_cycle import encode_daily_cycle
from learn_lu.models.thermal_shallow_water import ThermalShallowWater
from learn_lu.reading.edges import Edges
from learn_lu.reading.layout import Layout
from tests.api import oceans, worlds
from tests.api.worlds import PERIODIC
from tests.embedding.hosts import INTERVAL, NAMES, TENSORS, noise_for, packed
from tests.geometry import curved
from tests.noise.rich import hybrid_noise

PLANE = worlds.fields(worlds.plane(10, 12))
WORLDS = {
    "coast": (worlds.with_island(PLANE), {"periodic": "x"}),
    "globe": (worlds.fields(worlds.globe(22.5).roll(lon=8, roll_coords=True)), {}),
}
EVENING = np.datetime64("2001-01-01T22")


def drawn_moments(members):
    d = members[["dx", "dy"]].to_dataarray("component").assign_coords(component=["x", "y"])
    departures = d - d.mean("member")
    products = departures * departures.rename(component="other_component")
    return d.mean("member") / INTERVAL, products.mean("member") / INTERVAL


@pytest.mark.parametrize(
    ("kind", "world"),
    [("eof", "globe"), ("flow", "coast"), ("hybrid", "coast"), ("hybrid", "globe")],
)
def test_they_are_the_mean_and_the_covariance_of_2000_drawn_maps(kind, world):
    fields, edges = WORLDS[world]
    noise, state = noise_for(fields, kind, **edges), fields.assign_coords(time=EVENING)
    known = {"last_error": 0.01 * fields, "before": 0.99 * fields}
    stated = lu.transport_parameters(noise, state, **known)
    members = lu.inflate(state.expand_dims(member=2000), noise, seed=1, parts=True, **known)
    mean, covariance = drawn_moments(members)
    variance = stated["variance"].where(stated["component"] == stated["other_component"])
    variance = variance.sum("other_component")
    # Each estimate has a sampling error of its own, and these are five deviations of the two.
    assert (abs(stated["a"] - mean) / np.sqrt(variance / INTERVAL)).max() < 5 / np.sqrt(2000)
    scale = np.sqrt(variance * variance.rename(component="other_component"))
    assert (abs(stated["variance"] - covariance) / scale).max() < 5 * np.sqrt(4 / 2000)
    assert np.array_equal(stated["a"].isnull().any("component"), fields["h"].isnull())


def test_those_of_plain_modes_are_the_file_s_own_on_a_turning_grid():
    fields = oceans.fields(*curved.tripolar(8, through_centres=True, repeated=3))[["t"]]
    noise = lu.make_noise(fields, a=[1.0, 2.0], e=[[2e3, 1e3], [0, 3e3]], interval=10)
    found = lu.transport_parameters(noise, fields, tensors={"t": "scalar"}, draws=1)
    e = noise["e"]
    expected = (e * e.rename(component="other_component")).sum("mode", skipna=False)
    np.testing.assert_allclose(found["a"], noise["a"], atol=1e-9)
    np.testing.assert_allclose(
        found["variance"], expected.transpose(*found["variance"].dims), atol=1e-3
    )
    assert (found["a"].units, found["variance"].units) == ("m s-1", "m2 s-1")


def test_each_state_and_each_level_gets_its_own():
    fields, edges = WORLDS["coast"]
    noise = noise_for(fields, "hybrid", **edges)
    states = xr.concat([fields, 1.5 * fields], xr.DataArray([3, 4], dims="member"))
    alone = lu.transport_parameters(noise, 1.5 * fields, draws=1)
    both = lu.transport_parameters(noise, states, draws=1)
    xr.testing.assert_allclose(both.sel(member=4, drop=True), alone)
    assert abs(both["a"].diff("member")).max() > 1e-3 * abs(both["a"]).max()
    layered = lu.transport_parameters(noise, states.rename(member="depth"), draws=1)
    np.testing.assert_allclose(layered["a"].sel(depth=4), alone["a"], atol=1e-12)


@pytest.mark.parametrize("intervals", [1, 2])
def test_a_member_is_the_pullback_by_its_map(intervals):
    fields = worlds.fields(worlds.plane(32, 32))
    members = fields.expand_dims(member=3)
    # Smooth modes, so that interpolating one map at the other's points loses little.
    sizes = {"amplitude": 0.05 / INTERVAL**0.5, "wavelengths": (3, 7), "modes": 3}
    noise = lu.spectral_noise(
        fields, interval=INTERVAL, correlation_time=INTERVAL, **sizes, **PERIODIC
    )
    found = lu.inflate(members, noise, tensors=TENSORS, dt=intervals * INTERVAL, seed=0, parts=True)
    again = lu.pullback(members, found[["dx", "dy"]], tensors=TENSORS, **PERIODIC)
    for name in NAMES:
        change = abs(found[name] - members[name]).max()
        assert abs(found[name] - again[name]).max() < (1e-10 if intervals == 1 else 0.005) * change


def test_maps_are_replaced_or_dropped_by_the_next_call_but_a_user_s_dx_never():
    noise, members = noise_for(PLANE, "hybrid", **PERIODIC), PLANE.expand_dims(member=2)
    first = lu.inflate(members, noise, seed=0, parts=True)
    xr.testing.assert_identical(first[NAMES], lu.inflate(members, noise, seed=0)[NAMES])
    assert not lu.inflate(first, noise, seed=1, parts=True)["dx"].equals(first["dx"])
    assert "dx" not in lu.inflate(first, noise, seed=1)
    assert lu.inflate(members.assign(dx=7.0), noise)["dx"] == 7
    with pytest.raises(lu.InputError, match=r"'dx'.*Rename"):
        lu.inflate(members.assign(dx=7.0), noise, parts=True)


def test_the_types_come_from_the_noise_unless_they_are_given():
    noise, members = noise_for(PLANE, "eof", **PERIODIC), PLANE.expand_dims(member=2)
    usual, told, other = (
        lu.inflate(members, noise, seed=0, tensors=t) for t in (None, TENSORS, {"h": "scalar"})
    )
    xr.testing.assert_identical(usual, told)
    assert not usual["h"].equals(other["h"])
    assert lu.LocationPerturbation(noise).names == NAMES
    with pytest.raises(lu.InputError, match="Say what kind of tensor"):
        lu.inflate(members, lu.make_noise(PLANE, **PERIODIC))


def test_a_model_s_invariants_come_from_the_noise_too_or_else_are_missed(caplog):
    layout, model = Layout.of(PLANE, Edges(**PERIODIC)), ThermalShallowWater()
    noise = hybrid_noise(layout.grid, model, layout.read(PLANE, NAMES, {}, float))
    stored = noise_file.encode(noise, layout, "1", inputs=NAMES).drop_vars("daily_drift")
    stored.attrs["tensors"] = '{"h": "density", "theta": "n_vector", "u": "scalar", "v": "scalar"}'
    members = PLANE.expand_dims(member=2)
    named = lu.inflate(members, stored.assign_attrs(model="thermal_shallow_water"), seed=0)
    xr.testing.assert_allclose(worlds.totals(named), worlds.totals(members), rtol=0, atol=1e-14)
    assert not caplog.text
    lu.inflate(members, stored.assign_attrs(model="os:getcwd"), seed=0)
    assert "invariants in theta, u, v" in caplog.text


def test_the_module_takes_the_daily_cycle_out_and_says_if_it_cannot(caplog):
    layout = Layout.of(PLANE, Edges(**PERIODIC))
    tide = torch.arange(4.0).double().view(4, 1, 1, 1) * layout.grid.coordinates[0].sin()
    noise = lu.make_noise(PLANE, a=[0.2, 0.0], **PERIODIC)
    noise = noise.assign(encode_daily_cycle(tide, ["u"], layout))
    module = lu.LocationPerturbation(noise, tensors={"u": "scalar"})
    torch.testing.assert_close(module(tide, time_of_day=21_600 * torch.arange(4)), tide)
    torch.testing.assert_close(module(tide[1], time_of_day=np.timedelta64(30, "h")), tide[1])
    assert not caplog.text
    with caplog.at_level(logging.WARNING):
        assert (module(tide) - tide).abs().max() > 0.1
        module(tide)
    assert caplog.text.count("Give `time_of_day`") == 1
    with pytest.raises(lu.InputError, match="broadcast"):
        module(tide, time_of_day=torch.zeros(3))


def test_the_module_adds_the_daily_drift_as_inflate_does():
    noise = noise_for(PLANE, "flow", **PERIODIC)
    noise = noise.assign(e=0 * noise["e"], tail_amplitude=0 * noise["tail_amplitude"])
    expected = lu.inflate(PLANE.expand_dims(member=1).assign_coords(time=EVENING), noise)
    found = lu.LocationPerturbation(noise)(torch.tensor(packed(PLANE)), time_of_day=22 * 3600)
    np.testing.assert_allclose(found, packed(expected)[0], rtol=0, atol=1e-12)
