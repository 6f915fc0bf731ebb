"""Patches against the whole grid that they are cut from."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.time_loop import Forecaster
from learn_lu.fit.drift import drifted
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.methods import METHODS
from learn_lu.fit.moments import fit_mean
from learn_lu.fit.options import Calibration, NetworkOptions, NoiseOptions
from learn_lu.fit.pairs import Pairs
from learn_lu.fit.patches import Patches, chosen_places
from learn_lu.fit.problem import Periods
from learn_lu.fit.series import Series
from learn_lu.fit.untrained import new_hybrid
from learn_lu.geometry.axis import Axis
from learn_lu.geometry.curvilinear import Curvilinear
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.levels import Levels, grids_with
from learn_lu.geometry.metric import Metric
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.sphere import EARTH_RADIUS, Sphere
from learn_lu.geometry.tripolar import NorthFold
from learn_lu.geometry.windows import windows
from learn_lu.models.persistence import Persistence
from learn_lu.noise.cropping import cropped
from learn_lu.noise.noise import Noise
from learn_lu.noise.tail import Tail, band_means
from tests.geometry.curved import tripolar

MODEL = Persistence({"f": "density"})
OPTIONS = NoiseOptions(
    tail=True,
    flow_dependent=True,
    hybrid=True,
    max_modes=2,
    amplitude=1.0,
    patch=32,
    patch_margin=4,
    network=NetworkOptions(width=4, blocks=1, steps=2, batch=2, climate=True),
    calibration=Calibration(steps=1, leads=1, starts=1, validation_leads=1, validation_starts=2),
)


def coast():
    sea = np.ones((56, 72), bool)
    sea[:34, :40] = sea[44:48, 50:60] = False
    return Grid.box(sea.shape, boundaries=["periodic", "wall"], mask=sea)


def folded():
    points, sea = tripolar(64)
    metric = Metric.of(points, EARTH_RADIUS, periodic=True, fold=NorthFold(256, 255, False))
    return Curvilinear(metric, [("periodic", "periodic"), ("wall", "fold")], sea)


def two_levels():
    """The lower one is all land on most patches."""
    grid = coast()
    masks = np.stack([grid.mask, grid.mask & (np.arange(72) >= 62)])
    return grid.with_levels(
        Levels(np.arange(2), grids_with(grid, masks), np.ones(2), 0, {"f": True})
    )


GRIDS = {
    "coast": coast,
    "globe": lambda: Sphere.whole(65, 96),
    "fold": folded,
    "levels": two_levels,
}


@pytest.fixture(autouse=True)
def _no_gradients():
    with torch.no_grad():
        yield


@pytest.fixture(scope="module", params=GRIDS)
def grid(request):
    return GRIDS[request.param]().like(torch.empty(0))


def smooth(grid, *shape, seed=0):
    white = torch.randn(*shape, *grid.shape, generator=torch.Generator().manual_seed(seed))
    fields = basis_of(grid).smooth(white, 2 * grid.cell_size)
    return fields / fields.std()


def world(grid, count, seed=0):
    """Pairs, and maps of a tenth of a cell."""
    depth = Layers.of(grid).depth
    states = (9 + smooth(grid, count + 1, depth, seed=seed)) * Layers.of(grid).wet
    maps = 0.1 * grid.cell_size * smooth(grid, count, 2 * depth) * Layers.of_vectors(grid).wet
    return Pairs(*map(Series.of, (states[:-1], states[:-1], states[1:]))), Series.of(maps)


@given(
    st.tuples(st.integers(8, 300), st.integers(8, 300)),
    st.sampled_from(["periodic", "wall"]),
    st.sampled_from([("periodic",) * 2, ("open", "wall"), ("pole",) * 2, ("wall", "fold")]),
    st.integers(32, 64),
    st.integers(0, 12),
)
def test_windows_cover_any_grid_without_their_margins(shape, across, ends, side, margin):
    grid = Grid([Axis(shape[1], 1, (across, across)), Axis(shape[0], 1, ends)])
    covered = np.zeros(shape, bool)
    for window in windows(grid, side, margin):
        covered[window.index] |= window.inside(margin)
        assert window.y.size >= min(32, shape[0])
        assert window.x.size == shape[1] or not {"pole", "fold"} & set(window.y.as_axis().ends)
    assert covered.all()


def test_the_mean_over_patches_is_the_mean_over_the_grid(grid):
    patches, layers = Patches(grid, 32, 4), Layers.of(grid)
    values, every = smooth(grid, layers.depth) ** 2, range(len(patches.windows))
    means = [(p := patches.patch(i)).mean(p.window.crop(values)) for i in every]
    torch.testing.assert_close(
        grid.table(patches.chances) @ torch.stack(means), layers.mean(values)
    )
    drawn = [len(some) for _, some in chosen_places(patches, 0, 4000)(np.arange(4000))]
    np.testing.assert_allclose(np.array(drawn) / 4000, patches.chances, atol=2e-3)


def test_within_its_margin_a_patch_gets_the_step_of_the_whole_grid(grid):
    """A U-Net sees past the margin, and a level's nearest water may lie beyond the patch."""
    pairs, maps = world(grid, 3)
    noise, rows = fit_mean(maps, grid, 1.0, True), np.array([1])
    hybrid = new_hybrid(Transport(noise, MODEL), maps, pairs, OPTIONS, np.random.default_rng(0))
    torch.manual_seed(0)
    for head in (hybrid.network.map_head, hybrid.network.linear_head):
        head.weight.normal_(std=0.02)
    whole = Transport(replace(noise, hybrid=hybrid), MODEL)
    change = drifted(whole, pairs, rows) - pairs.forecast[rows]
    patches = Patches(grid, 40, 12)
    assert len(patches.windows) > 2
    for index in (0, len(patches.windows) // 2, len(patches.windows) - 1):
        patch = patches.patch(index)
        own = pairs.on(patch)
        found = drifted(patch.perturbation(whole), own, rows) - own.forecast[rows]
        expected = patch.window.crop(change)
        miss, size = (patch.mean(x**2).sum().sqrt() for x in (found - expected, expected))
        assert miss < (0.03 if grid.levels is None else 0.15) * size


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("name", ["coast", "globe"])
def test_a_tail_keeps_its_size_and_its_roughness_on_a_patch(name, vector):
    grid = GRIDS[name]().like(torch.empty(0))
    power = (1 + (8 * grid.cell_size * basis_of(grid).wavenumber) ** 2) ** -1.5
    amplitude = band_means(power, grid).sqrt().expand(1 + vector, -1)
    a = torch.zeros(1 + vector, *grid.shape)
    tail = Tail(amplitude, 0 * amplitude, 1 + a[:1])
    noise = Noise(grid, a, a[None][:0], torch.zeros(0), 1.0, vector, tail=tail)

    def drawn(noise):
        unit = torch.randn(200, noise.size, generator=torch.Generator().manual_seed(0))
        return noise.random(unit, 1.0)

    patches, whole = Patches(grid, 32, 4), drawn(noise)
    for patch in map(patches.patch, (0, len(patches.windows) // 2)):
        both = drawn(cropped(noise, patch.window, patch.grid)), patch.window.crop(whole)
        for measure in (lambda x: x, lambda x: x - x.roll(1, -2)):
            ours, expected = (float(patch.mean(measure(x) ** 2).mean().sqrt()) for x in both)
            assert ours == pytest.approx(expected, rel=0.1)


def test_hindcasts_on_patches_score_as_the_whole_grid_does():
    grid = coast().like(torch.empty(0))
    pairs, _ = world(grid, 2)
    whole, rows = Hindcasts.of(Forecaster(MODEL, grid, 1.0), pairs, 1), np.zeros(400, int)
    cut = replace(whole, patches=Patches(grid, 32, 4))
    expected = whole.moments(None, rows[:1], 1, 0)
    torch.testing.assert_close(cut.moments(None, rows, 1, 0), expected, rtol=0.01, atol=0)
    assert not torch.allclose(cut.moments(None, rows[:1], 1, 0), expected, rtol=0.01)


@pytest.mark.parametrize("name", ["globe", "levels"])
def test_a_whole_fit_takes_its_gradients_on_patches(name):
    grid, seen = GRIDS[name]().like(torch.empty(0)), set()

    def record(module, inputs):
        if torch.is_grad_enabled() and isinstance(inputs[-1], Grid):
            seen.add(inputs[-1].mask.size)

    (training, maps), (validation, later) = world(grid, 4), world(grid, 2, seed=1)
    both = Periods(Forecaster(MODEL, grid, 1.0), training, validation)
    with torch.nn.modules.module.register_module_forward_pre_hook(record):
        fit = METHODS["transport"].train(both, [maps, later], OPTIONS, "finite")
    assert 0 < max(seen) <= grid.mask.size / 2
    assert fit.noise.a.shape[1:] == grid.shape
    assert fit.validation.isfinite().all()


def test_a_model_whose_move_has_a_table_of_the_grid_is_trained_whole():
    class OverBathymetry(Persistence):
        def move(self, state, grid, operation):
            return operation(state + depth, self.schema(grid)) - depth

    grid = coast().like(torch.empty(0))
    state, depth = smooth(grid, 1, 1), smooth(grid, 1, seed=1)
    assert Patches.of(grid, 32, 4, OverBathymetry(MODEL.tensors), state) is None
    depth = 3.0
    assert Patches.of(grid, 32, 4, OverBathymetry(MODEL.tensors), state) is not None


def test_only_large_grids_take_patches_and_then_the_work_does_not_grow():
    usual = NoiseOptions(flow_dependent=True, hybrid=True)
    assert not any(map(usual.wants_patches, [(128, 128), (81, 201), (40, 40, 40)]))
    assert usual.wants_patches((256, 256))
    assert not replace(usual, patch=0).wants_patches((256, 256))
    assert usual.sized(500, 256**2, 128**2, True) == usual.sized(500, 2048**2, 128**2, True)
