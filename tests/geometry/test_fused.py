"""The C++ kernels for maps against the torch code that defines them, on every kind of grid."""

import copy
import math

import numpy as np
import pytest
import torch

from learn_lu.geometry import fused, matrices
from learn_lu.geometry.axis import Axis
from learn_lu.geometry.coast import Coast
from learn_lu.geometry.exponential import exponential
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.harmonics import Harmonics
from learn_lu.geometry.maps import Map
from learn_lu.geometry.pullback import changed_density
from learn_lu.geometry.sphere import Sphere
from learn_lu.kernels import native
from learn_lu.kernels.compiler import find_compiler
from tests.geometry.test_curvilinear import over_the_pole, tripolar

pytestmark = pytest.mark.skipif(find_compiler() is None, reason="needs a C++ compiler")
OPEN = ("open", "open")


def with_land(grid):
    """An island, and a strip that cuts off a second basin."""
    mask = np.ones(grid.shape, bool)
    mask[2:4, 3:6] = mask[-3] = mask[0, -1] = False
    return grid.with_mask(mask)


GRIDS = {
    "plane": lambda: Grid.box((4, 5)),
    "walls": lambda: Grid.box((9, 16), boundaries=["wall", "open"]),
    "land": lambda: with_land(Grid.box((11, 27), boundaries=["periodic", "wall"])),
    "poles": lambda: Sphere.whole(13, 26),
    "poles and land": lambda: with_land(Sphere.whole(11, 18)),
    "no row on a pole": lambda: Sphere.whole(8, 16, poles=False),
    "odd longitudes": lambda: Sphere.whole(8, 15, poles=False),
    "cap": lambda: Sphere(
        Axis(12, math.pi / 6), Axis(7, 0.2, ("wall", "pole"), math.pi / 2 - 6 * 0.2)
    ),
    "region": lambda: with_land(Sphere(Axis(33, 0.004, OPEN), Axis(12, 0.004, OPEN, -0.7))),
    "curvilinear": lambda: over_the_pole(10, "wall"),
    "tripolar": lambda: tripolar(6, through_centres=True),
}
SPHERES = pytest.mark.parametrize("grid", ["poles", "region"], indirect=True)


@pytest.fixture(params=list(GRIDS), scope="module")
def grid(request):
    return GRIDS[request.param]()


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def rough(grid, *slots):
    return torch.randn(3, *slots, *grid.shape, dtype=torch.float64)


def steps(grid, *sizes):
    """Rough displacements of about so many cells, for each of three members."""
    return rough(grid, 2) * grid.broadcast(grid.table(np.outer(sizes, grid.spacings)))


def by_offsets(offsets, grid, repeated=None):
    """A map from its offsets, the same to the bit for both back ends.

    A stopped path ends just where interpolation turns from cubic to linear, so a last digit shows.
    """
    map_ = Map(offsets, grid, repeated)
    map_.offsets = offsets
    return map_


def cells(grid, *sizes):
    return rough(grid, 2) * grid.broadcast(grid.table(sizes)[:, None])


def assert_same_with_gradients(monkeypatch, function, *inputs):
    """Each member's values and gradients agree to round-off in their largest."""

    def results():
        leaves = [x.clone().requires_grad_() for x in inputs]
        out = function(*leaves)
        pull = torch.randn(out.shape, generator=torch.Generator().manual_seed(1)).to(out)
        return out.detach(), *torch.autograd.grad(out, leaves, pull)

    actual = results()
    with monkeypatch.context() as patch:
        patch.setenv("LEARN_LU_BACKEND", "torch")
        expected = results()
    tolerance = 1e-11 if inputs[0].dtype == torch.float64 else 3e-5
    for ours, plain in zip(actual, expected, strict=True):
        for member, wanted in zip(ours, plain, strict=True):
            torch.testing.assert_close(member, wanted, rtol=0, atol=tolerance * wanted.abs().max())


