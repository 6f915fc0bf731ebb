import numpy as np
import pytest
import torch

from learn_lu.errors import InputError
from learn_lu.geometry.coast import Coast
from learn_lu.geometry.curvilinear import Curvilinear
from learn_lu.geometry.maps import Map
from learn_lu.geometry.metric import Metric, unit_vectors
from learn_lu.geometry.pullback import pull, pullback
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.sphere import EARTH_RADIUS, Sphere
from learn_lu.geometry.tensors import Schema
from learn_lu.geometry.tripolar import NorthFold
from tests.geometry import curved
from tests.geometry.exact import randn


def over_the_pole(n, edge="open"):
    points, areas = curved.stretched(n)
    return Curvilinear(Metric.of(points, EARTH_RADIUS).with_sizes(areas, None), [(edge, edge)] * 2)


def tripolar(n, through_centres, edge="open"):
    points, sea = curved.tripolar(n, through_centres)
    fold = NorthFold(4 * n, 0 if through_centres else 4 * n - 1, through_centres)
    metric = Metric.of(points, EARTH_RADIUS, periodic=True, fold=fold)
    return Curvilinear(metric, [("periodic", "periodic"), (edge, "fold")]).with_mask(sea)


def miss_of_rotation(grid, kind, angle, inner):
    """The pullback's largest error in the cells `inner`, as a share of the largest change."""
    points, inner = grid.metric.points, torch.from_numpy(inner)
    matrix, d = curved.turned(points, angle)
    here = unit_vectors(*points)
    there = np.einsum("ab,byx->ayx", matrix, here)
    if kind == "vector":
        ends = curved.flow(here), np.einsum("ba,byx->ayx", matrix, curved.flow(there))
        before, after = (grid.along_axes(grid.table([curved.components(v, points)])) for v in ends)
    else:
        before, after = (grid.table([[curved.scalar(x)]]) for x in (here, there))
    schema = Schema.parse({"u,v" if kind == "vector" else "f": kind}, 2)
    # In one step, since a rotation runs into the coasts outside `inner`.
    moved = pull(before, Map(grid.along_axes(grid.table([d])), grid), schema)
    return float((moved - after)[..., inner].abs().max() / (after - before)[..., inner].abs().max())


@pytest.mark.parametrize(
    ("kind", "angle"),
    [("scalar", 0.002), ("scalar", 0.06), ("density", 0.002), ("density", 0.06), ("vector", 0.002)],
)
def test_a_rotation_over_the_pole_converges(kind, angle):
    misses = []
    for n in (24, 48):
        grid, inner = over_the_pole(n), np.zeros((n, n + 4), bool)
        inner[n // 6 : -n // 6, n // 6 : -n // 6] = True
        assert grid.metric.points[1][inner].max() > np.radians(88)
        misses.append(miss_of_rotation(grid, kind, angle, inner))
    assert misses[0] < 0.02
    assert misses[0] / misses[1] > 4


@pytest.mark.parametrize("through_centres", [False, True])
@pytest.mark.parametrize("angle", [0.002, 0.08])
@pytest.mark.parametrize("kind", ["scalar", "density", "vector"])
def test_the_northern_fold_is_no_edge(kind, angle, through_centres):
    grid = tripolar(24, through_centres)
    inner = grid.metric.points[1] > np.radians(80)
    assert inner[-1].any()
    miss = miss_of_rotation(grid, kind, angle, inner)
    assert miss < 0.005


@pytest.mark.parametrize("cells", [0.05, 1.0])
@pytest.mark.parametrize("seam", [None, False, True])
def test_a_density_keeps_its_total(seam, cells):
    grid = over_the_pole(24, "wall") if seam is None else tripolar(12, seam, "wall")
    places = unit_vectors(*grid.metric.points)
    d = grid.along_axes(grid.table([curved.components(curved.flow(places), grid.metric.points)]))
    d = d * Coast.of(grid).taper * (cells * grid.cell_size / 4)
    before = grid.table([[curved.scalar(places)]])
    after = pullback(before, d, Schema.parse({"h": "density"}, 2), grid)
    assert (after - before).abs().max() > 0.05 * cells
    assert abs(((after - before) * grid.area).sum()) < 1e-14 * (before * grid.area).sum()


@pytest.mark.parametrize("through_centres", [False, True])
def test_what_leaves_by_the_fold_comes_in_by_it(through_centres):
    grid = tripolar(8, through_centres, "wall")
    flux = randn(1, 2, *grid.shape)
    for divergence in (grid.divergence(flux), grid.face_divergence(flux)):
        assert abs(grid.mean(divergence)) < 1e-14 * grid.mean(divergence.abs())
    assert Coast.of(grid).count == 2


@pytest.mark.parametrize("through_centres", [False, True])
def test_waves_are_smooth_across_the_fold_and_analysed_by_their_adjoint(through_centres):
    grid = tripolar(16, through_centres)
    basis = basis_of(grid)
    waves = randn(1, 2, *basis.shape) * (basis.wavenumber * grid.cell_size < 0.4)
    vectors = basis.synthesise_vector(waves)
    bends = grid.pad(vectors, rank=1)[..., 2:-2].diff(2, -2).abs()[..., 10:22]
    assert bends[..., -3:, :].max() < 0.2 * vectors.abs().max()
    other = randn(1, 2, *grid.shape)
    torch.testing.assert_close(
        grid.mean(vectors * other).sum(), (waves * basis.analyse_vector(other)).sum()
    )


def test_a_latitude_longitude_box_agrees_with_the_sphere():
    whole = Sphere.whole(90, 180, poles=False)
    lon, lat = (
        type(axis)(20, axis.spacing, ("open", "open"), 0.5) for axis in (whole.lon, whole.lat)
    )
    even = Sphere(lon, lat)
    grid = Curvilinear(Metric.of(even.coordinates.numpy(), EARTH_RADIUS), [lon.ends, lat.ends])
    d = 3e5 * torch.ones(1, 2, 20, 20, dtype=torch.float64)
    inner = (..., slice(3, -3), slice(3, -3))
    for name in ("offsets", "jacobian"):
        ours, theirs = (getattr(one, name)(d)[inner] for one in (grid, even))
        assert (ours - theirs).abs().max() < 1e-4 * theirs.abs().max()
    assert (grid.separations() - even.separations()).abs().max() < 1e-3 * even.cell_size


def test_a_skewed_grid_is_refused_unless_it_is_so_on_land_alone():
    x, y = np.meshgrid(np.arange(12.0), np.arange(12.0))
    points = np.radians([x + 0.03 * (y - 7).clip(0) ** 2, y])
    grid = Curvilinear(Metric.of(points, EARTH_RADIUS), [("open", "open")] * 2)
    grid.with_mask(y < 7)
    with pytest.raises(InputError, match="not orthogonal"):
        grid.with_mask(y < 11)
