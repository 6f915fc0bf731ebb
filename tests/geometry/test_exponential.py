import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from learn_lu.geometry.exponential import exponential
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.maps import Map
from learn_lu.geometry.pullback import pullback
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.sphere import Sphere
from learn_lu.geometry.tensors import Schema

GRIDS = [
    Grid.box((16, 16)),
    Grid.box((16, 16), boundaries="open"),
    Grid.box((16, 16), boundaries="wall"),
    Sphere.whole(17, 32),
]


def test_more_squarings_tend_to_the_flow_at_first_order():
    grid = Grid.box((64,))
    x = grid.coordinates[0]
    flow = solve_ivp(lambda _, x: 1 + np.sin(x) / 2, (0, 1), x.numpy(), rtol=1e-10, atol=1e-12)
    exact = torch.tensor(flow.y[:, -1]) - x
    w = (1 + x.sin() / 2)[None, None]
    errors = [float((exponential(w, grid, n)[0, 0] - exact).abs().max()) for n in (2, 3, 4)]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([1, 1], abs=0.1)


def test_a_gentle_short_map_is_left_as_it_is():
    w = 0.1 * GRIDS[0].coordinates.sin()[None]
    torch.testing.assert_close(exponential(w, GRIDS[0], 0), w)


def test_a_rough_map_keeps_its_uniform_part():
    grid = GRIDS[0]
    w = 3 + 5 * grid.coordinates.sin()[None]
    assert grid.mean(exponential(w, grid, 0)).tolist() == [pytest.approx([3, 3])]


@given(st.sampled_from(GRIDS), st.integers(0, 1), st.floats(0.1, 30), st.integers(0, 99))
def test_no_velocity_gives_a_map_that_folds(grid, squarings, cells, seed):
    basis, generator = basis_of(grid), torch.Generator().manual_seed(seed)
    waves = torch.randn(3, 2, *basis.shape, generator=generator, dtype=torch.float64)
    w = basis.synthesise_vector(waves * (-((basis.wavenumber * grid.cell_size) ** 2)).exp())
    w = w * cells * grid.cell_size / w.std()
    assert not Map(exponential(w, grid, squarings), grid).folded.any()


def test_a_scalar_that_is_nowhere_negative_stays_so_and_any_other_is_not_clipped():
    grid, schema = GRIDS[0], Schema.parse({"q": "scalar"}, 2)
    rain = (grid.coordinates[0].sin() > 0.5).double()[None, None]
    d = torch.full((1, 2, 16, 16), 0.5 * grid.cell_size, dtype=torch.float64)
    signed = pullback(rain - 1, d, schema, grid) + 1
    assert signed.min() < -0.05
    torch.testing.assert_close(pullback(rain, d, schema, grid), signed.clamp(min=0))