@pytest.mark.parametrize(("odd", "rank"), [(None, 0), (0, 1), (1, 1), (1, 2)])
def test_padding(monkeypatch, grid, odd, rank):
    assert_same_with_gradients(monkeypatch, lambda x: grid.pad(x, odd=odd, rank=rank), rough(grid))


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize("repeated", [None, [False, True, False]], ids=str)
def test_composing(monkeypatch, grid, rank, repeated):
    marks = repeated and torch.tensor(repeated)
    assert_same_with_gradients(
        monkeypatch,
        lambda x, offsets: by_offsets(offsets, grid, marks).compose(x, rank),
        rough(grid, 3 - rank),
        cells(grid, 0.03, 0.3, 2),
    )


@pytest.mark.parametrize("grid", ["land", "poles", "region"], indirect=True)
def test_composing_fixed_fields_in_single_precision(monkeypatch, grid):
    fields, d = rough(grid, 1).float(), cells(grid, 0.03, 0.3, 0.5).float()
    assert_same_with_gradients(monkeypatch, lambda d: by_offsets(d, grid).compose(fields), d)


@pytest.mark.parametrize("grid", ["land", "poles and land", "region"], indirect=True)
def test_paths_stop_at_the_same_shore(monkeypatch, grid):
    offsets = cells(grid, 0.4, 3, 100)
    assert (Coast.of(grid).stop(offsets) != offsets).flatten(1).any(1).all()
    assert_same_with_gradients(monkeypatch, Coast.of(grid).stop, offsets)


@SPHERES
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_formulas_of_the_sphere(monkeypatch, grid, dtype):
    d, vectors, jacobian = (
        x.to(dtype) for x in (steps(grid, 1e-3, 0.3, 2), rough(grid, 2), rough(grid, 2, 2))
    )
    grid = grid.like(d)
    assert_same_with_gradients(monkeypatch, grid.offsets, d)
    assert_same_with_gradients(
        monkeypatch, lambda *x: grid.realign(*x, 1), vectors, grid.offsets(d)
    )
    # The curvature's part is 1 − cos of the arc, of which a short arc leaves few digits.
    arcs = grid.radius * (rough(grid, 2).sign() + rough(grid, 2) / 4).to(dtype) / 2
    assert_same_with_gradients(monkeypatch, grid.deformation, arcs, jacobian)


@SPHERES
def test_no_step_has_a_finite_gradient(monkeypatch, grid):
    assert_same_with_gradients(monkeypatch, grid.offsets, steps(grid, 0, 0, 0))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("rows", "columns", "degree"), [(8, 15, None), (37, 72, None), (9, 20, 3)])
@pytest.mark.parametrize("kind", ["", "_vector"])
def test_spherical_harmonics(monkeypatch, dtype, rows, columns, degree, kind):
    grid = Sphere.whole(rows, columns).like(torch.zeros((), dtype=dtype))
    basis = Harmonics(grid, degree)
    analyse, synthesise = (getattr(basis, way + kind) for way in ("analyse", "synthesise"))
    assert_same_with_gradients(monkeypatch, analyse, rough(grid, 2).to(dtype))
    assert_same_with_gradients(
        monkeypatch, synthesise, torch.randn(3, 2, *basis.shape, dtype=dtype)
    )

    def slope(fields):
        loss = synthesise(analyse(fields)).pow(3).sum()
        return torch.autograd.grad(loss, fields, create_graph=True)[0]

    assert_same_with_gradients(monkeypatch, slope, rough(grid, 2).to(dtype))


def test_the_jacobian(monkeypatch, grid):
    assert_same_with_gradients(monkeypatch, lambda d: fused.jacobian(d, grid), rough(grid, 2))


def test_distortion(monkeypatch, grid):
    d = steps(grid, 0.01, 0.3, 2)
    found = fused.distortion(d, grid)
    assert (found is None) == (grid.shape[1] == 15)
    monkeypatch.setenv("LEARN_LU_BACKEND", "torch")
    jacobian = grid.jacobian(d)
    deformation = grid.deformation(d, jacobian)
    expected = (
        jacobian.square().sum((1, 2)).amax((1, 2)),
        matrices.determinant(deformation).amin((1, 2)),
        matrices.trace(deformation).amin((1, 2)),
    )
    torch.testing.assert_close(tuple(found or expected), expected, rtol=1e-11, atol=0)


