"""The last error and the model's own change reach the noise, by every way in."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr

import learn_lu as lu
from tests.api import worlds
from tests.api.test_steps import waves
from tests.api.worlds import PERIODIC
from tests.pipeline.runs import learn, load

GRID, Q = worlds.plane(6, 8), {"q": "scalar"}
NOISE = lu.make_noise(GRID, interval=21600, **PERIODIC)


def field(seed, **batch):
    """With y descending, so that it must be reordered on the way in and out."""
    data = worlds.fields(GRID, seed, **batch)[["u"]].rename(u="q")
    return data.isel(y=slice(None, None, -1))


@pytest.fixture
def _echo(monkeypatch):
    """A noise that adds half of the last error, and a quarter of the model's change."""

    def perturb(perturbation, members, before, draws, dt, **options):
        known = 0 if members.last_error is None else members.last_error
        change = known / 2 + (members.state - before) / 4
        return replace(members, state=members.state + change, last_error=change)

    monkeypatch.setattr("learn_lu.ensemble.time_loop.perturb", perturb)


def assert_close(actual, expected):
    np.testing.assert_allclose(*xr.broadcast(actual["q"], expected["q"]), atol=1e-6)


@pytest.mark.usefixtures("_echo")
def test_a_test_start_knows_the_pair_that_ended_there_unless_a_gap_did():
    data = waves(40).drop_isel(time=35)
    pairs = lu.make_pairs(data, daily_cycle=False, **PERIODIC)
    result = lu.evaluate(pairs, NOISE, members=2, leads=1, starts="all", baselines=[])
    members = result.ensembles["transport"].isel(lead=0, drop=True).rename(start="time")
    initial = data.sel(time=members["time"])
    errors = data.diff("time").sel(time=members["time"])
    # No pair ends at the first start of the period, or at the first after the gap.
    unknown = members["time"].isin(data["time"][[31, 35]])
    assert unknown.sum() == 2 < unknown.size
    assert_close(members, initial + errors.where(~unknown, 0) / 2)


@pytest.mark.usefixtures("_echo")
def test_a_saved_noise_takes_it_from_the_state_before_in_the_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = waves().isel(time=[0, 1, 3])
    data.to_netcdf("new.nc")
    NOISE.save("noise.nc")
    learn("experiment=apply data.path=new.nc ensemble.members=2 ensemble.leads=1 output=out")
    members = load("out/ensemble.zarr").isel(lead=0, drop=True).rename(start="time")
    errors = (data - data.shift(time=1)).where(data["time"] == data["time"][1], 0)
    assert_close(members, data + errors / 2)


@pytest.mark.usefixtures("_echo")
def test_run_ensemble_gives_each_start_its_own():
    initial, error = field(0, time=2), field(1, time=2)
    options = {"members": 2, "leads": 2}
    result = lu.run_ensemble("persistence", initial, NOISE, last_error=error.sortby("y"), **options)
    later = result.sel(lead=2).rename(start="time").drop_vars("time")
    assert_close(later, initial + error * (1 / 2 + 1 / 4))
    with pytest.raises(lu.InputError, match="`last_error` varies over"):
        lu.run_ensemble("persistence", field(0), NOISE, last_error=error)


@pytest.mark.usefixtures("_echo")
def test_inflate_takes_it_and_carries_the_last_perturbation_on():
    members, before, error = field(0, member=3), field(1, member=3), field(2)
    first = lu.inflate(members, NOISE, tensors=Q, last_error=error, before=before, memory=True)
    change = error / 2 + (members - before) / 4
    assert_close(first, members + change)
    assert_close(lu.inflate(first, NOISE, tensors=Q, memory=True), first + change / 2)
    assert_close(lu.inflate(first, NOISE, tensors=Q), first)
    assert list(lu.run_ensemble("persistence", first, None, leads=1)) == ["q"]


@pytest.mark.usefixtures("_echo")
def test_the_module_remembers_the_last_perturbation_across_a_restart():
    noise = NOISE.isel(y=slice(None, None, -1))
    state, before, error = torch.randn(3, 2, 1, 6, 8, generator=torch.Generator().manual_seed(0))
    first, second = (lu.LocationPerturbation(noise, tensors=Q) for _ in range(2))
    change = error[0] / 2 + (state - before) / 4
    torch.testing.assert_close(first(state, last_error=error[0], before=before), state + change)
    second.load_state_dict(first.state_dict())
    torch.testing.assert_close(second(state), state + change / 2)
    second.reset()
    torch.testing.assert_close(second(state), state)
    with pytest.raises(lu.InputError, match="Expected `before`"):
        first(state, before=before[..., :1])


def test_a_restored_module_goes_on_bit_for_bit_and_an_old_state_dict_starts_afresh():
    noise = lu.spectral_noise(GRID, amplitude=0.05, modes=3, correlation_time=5, **PERIODIC)
    first, second, fresh = (
        torch.nn.ModuleDict({"noise": lu.LocationPerturbation(noise, tensors=Q)}) for _ in range(3)
    )
    state = first["noise"](torch.tensor(worlds.fields(GRID, member=4)["u"].values[:, None]))

    def step(model):
        return model["noise"](state, generator=torch.Generator().manual_seed(1))

    second.load_state_dict(first.state_dict())
    expected = step(first)
    assert torch.equal(step(second), expected)
    second.load_state_dict({key: first.state_dict()[key] for key in ("noise.a", "noise.e")})
    afresh = step(second)
    assert torch.equal(afresh, step(fresh))
    assert not torch.equal(afresh, expected)
