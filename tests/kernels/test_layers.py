from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.pooling import padded
from learn_lu.geometry.sphere import Sphere
from learn_lu.kernels import faces, layers
from learn_lu.models.thermal_shallow_water import ThermalShallowWater

QUICK = settings(max_examples=12, deadline=None, derandomize=True)
SIZES = st.tuples(st.integers(4, 21), st.integers(4, 70))


def normal(*shapes):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes]


def assert_as_in_torch(function, *arguments):
    results = []
    for backend in ("auto", "torch"):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("LEARN_LU_BACKEND", backend)
            leaves = [x.clone().requires_grad_() for x in arguments]
            value = function(*leaves)
            results.append([value, *torch.autograd.grad(value, leaves, *normal(value.shape))])
    torch.testing.assert_close(*results, rtol=1e-11, atol=1e-11)


def blocks(grid):
    pad = partial(padded, cells=1, grid=grid)
    return partial(layers.gated_blocks, pad=pad, links=layers.ghost_links(pad, grid.shape))


def block_arguments(grid, width, count):
    shapes = (count, 2 * width, width), (count, 2 * width, 10), (count, width, width)
    hidden, *weights = normal((2, width, *grid.shape), *shapes)
    return [hidden, *(0.4 * x for x in weights)]


def test_a_block_is_a_gated_pair_of_scipy_s_correlations():
    grid = Grid.box((6, 9))
    hidden, expand, taps, project = arguments = block_arguments(grid, 3, 1)
    wide = np.einsum("oc,cyx->oyx", expand[0], hidden[0])
    rows = zip(wide, taps[0].numpy(), strict=True)
    y = np.stack([ndimage.correlate(z, t[:9].reshape(3, 3), mode="wrap") + t[9] for z, t in rows])
    exact = hidden[0].numpy() + np.einsum("oc,cyx->oyx", project[0], y[:3] * y[3:].clip(-3, 3))
    np.testing.assert_allclose(blocks(grid)(*arguments)[0], exact, atol=1e-13)


@QUICK
@given(SIZES, st.sampled_from(["periodic", "wall", "open"]), st.integers(1, 9), st.integers(1, 3))
def test_the_blocks_kernels_agree_with_torch(shape, ends, width, count):
    grid = Grid.box(shape, boundaries=("periodic", ends))
    assert_as_in_torch(blocks(grid), *block_arguments(grid, width, count))


def test_the_blocks_kernels_cross_the_poles():
    grid = Sphere.whole(9, 16)
    assert_as_in_torch(blocks(grid), *block_arguments(grid, 4, 2))


def test_a_member_s_nan_stays_in_that_member():
    grid = Grid.box((8, 8))
    hidden, *weights = block_arguments(grid, 4, 2)
    clean = blocks(grid)(hidden, *weights)
    hidden[0] = torch.nan
    result = blocks(grid)(hidden, *weights)
    assert result[0].isnan().all()
    assert torch.equal(result[1], clean[1])


@QUICK
@given(SIZES, st.integers(1, 6), st.integers(1, 6))
def test_the_pointwise_kernels_agree_with_torch(shape, inputs, outputs):
    shapes = (2, inputs, *shape), (2, 3, *shape), (outputs, inputs + 4), (3, inputs + 3)
    *arguments, scaling = normal(*shapes)
    assert_as_in_torch(lambda x, y, w: layers.pointwise([x, y], scaling.abs(), w), *arguments)


@QUICK
@given(SIZES)
def test_the_faces_kernels_agree_with_torch_and_are_adjoint(shape):
    fields, flux, weights, scale = normal((3, *shape), (3, 2, *shape), (2, *shape), shape)
    slopes, divergence = (partial(f, faces=weights, scale=scale) for f in FACE_OPERATORS)
    assert_as_in_torch(slopes, fields)
    assert_as_in_torch(divergence, flux)
    torch.testing.assert_close((slopes(fields) * flux).sum(), -(fields * divergence(flux)).sum())


FACE_OPERATORS = faces.slopes, faces.divergence


def test_shallow_water_s_changes_of_variables_agree_with_torch():
    grid, (state,) = Grid.box((5, 7)), normal((2, 4, 5, 7))
    move = partial(ThermalShallowWater().move, grid=grid, operation=lambda q, _: q + q.flip(-1))
    assert_as_in_torch(move, 2 + 0.2 * state)
