"""The C++ steps of thermal shallow water against the plain ones."""

import pytest
import torch

from learn_lu.errors import InputError
from learn_lu.geometry.grid import Grid
from learn_lu.models.thermal_shallow_water import ThermalShallowWater

MODEL = ThermalShallowWater(kappa=0.2, pressure=8, relaxation=0.3, damping=0.1)


def rough_state(grid, members, dtype=torch.float64):
    noise = torch.randn(members, 4, *grid.shape, generator=torch.Generator().manual_seed(0))
    return (grid.broadcast(grid.table([1, 9, 0, 0])) + 0.1 * noise).to(dtype).requires_grad_()


def value_and_gradient(state, grid, dt):
    later = MODEL(state, grid, dt)
    return later, *torch.autograd.grad(later, state, state.detach().flip(1).cos())


@pytest.mark.parametrize(
    ("shape", "boundaries", "dtype", "dt"),
    [
        ((4, 4), "periodic", torch.float64, 0.4),
        ((7, 37), "periodic", torch.float64, 0.3),
        ((9, 16), ["periodic", "wall"], torch.float64, 0.2),
        ((6, 15), "wall", torch.float64, 0.2),
        ((5, 32), ["wall", "periodic"], torch.float32, 0.05),
    ],
)
def test_values_and_gradients(monkeypatch, shape, boundaries, dtype, dt):
    grid = Grid.box(shape, boundaries=boundaries)
    state = rough_state(grid, 3, dtype)
    actual = value_and_gradient(state, grid, dt)
    assert torch.equal(MODEL(state.detach(), grid, dt), actual[0])
    monkeypatch.setenv("LEARN_LU_BACKEND", "torch")
    tolerance = 200 * torch.finfo(dtype).eps
    torch.testing.assert_close(actual, value_and_gradient(state, grid, dt), atol=tolerance, rtol=0)


def test_second_derivatives():
    grid = Grid.box((4, 5), boundaries=["periodic", "wall"])
    state = rough_state(grid, 1)
    assert torch.autograd.gradgradcheck(lambda x: MODEL(x, grid, 0.05), state, fast_mode=True)


@pytest.mark.parametrize(("size", "members"), [(96, 1), (8, 5)], ids=["by rows", "by members"])
def test_threads_do_not_change_a_bit(size, members):
    grid, before, results = Grid.box((size, size)), torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(value_and_gradient(rough_state(grid, members), grid, 0.02))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_a_state_of_another_shape_is_refused():
    with pytest.raises(InputError, match=r"\(batch, 4, 8, 8\), got \(1, 3, 8, 8\)"):
        MODEL(torch.ones(1, 3, 8, 8), Grid.box((8, 8)), 0.1)
