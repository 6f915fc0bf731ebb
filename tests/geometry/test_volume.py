import pytest
import torch

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.pullback import pullback
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.tensors import Schema
from learn_lu.geometry.volume import from_swept, to_swept

GRID = Grid.box((24, 24))


def rough_rotation(cells):
    basis, generator = basis_of(GRID), torch.Generator().manual_seed(0)
    waves = torch.randn(1, 2, *basis.shape, generator=generator, dtype=torch.float64)
    waves[:, 0] = 0
    w = basis.synthesise_vector(waves)
    return w * (cells * GRID.cell_size / w.std())


def test_a_rotational_swept_volume_leaves_a_uniform_density_alone():
    w, uniform = rough_rotation(0.03), torch.ones(1, 1, 24, 24, dtype=torch.float64)
    schema = Schema.parse({"h": "density"}, 2)
    plain, swept = (pullback(uniform, d, schema, GRID).std() for d in (w, from_swept(w, GRID)))
    assert plain > 5e-4
    assert swept < plain / 200


def test_the_round_trip_is_fourth_order():
    sizes = (rough_rotation(0.02), rough_rotation(0.01))
    large, small = ((to_swept(from_swept(w, GRID), GRID) - w).std() for w in sizes)
    assert float(large / small) == pytest.approx(16, rel=0.05)
