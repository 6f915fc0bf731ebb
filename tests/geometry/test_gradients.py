"""Automatic derivatives against finite differences."""

import itertools

import pytest
import torch

from learn_lu.geometry.folds import Folds
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.lie import ito_drift
from learn_lu.geometry.pullback import pullback
from tests.geometry import exact
from tests.geometry.exact import SLOTS, randn, schema_of, waves

GRIDS = {
    "line": Grid.box((12,)),
    "plane": Grid.box((8, 10)),
    "volume": Grid.box((4, 5, 6)),
    "coast": exact.two_basins(8, 14),
    "poles": exact.globe("poles", 6),
    "offset": exact.globe("offset", 6),
    "box": exact.globe("box", 10),
}


def check(function, *inputs):
    """Compare along random directions. Unlike `fast_mode`, the tolerance ignores the size."""
    directions = [randn(1, *x.shape, seed=7 + i) for i, x in enumerate(inputs)]
    probes = randn(2, function(*inputs).numel(), seed=5)

    def reduced(steps):
        moved = zip(inputs, steps, directions, strict=True)
        return probes @ function(*(x + torch.tensordot(s, v, 1) for x, s, v in moved)).flatten()

    steps = torch.zeros(len(inputs), 1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(reduced, steps, eps=1e-7, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        *itertools.product(["plane", "coast", "poles", "offset"], [0.05, 0.6, 2.5]),
        ("line", 0.6),
        ("box", 0.6),
        ("volume", 0.6),
    ],
)
def test_the_pullback_is_differentiable_in_fields_and_displacement(name, cells):
    grid = GRIDS[name]
    # 3-D runs in plain torch, where each further field costs seconds.
    schema = schema_of(
        ["density", "n_vector", "tensor_1_1"] if grid.ndim < 3 else ["density"], grid.ndim
    )
    state = 2 + waves(len(schema.names), grid.ndim, 0)(grid.coordinates)[None]
    d = cells * grid.cell_size * waves(grid.ndim, grid.ndim, 1)(grid.coordinates)[None]
    check(lambda state, d: pullback(state, d, schema, grid, Folds()), state, d)


def test_every_entry_of_the_jacobian_on_a_small_plane():
    grid, schema = Grid.box((4, 5)), schema_of(["density", "scalar"], 2)
    state = (2 + waves(2, 2, 0)(grid.coordinates)[None]).requires_grad_()
    d = (0.6 * waves(2, 2, 1)(grid.coordinates)[None]).requires_grad_()
    assert torch.autograd.gradcheck(lambda x, d: pullback(x, d, schema, grid), (state, d))


@pytest.mark.parametrize("name", ["plane", "coast", "offset", "poles"])
def test_the_gradient_at_no_displacement_is_finite(name):
    """Training starts there."""
    grid, schema = GRIDS[name], schema_of(["scalar", "density", "vector"], 2)
    point, frame = exact.frames(grid)
    smooth = waves(3, 3, 0)(point)
    state = torch.cat([2 + smooth[:2], exact.local(smooth, frame)])[None].float()
    d = torch.zeros(1, 2, *grid.shape, requires_grad=True)
    moved = pullback(state, d, schema, grid)
    torch.testing.assert_close(moved, state)
    (gradient,) = torch.autograd.grad(moved.square().sum(), d)
    assert gradient.isfinite().all()
    assert 0.1 < gradient.abs().max() < 100


@pytest.mark.parametrize("name", ["plane", "coast", "poles"])
def test_the_ito_drift_is_differentiable_in_fields_a_and_e(name):
    grid, schema = GRIDS[name], schema_of(SLOTS, 2)
    state = randn(1, len(schema.names), *grid.shape)
    a, e = (0.1 * randn(3, 2, *grid.shape, seed=1)).split([1, 2])
    check(lambda state, a, e: ito_drift(state, a, e, schema, grid), state, a, e)
