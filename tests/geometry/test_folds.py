"""Densities stay positive, and maps that fold are split or refused."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from learn_lu.errors import InputError, NumericalWarning
from learn_lu.geometry.folds import Folds
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.maps import Map
from learn_lu.geometry.pullback import pull, pullback
from tests.geometry import exact
from tests.geometry.exact import SLOTS, schema_of, waves

GRID, SCHEMA = Grid.box((16, 16)), schema_of(SLOTS, 2)
STATE = (2 + waves(len(SCHEMA.names), 2, 0)(GRID.coordinates)).expand(3, -1, -1, -1)
MAPS = GRID.coordinates.sin() * GRID.table([0.05, 1.5, 3]).view(3, 1, 1, 1)
GRIDS = [Grid.box((16, 20)), exact.two_basins(), exact.globe("poles", 12), exact.globe("box", 12)]


@given(
    st.sampled_from(GRIDS),
    st.sampled_from([torch.float32, torch.float64]),
    st.sampled_from([0.05, 0.4, 3.0]),
    st.integers(0, 1000),
)
def test_fronts_and_spikes_never_turn_negative(grid, dtype, cells, seed):
    spikes = (exact.randn(*grid.shape, seed=seed) > 1).double()
    front = (waves(1, 2, seed, 2)(grid.coordinates)[0] > 0).double()
    state = start = torch.stack([spikes, front, front + 1e-9])[None].to(dtype)
    for step in range(5):
        d = cells * grid.cell_size * waves(2, 2, seed + step)(grid.coordinates)
        state = pullback(state, d[None].to(dtype), schema_of(["density"] * 3, 2), grid, Folds())
        assert state.min() >= 0
        assert state[0, 2].min() > 0
    if grid is not GRIDS[-1]:
        limit = 50 * torch.finfo(dtype).eps
        torch.testing.assert_close(grid.mean(state), grid.mean(start), atol=0, rtol=limit)


def test_the_limiter_lets_a_front_travel():
    grid = Grid.box((128,), length=128)
    x = grid.coordinates[None]
    state = ((x > 40) & (x < 70)).double()
    for _ in range(100):
        state = pullback(state, torch.full_like(x, -0.1), schema_of(["density"], 1), grid)
    # Clipping the undershoots of a jump holds it back a little.
    assert float((state * x).sum() / state.sum()) == pytest.approx(55 + 10, abs=1)


def test_a_density_of_both_signs_is_not_limited():
    grid = Grid.box((64,))
    x = grid.coordinates[None]
    moved = pullback(x.sin(), torch.full_like(x, 0.3), schema_of(["density"], 1), grid)
    torch.testing.assert_close(moved, (x + 0.3).sin(), atol=1e-5, rtol=0)


def test_only_the_maps_that_fold_are_split():
    with pytest.warns(NumericalWarning, match="2 of 3 maps would have folded"):
        moved = pullback(STATE, MAPS, SCHEMA, GRID)
    assert moved.isfinite().all()
    assert moved[:, 1].min() > 0
    torch.testing.assert_close(GRID.mean(moved[:, 1]), GRID.mean(STATE[:, 1]), atol=1e-14, rtol=0)
    for member, steps in enumerate([1, 3, 6]):
        state = STATE[:1]
        for _ in range(steps):
            step = Map(MAPS[[member]] / steps, GRID, torch.tensor([steps > 1]))
            assert not step.folded.any()
            state = pull(state, step, SCHEMA)
        torch.testing.assert_close(moved[member], state[0])


def test_a_scalar_stays_near_its_range_through_smooth_maps_that_fold():
    grid = Grid.box((32, 32))
    moved = state = waves(1, 2, 0)(grid.coordinates)[None]
    d = 0.8 * waves(2, 2, 1, 5)(grid.coordinates)[None]
    for _ in range(4):
        moved = pullback(moved, d, schema_of(["scalar"], 2), grid, Folds())
    overshoot = max(moved.max() - state.max(), state.min() - moved.min())
    assert overshoot < 0.1 * (state.max() - state.min())


def test_a_fold_is_refused_by_name():
    with pytest.raises(InputError, match=r"The map folds.*on_fold='split'"):
        pullback(STATE, MAPS, SCHEMA, GRID, Folds("refuse"))
    with pytest.raises(InputError, match=r"The map folds.*check its units"):
        pullback(STATE, 1e5 * MAPS, SCHEMA, GRID)
    with pytest.raises(InputError, match="`on_fold` must be"):
        Folds("ignore")


def test_two_reversed_axes_fold_although_the_determinant_is_positive():
    grid = Grid.box((8, 8), boundaries="open")
    map_ = Map(-4 * grid.coordinates[None], grid)
    assert map_.volume.min() > 0.5
    assert map_.folded.all()


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_broken_member_stays_visible_and_spares_the_others(bad):
    maps = MAPS[:1].repeat(3, 1, 1, 1)
    state = STATE.clone()
    state[1, :, 3, 3] = bad
    moved = pullback(state, maps, SCHEMA, GRID)
    assert not moved[1].isfinite().flatten(1).all(1).any()
    torch.testing.assert_close(moved[:1], pullback(STATE[:1], MAPS[:1], SCHEMA, GRID))


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    def stop_peeking():
        for module in ("maps", "folds", "pullback"):
            monkeypatch.setattr(f"learn_lu.geometry.{module}.can_peek", lambda tensor: False)

    return stop_peeking


def test_deferred_splitting_gives_the_same_result(as_on_a_gpu):
    expected = pullback(STATE, MAPS, SCHEMA, GRID, Folds())
    as_on_a_gpu()
    with pytest.warns(NumericalWarning, match="2 of 3 maps"):
        torch.testing.assert_close(pullback(STATE, MAPS, SCHEMA, GRID), expected)

    folds = Folds()
    pullback(STATE[:1], MAPS[:1], SCHEMA, GRID, folds)
    assert not folds.replan()
    assert pullback(STATE, MAPS, SCHEMA, GRID, folds).isfinite().all()
    assert folds.replan()
    torch.testing.assert_close(pullback(STATE, MAPS, SCHEMA, GRID, folds), expected)
    assert not folds.replan()
    assert (folds.maps, folds.split, folds.planned) == (4, 2, 6)


def test_a_deferred_refusal_comes_at_the_replan(as_on_a_gpu):
    as_on_a_gpu()
    folds = Folds("refuse")
    pullback(STATE, MAPS, SCHEMA, GRID, folds)
    with pytest.raises(InputError, match="The map folds"):
        folds.replan()
