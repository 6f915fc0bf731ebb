from dataclasses import replace

import pytest
import torch

from learn_lu.ensemble.forecasts import forecast
from learn_lu.ensemble.perturbations import Additive, Sppt, Transport
from learn_lu.ensemble.time_loop import Forecaster, Members, perturb_settled
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.sphere import Sphere
from learn_lu.models.initial_states import jets
from learn_lu.models.persistence import Persistence
from learn_lu.models.thermal_shallow_water import ThermalShallowWater
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.noise import Noise
from tests.noise.rich import rich_noise

GRID, CPU = Grid.box((12, 12)), torch.device("cpu")
MODEL = ThermalShallowWater(step=0.05)
STARTS = torch.stack([jets(GRID).roll(shift, 1) for shift in range(3)])


def members_of(forecaster, starts, leads=(2,), size=2):
    start, draws = Members.repeat(STARTS[starts], size), GaussianDraws.seeded(0, starts, size, CPU)
    return forecast(forecaster, start, draws, leads)


def test_members_do_not_depend_on_the_starts_beside_them():
    forecaster = Forecaster(MODEL, GRID, 0.1, Transport(rich_noise(GRID), MODEL))
    together = members_of(forecaster, [0, 1, 2]).states
    apart = torch.cat([members_of(forecaster, starts).states for starts in ([0], [1, 2])])
    torch.testing.assert_close(apart, together, rtol=0, atol=1e-13)
    assert together.std(2).mean() > 1e-3


def uniform_noise(components, size):
    e = torch.full((1, components, *GRID.shape), size, dtype=torch.float64)
    return Noise(GRID, 0 * e[0], e, e.new_zeros(1), 0.1, is_displacement=False)


def test_the_audit_tells_transport_from_additive_noise():
    def drift(perturbation):
        return members_of(
            Forecaster(MODEL, GRID, 0.1, perturbation, audit=True), [0]
        ).invariant_change

    assert drift(Transport(rich_noise(GRID), MODEL)).max() < 1e-14
    assert drift(Additive(uniform_noise(4, 0.01), MODEL)).min() > 1e-4


def test_sppt_scales_the_tendency_and_never_reverses_it():
    plain = Forecaster(MODEL, GRID, 0.1)
    start = STARTS[:1].clone()
    start[0, 0, 5, 5] *= 1.2  # The tendency around a spike is large enough to be clipped.
    change = plain.advance(start) - start
    noisy = replace(plain, perturbation=Sppt(uniform_noise(1, 0.3), MODEL))
    draws = GaussianDraws.seeded(0, [0], 40, CPU)
    changes = forecast(noisy, Members.repeat(start, 40), draws, [1]).states[0, 0] - start
    limit = 3 * change.square().mean((2, 3), keepdim=True).sqrt()
    assert (change.abs() > limit).any()
    clipped = change.clamp(-limit, limit)
    factors = 1 + ((changes - change) * clipped).sum((1, 2, 3)) / clipped.square().sum()
    torch.testing.assert_close(changes, change + (factors.view(-1, 1, 1, 1) - 1) * clipped)
    assert [factors.min(), factors.median(), factors.max()] == [
        pytest.approx(0),
        pytest.approx(1, abs=0.4),
        pytest.approx(2),
    ]


@pytest.mark.parametrize(
    ("grid", "model"),
    [
        (GRID, MODEL),
        (Sphere.whole(9, 12), Persistence({"h": "density", "f": "scalar", ("u", "v"): "vector"})),
    ],
    ids=["plane", "sphere"],
)
def test_a_step_makes_every_tensor_on_its_device_and_reads_no_value(grid, model):
    # A meta tensor has no values, so whatever would wait for a GPU raises here.
    state = torch.empty(2, 4, *grid.shape, device="meta")
    transport = Transport(rich_noise(grid).like(state), model)
    forecaster = Forecaster(model, grid, 0.1, transport, audit=True)
    members, draws = (
        Members(state, clock=state.new_empty(2)),
        GaussianDraws.seeded(0, [0], 2, state.device),
    )
    members = forecaster.step(
        replace(members, memory=state.new_empty(2, transport.noise.size)), draws
    )
    *tensors, maps = vars(members).values()
    assert all(tensor.is_meta for tensor in (*tensors, *maps) if tensor is not None)
    assert (members.state.shape, members.state.dtype) == (state.shape, state.dtype)


@pytest.mark.parametrize("loop", [True, False], ids=["run", "one map"])
def test_the_replay_for_a_gpu_gives_the_members_of_the_cpu(loop, monkeypatch):
    model = Persistence({("h", "theta", "u", "v"): "scalar"})

    def work():
        transport = Transport(rich_noise(GRID, cells=0.6), model)
        if loop:
            return members_of(
                Forecaster(model, GRID, 0.1, transport), [0], [1, 4]
            ).states, transport
        draws = GaussianDraws.seeded(0, [0], 3, CPU)
        return perturb_settled(transport, Members(STARTS), draws, 0.1).state, transport

    expected, on_cpu = work()
    for module in ("geometry.maps", "geometry.folds", "geometry.pullback", "ensemble.time_loop"):
        monkeypatch.setattr(f"learn_lu.{module}.can_peek", lambda tensor: False)
    actual, deferred = work()
    assert deferred.folds.planned > 1
    assert (deferred.folds.split, deferred.folds.maps) == (on_cpu.folds.split, on_cpu.folds.maps)
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-11)