@pytest.mark.parametrize("grid", ["plane", "poles", "region"], indirect=True)
@pytest.mark.parametrize("longest", [0.02, 3])
def test_the_exponential_whether_or_not_it_is_held_back(monkeypatch, grid, longest):
    w = steps(grid, 0.001, 0.01, longest)
    assert_same_with_gradients(monkeypatch, lambda w: exponential(w, grid, 1), w)
    torch.testing.assert_close(exponential(w, grid, 1), exponential(w.requires_grad_(), grid, 1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_floor_and_the_balance(monkeypatch, grid, dtype):
    density, change = rough(grid, 2), rough(grid, 2)
    density[:, 0] = density[:, 0].exp()
    own = grid.like(density.to(dtype))
    assert_same_with_gradients(
        monkeypatch, lambda *x: changed_density(*x, own), density.to(dtype), change.to(dtype)
    )


@pytest.mark.parametrize("grid", ["poles and land"], indirect=True)
def test_second_derivatives(monkeypatch, grid):
    def slope(fields, d):
        map_ = by_offsets(d, grid)
        moved = map_.compose(fields, 1) + map_.interpolate(fields, 1) + grid.offsets(1e6 * d)
        loss = changed_density(fields, moved, grid).square().sum()
        return torch.cat(torch.autograd.grad(loss, (fields, d), create_graph=True), 1)

    assert_same_with_gradients(monkeypatch, slope, rough(grid, 2), cells(grid, 0.03, 0.3, 1))


@pytest.mark.parametrize("grid", ["plane", "region"], indirect=True)
@pytest.mark.parametrize("wild", [math.nan, math.inf])
def test_a_lost_value_stays_lost_and_in_its_own_member(grid, wild):
    fields, d = rough(grid, 2), steps(grid, 0.1, 0.1, 0.1)
    d[1, 0, 1, 1] = wild
    results = (
        Map(d, grid).compose(fields),
        exponential(d, grid, 0),
        changed_density(fields, d, grid),
    )
    for result in results[wild == math.inf :]:
        assert result.isfinite().flatten(1).all(1).tolist() == [True, False, True]


def test_the_kernels_are_reached_on_a_copied_grid(monkeypatch):
    grid, called, call = GRIDS["poles and land"](), set(), native.call
    fields, d = rough(grid, 2), steps(grid, 0.01, 0.02, 0.03)

    def work(grid):
        map_ = Map(exponential(d, grid, 1), grid)
        return changed_density(fields, map_.compose(fields), grid)

    before, grid = work(grid), copy.deepcopy(grid)
    monkeypatch.setattr(native, "call", lambda name, *rest: (called.add(name), call(name, *rest)))
    assert torch.equal(work(grid), before)
    assert called >= {"pad", "compose", "on_sphere", "travelled", "jacobian", "changed_density"}


def test_threads_do_not_change_a_bit():
    grid, before, results = with_land(Sphere.whole(61, 120)), torch.get_num_threads(), []
    fields, d, basis = rough(grid, 2), steps(grid, 0.03, 0.3, 1), Harmonics(grid, 20)
    orders = rough(grid, 2)[..., :61, None].repeat(1, 1, 1, 1, 2)
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            leaves = [x.clone().requires_grad_() for x in (fields, d)]
            out = changed_density(fields, Map(leaves[1], grid).compose(leaves[0], 1), grid)
            out = out + fused.jacobian(leaves[1], grid)[:, 0] + grid.pad(leaves[0])[..., 4:, 4:]
            waves = basis._kernels[True](None, orders, basis._scales[1], True)
            results.append((out, waves, *torch.autograd.grad(out, leaves, fields)))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results, rtol=0, atol=0)
