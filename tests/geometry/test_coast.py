"""Nothing crosses a wall or a coast, and land is never read."""

import numpy as np
import pytest
import torch

from learn_lu.geometry.coast import Coast
from learn_lu.geometry.folds import Folds
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.lie import lie_derivative
from learn_lu.geometry.pullback import pullback
from learn_lu.geometry.sphere import Sphere
from learn_lu.geometry.tensors import Schema
from tests.geometry import exact
from tests.geometry.exact import SLOTS, randn, schema_of, waves

SCHEMA = schema_of(SLOTS, 2)


def move(state, grid, cells):
    """Along a map that takes no notice of the coast."""
    d = cells * grid.cell_size * (0.7 + 0.3 * waves(2, 2, 1)(grid.coordinates))
    return pullback(state, d[None].to(state.dtype), SCHEMA, grid, Folds())


def fields(grid):
    return 2 + waves(len(SCHEMA.names), 2, 0)(grid.coordinates)[None]


def with_continent(name):
    whole = exact.globe(name, 12)
    mask = np.ones(whole.shape, bool)
    mask[7:, 3:9] = mask[2, 15] = False
    return Sphere(whole.lon, whole.lat, mask, 1.0)


@pytest.mark.parametrize("cells", [0.1, 0.4, -0.9, 3.0, -5.0])
def test_nothing_crosses_an_isthmus_one_cell_wide(cells):
    grid = exact.two_basins()
    state = fields(grid)
    other = state.clone()
    other[..., 11:] += 50 + randn(16, 9)
    first, second = move(state, grid, cells), move(other, grid, cells)
    assert exact.rms((first - state)[..., :10]) > 0.01
    torch.testing.assert_close(first[..., :10], second[..., :10], atol=1e-12, rtol=0)


@pytest.mark.parametrize("cells", [0.1, 0.4, 2.0])
def test_no_mass_crosses_a_diagonal_isthmus(cells):
    grid = Grid.box((12, 12), boundaries="wall", mask=~np.eye(12, dtype=bool))
    state = torch.ones(12, 12).double().triu(1)[None, None]
    d = cells * grid.cell_size * grid.table([1, -1]).view(1, 2, 1, 1).expand(1, 2, 12, 12)
    moved = pullback(state, d, schema_of(["density"], 2), grid, Folds())
    assert moved.tril().abs().max() < 1e-14
    assert float(moved.sum()) == pytest.approx(66, rel=1e-13)


@pytest.mark.parametrize("cells", [0.1, 0.4, -2.0])
def test_nothing_wraps_round_a_wall(cells):
    grid = Grid.box((24, 24), boundaries="wall")
    state = torch.zeros_like(fields(grid))
    state[..., :3, :3] = state[..., -3:, -3:] = 1
    moved = move(state, grid, cells)
    assert not moved[..., :6, -6:].any()
    assert not moved[..., -6:, :6].any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("cells", [0.1, 0.4, 2.0])
@pytest.mark.parametrize(
    "grid", [exact.two_basins(), with_continent("poles"), with_continent("offset")]
)
def test_land_is_never_read(grid, cells, dtype):
    wet = grid.wet > 0
    state = fields(grid).to(dtype)
    filled = state.where(wet, -1e20)
    for operation in (
        lambda x: move(x, grid, cells),
        lambda x: lie_derivative(x, state[:, :2].where(wet, 7), SCHEMA, grid),
    ):
        torch.testing.assert_close(operation(filled)[..., wet], operation(state)[..., wet])


@pytest.mark.parametrize("cells", [0.2, 2.0])
def test_a_wall_is_a_mirror(cells):
    walled, doubled = Grid.box((12, 12), np.pi, "wall"), Grid.box((24, 24))
    schema, results = schema_of(["scalar", "density", "n_vector"], 2), []
    for grid in (walled, doubled):
        x, y = grid.coordinates
        state = (2 + x.cos() * (2 * y).cos()).expand(1, 3, -1, -1)
        d = cells * grid.cell_size * torch.stack([x.sin() * y.cos(), y.sin() / 2])[None]
        results.append(pullback(state, d, schema, grid)[..., :12, :12])
    torch.testing.assert_close(*results)


def test_mass_leaves_through_an_open_edge():
    grid = Grid.box((32,), length=32, boundaries="open")
    x = grid.coordinates[None]
    moved = pullback(torch.ones_like(x), -0.01 * (x - 16), schema_of(["density"], 1), grid)
    assert float(moved.mean()) == pytest.approx(0.99, abs=1e-3)


def test_basins_join_across_a_periodic_seam():
    mask = np.ones((6, 8), bool)
    mask[:, 3] = False
    shares = [
        Coast.of(grid).integrate(grid.wet).sort().values.tolist()
        for grid in (Grid.box((6, 8), boundaries=ends, mask=mask) for ends in ("periodic", "wall"))
    ]
    assert shares[0] == pytest.approx([0, 1])
    assert shares[1] == pytest.approx([0, 3 / 7, 4 / 7])


@pytest.mark.parametrize("mask", [None, exact.two_basins().mask], ids=["open edges", "and land"])
@pytest.mark.parametrize("cells", [0.05, 0.2, -0.35])
def test_a_steady_map_that_comes_in_over_an_edge_keeps_a_scalar_near_its_range(mask, cells):
    grid = Grid.box((16, 20), boundaries="open", mask=mask)
    x, y = grid.coordinates
    state, schema = (torch.sin(x + y) * grid.wet)[None, None], Schema.parse({"q": "scalar"}, 2)
    d = cells * grid.cell_size * torch.stack([1 + torch.sin(y) / 3, torch.cos(x) / 2])[None]
    for _ in range(300):
        state = pullback(state, d, schema, grid, Folds())
    assert state.abs().max() < 1.5
