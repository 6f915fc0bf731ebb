"""The C++ pullback of densities against the plain one."""

import pytest
import torch

from learn_lu.geometry import pullback
from learn_lu.geometry.folds import Folds
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.tensors import DENSITY, Schema
from learn_lu.kernels.compiler import find_compiler
from learn_lu.models.thermal_shallow_water import ThermalShallowWater
from tests.geometry import exact
from tests.geometry.test_fused import assert_same_with_gradients

pytestmark = pytest.mark.skipif(find_compiler() is None, reason="needs a C++ compiler")
GRIDS = pytest.mark.parametrize(
    ("shape", "boundaries", "dtype"),
    [
        ((4, 5), "periodic", torch.float64),
        ((9, 37), "wall", torch.float64),
        ((8, 16), ["wall", "periodic"], torch.float64),
        ((7, 31), ["periodic", "wall"], torch.float32),
    ],
)


def members(grid, dtype, *reaches):
    """Rough fields, and rough maps whose longest steps are `reaches` cells."""
    state = grid.broadcast(grid.table([1, 9, 0, 0])) + 0.1 * exact.randn(
        len(reaches), 4, *grid.shape
    )
    cells = (0.4 + 0.3 * exact.randn(len(reaches), 2, *grid.shape).tanh()) / 0.7
    cells[:, :, :, grid.shape[1] // 2 :] *= -0.3
    d = cells * grid.broadcast(grid.table(reaches)[:, None] * grid.table(grid.spacings))
    return state.to(dtype), d.to(dtype)


def assert_matches_plain(monkeypatch, move, state, d):
    actual = move(state, d)
    with monkeypatch.context() as patch:
        patch.setenv("LEARN_LU_BACKEND", "torch")
        expected = move(state, d)
    tolerance = 100 * torch.finfo(actual.dtype).eps
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance, equal_nan=True)
    assert_same_with_gradients(monkeypatch, move, state, d)


@GRIDS
def test_densities_near_and_blended(monkeypatch, shape, boundaries, dtype):
    grid = Grid.box(shape, boundaries=boundaries)
    state, d = members(grid, dtype, 0, 0.2, 0.45)
    assert pullback._move_natively("densities", state, d, grid, None)[1].all()
    schema = Schema.all_of(DENSITY, "abcd")
    assert_matches_plain(
        monkeypatch, lambda x, by: pullback.pullback(x, by, schema, grid), state, d
    )


@GRIDS
def test_shallow_water_leaves_hard_members_to_the_plain_code(monkeypatch, shape, boundaries, dtype):
    grid = Grid.box(shape, boundaries=boundaries)
    state, d = members(grid, dtype, 0.2, 0.45, 0.7, 0.45, 0.2)
    # A step beyond the kernel's reach, a fold, and a density that meets its floor.
    d[3, 0, 1, :4] = 0.49 * grid.spacings[0] * torch.tensor([1, 1, -1, -1])
    d[3, 1, :3, 1] = 0.49 * grid.spacings[1] * torch.tensor([1, 0, -1])
    d[3, 1, :3, 2] = d[3, 1, :3, 1]
    d[3, 0, 0, 1], d[3, 1, 1, 0] = -0.49 * grid.spacings[0], -0.49 * grid.spacings[1]
    d[3, 0, 2, 1], d[3, 1, 1, 2] = 0.49 * grid.spacings[0], 0.49 * grid.spacings[1]
    state[4, 0, 2, 2] = 1000
    done = pullback._move_natively("shallow_water", state, d, grid, None)[1]
    assert done.tolist() == [True, True, False, False, False]
    counts = []

    def move(state, d):
        folds = Folds()
        moved = ThermalShallowWater().move(state, grid, pullback.Pullback(d, grid, folds))
        counts.append((folds.maps, folds.split))
        return moved[:4]

    assert_matches_plain(monkeypatch, move, state, d)
    assert counts[0] == counts[1]
    assert counts[0][1] > 0


def test_a_nan_in_a_map_is_left_to_the_plain_code():
    grid = Grid.box((8, 8))
    state, d = members(grid, torch.float64, 0.1, 0.1)
    d[1, 0, 3, 3] = torch.nan
    assert pullback._move_natively("densities", state, d, grid, None)[1].tolist() == [True, False]


def test_second_derivatives_with_a_member_that_is_left_to_the_plain_code(monkeypatch):
    grid = Grid.box((5, 6), boundaries=["wall", "periodic"])
    state, d = members(grid, torch.float64, 0.2, 0.45, 0.6)

    def slope(state, d):
        moved = ThermalShallowWater().move(state, grid, pullback.Pullback(d, grid, Folds()))
        return torch.autograd.grad(moved.square().sum(), d, create_graph=True)[0]

    assert_same_with_gradients(monkeypatch, slope, state, d)
