"""The pullback of every type against its closed form."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.pullback import pullback
from tests.geometry.exact import (
    SLOTS,
    components,
    exact_pullback,
    order,
    randn,
    rms,
    schema_of,
    waves,
)

# The displacement from a wave w of size 1 and the cell width h.
MAPS = {
    "sub-cell": lambda w, h: 0.2 * h * w,
    "half a cell": lambda w, h: 0.6 * h * w,
    "several cells": lambda w, h: h * (2.3 + 0.7 * w),
    "fixed": lambda w, h: 0.4 * w,
}
SIZES = {1: (32, 64), 2: (24, 48), 3: (12, 18)}


def error(kind, ndim, size, name, dtype=torch.float64):
    grid, wave = Grid.box((size,) * ndim), waves(ndim, ndim, 1)
    ripple, x = waves(components(kind, ndim), ndim, 2), grid.coordinates

    def field(x):
        return 2 + ripple(x)

    def shift(x):
        return MAPS[name](wave(x), grid.cell_size)

    state, d = field(x)[None].to(dtype), shift(x)[None].to(dtype)
    moved = pullback(state, d, schema_of([kind], ndim), grid)
    assert moved.dtype == dtype
    return rms(moved[0] - exact_pullback(field, kind, shift, x))


@pytest.mark.parametrize(
    ("ndim", "name"), [(n, name) for n in SIZES for name in MAPS if (n, name) != (3, "half a cell")]
)
@pytest.mark.parametrize("kind", SLOTS)
def test_every_type_converges_at_third_order_or_better(kind, ndim, name):
    coarse, fine = SIZES[ndim]
    measured = order(error(kind, ndim, coarse, name), error(kind, ndim, fine, name), fine / coarse)
    # A map that shrinks with the cell gains an order for nothing, so it must show one more.
    assert measured > (4 if name == "sub-cell" else 3)


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("kind", SLOTS)
def test_float32_adds_only_rounding(kind, name):
    assert error(kind, 2, 24, name, torch.float32) < error(kind, 2, 24, name) + 2e-6


@given(st.integers(-30, 30), st.integers(-30, 30))
def test_a_shift_by_whole_cells_rolls_every_type(east, north):
    grid, schema = Grid.box((6, 9)), schema_of(SLOTS, 2)
    state = randn(1, len(schema.names), 6, 9)
    d = grid.table([east * grid.spacings[0], north * grid.spacings[1]]).view(1, 2, 1, 1)
    moved = pullback(state, d.expand(1, 2, 6, 9), schema, grid)
    torch.testing.assert_close(moved, state.roll((-north, -east), (2, 3)))


@given(st.integers(0, 1000), st.floats(0.01, 1))
def test_a_member_does_not_depend_on_its_batch(seed, size):
    grid, schema = Grid.box((12, 16)), schema_of(SLOTS, 2)
    state = 3 + randn(2, len(schema.names), 12, 16, seed=seed) / 2
    d = waves(2, 2, seed)(grid.coordinates) * grid.table([0.01, size / 2]).view(2, 1, 1, 1)
    alone = [pullback(state[[i]], d[[i]], schema, grid) for i in range(2)]
    torch.testing.assert_close(pullback(state, d, schema, grid), torch.cat(alone))


def test_an_eight_cell_wave_survives_a_thousand_small_shifts():
    grid, schema = Grid.box((8, 8)), schema_of(["density", "scalar"], 2)
    state = start = (2 + grid.coordinates[0].sin()).expand(1, 2, 8, 8)
    for shift in 0.03 * grid.cell_size * randn(1000, 1, 2, 1, 1):
        state = pullback(state, shift.expand(1, 2, 8, 8), schema, grid)
    kept = state.var((2, 3)) / start.var((2, 3))
    assert ((kept >= 0.99) & (kept <= 1.001)).all()
