"""A user's torch code: their model in our loop, and our perturbation in theirs."""

import copy
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

import learn_lu as lu
from tests.api import worlds
from tests.api.worlds import PERIODIC, TENSORS

GRID = worlds.plane(8, 10)
NOISE = lu.spectral_noise(GRID, amplitude=0.05, modes=2, correlation_time=2, **PERIODIC)
STATE = torch.tensor(worlds.fields(GRID, member=3).to_dataarray().values).transpose(0, 1)


def seeded():
    return torch.Generator().manual_seed(0)


class Halving(lu.Model):
    def __init__(self):
        super().__init__()
        self.tensors = {"h": "density"}
        self.layer = torch.nn.Conv2d(1, 1, 1, bias=False)
        torch.nn.init.constant_(self.layer.weight, 0.5)

    def forward(self, state, grid, dt):
        return self.layer(state)


def halve(state, grid, dt):
    return state * torch.full((1,), 0.5, dtype=torch.float64)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_model_of_either_precision_runs_and_is_left_alone(dtype):
    start, module = worlds.fields(GRID).astype(dtype), Halving()
    for model in (module, halve):
        result = lu.run_ensemble(model, start, NOISE, tensors={"h": "density"}, leads=2, seed=0)
        kept = result["h"].sum(("y", "x")) / start["h"].sum()
        np.testing.assert_allclose(kept * 2 ** result["lead"], 1, rtol=1e-6)
    assert module.layer.weight.dtype == torch.float32


def test_a_forecast_does_not_depend_on_the_starts_beside_it():
    starts = worlds.fields(GRID, time=2)
    # Its faster waves would shorten the model's automatic step for the other start too.
    starts["theta"] = starts["theta"] * xr.DataArray([1, 9], dims="time")
    options = {"members": 2, "leads": 1, "interval": 0.2, "seed": 0}
    both, alone = (
        lu.run_ensemble("thermal_shallow_water", starts.head(time=n), NOISE, **options)
        for n in (2, 1)
    )
    xr.testing.assert_equal(both.head(start=1), alone)


@pytest.mark.parametrize("scheme", ["finite", "ito"])
def test_gradients_reach_the_fields_the_drift_and_the_modes(scheme):
    module = lu.LocationPerturbation(NOISE, tensors=TENSORS, scheme=scheme)

    def perturbed(state, a, e):
        module.reset()
        options = {"generator": seeded()}
        return torch.func.functional_call(module, {"a": a, "e": e}, (state, 0.5), options)

    inputs = [x.detach().clone().requires_grad_() for x in (STATE[:1], module.a + 0.02, module.e)]
    assert torch.autograd.gradcheck(perturbed, inputs, fast_mode=True)
    assert all(g.any() for g in torch.autograd.grad(perturbed(*inputs).square().sum(), inputs))


def test_the_module_keeps_the_callers_order_and_land():
    data = worlds.with_island(worlds.fields(worlds.globe()))
    data = data.roll(lon=5, roll_coords=True).astype("float32")
    drift = worlds.maps(worlds.globe()).roll(lon=5, roll_coords=True)
    noise = lu.make_noise(data, a=drift.to_dataarray("component"))
    moved = lu.LocationPerturbation(noise, tensors=TENSORS)(
        torch.tensor(data.to_dataarray().values)
    )
    expected = lu.pullback(data, drift, tensors=TENSORS).to_dataarray()
    np.testing.assert_allclose(moved, expected, atol=1e-5)


def test_the_module_remembers_until_it_is_reset():
    module = lu.LocationPerturbation(NOISE, tensors=TENSORS)
    first = module(STATE, generator=seeded())
    assert not torch.equal(copy.deepcopy(module)(STATE, generator=seeded()), first)
    with pytest.raises(lu.InputError, match="remembers 3 members"):
        module(STATE[:2])
    module.reset()
    assert torch.equal(module(STATE, generator=seeded()), first)


def test_white_noise_takes_any_batch_and_bad_states_are_named():
    module = lu.LocationPerturbation(lu.make_noise(GRID, e=[[0.1, 0]]), tensors=TENSORS)
    assert [module(state).shape for state in (STATE, STATE[0])] == [STATE.shape, STATE.shape[1:]]
    with pytest.raises(lu.InputError, match=r"ending in \(4, 8, 10\)"):
        module(STATE[:, :2])
    with pytest.raises(lu.InputError, match="NaN or infinite"):
        module(STATE * torch.nan)


def test_the_documented_model_runs_as_a_script_and_by_its_name(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "own-model.md").read_text()
    example = page[page.index("# heat.py") :].split("```")[0]
    assert len(example.splitlines()) < 30
    (tmp_path / "heat.py").write_text(example)
    monkeypatch.syspath_prepend(tmp_path)
    made = runpy.run_path(tmp_path / "heat.py", run_name="__main__")
    initial, ensemble = made["initial"], made["ensemble"]
    by_name = lu.run_ensemble("heat:Heat", initial, made["noise"], members=8, leads=5, seed=0)
    xr.testing.assert_identical(by_name, ensemble)
    # Incompressible noise only rearranges the field, so the model alone sets its decay.
    assert worlds.rms(ensemble.sel(lead=5)) / worlds.rms(initial) == pytest.approx(
        0.98**5, abs=0.01
    )
    assert worlds.rms(ensemble.sel(lead=5).std("member")) > 0.02
