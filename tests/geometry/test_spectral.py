"""The bases, and the projection on divergence-free vectors."""

import math

import pytest
import torch

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.solvers import conjugate_gradients
from learn_lu.geometry.spectral import basis_of, divergence_free
from tests.geometry import exact
from tests.geometry.exact import randn, rms

PERIODIC = {"line": Grid.box((9,)), "plane": Grid.box((9, 12)), "volume": Grid.box((4, 6, 5))}
GRIDS = PERIODIC | {
    "walls": Grid.box((8, 10), boundaries="wall"),
    "open": Grid.box((8, 11), boundaries=("wall", "open")),
    "coast": exact.two_basins(),
    **{name: exact.globe(name, 10) for name in ("poles", "offset", "odd", "band", "box")},
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", GRIDS)
def test_analysis_is_the_adjoint_of_synthesis(name, dtype):
    fields = randn(2, GRIDS[name].ndim, *GRIDS[name].shape).to(dtype)
    grid = GRIDS[name].like(fields)
    basis = basis_of(grid)
    waves = randn(2, grid.ndim, *basis.shape, seed=1).to(dtype)
    for analyse, synthesise in (
        (basis.analyse, basis.synthesise),
        (basis.analyse_vector, basis.synthesise_vector),
    ):
        left, right = (analyse(fields) * waves).sum(), grid.mean(fields * synthesise(waves)).sum()
        assert abs(left - right) < 500 * torch.finfo(dtype).eps


@pytest.mark.parametrize("name", GRIDS)
def test_filtered_fields_are_the_sum_of_their_scaled_waves(name):
    basis, (f, g) = basis_of(GRIDS[name]), randn(2, 3, 2, *GRIDS[name].shape)
    low = 1 / (1 + basis.wavenumber)
    each = torch.stack([low, 1 - low])
    expected = basis.synthesise(low * basis.analyse(f) + each * basis.analyse(g))
    torch.testing.assert_close(basis.filtered((f, low), (g, each)), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("name", [*PERIODIC, "walls"])
def test_parseval_and_the_round_trip_on_a_box(name):
    grid = GRIDS[name]
    basis, fields = basis_of(grid), randn(1, grid.ndim, *grid.shape)
    for analyse, synthesise in (
        (basis.analyse, basis.synthesise),
        (basis.analyse_vector, basis.synthesise_vector),
    ):
        torch.testing.assert_close(synthesise(analyse(fields)), fields)
        torch.testing.assert_close(analyse(fields).square().sum(), grid.mean(fields**2).sum())


@pytest.mark.parametrize("name", ["poles", "offset"])
def test_a_harmonic_has_one_degree_and_one_part(name):
    grid = exact.globe(name, 48)
    basis, (point, frame) = basis_of(grid), exact.frames(grid)
    x, y, z = point
    gradient = exact.local(torch.stack([z, 0 * y, x]), frame)
    rotated = torch.stack([-gradient[1], gradient[0]])
    # The mean square of x z is 1/15, and that of its gradient l (l + 1) times more.
    power = basis.analyse(x * z).square().sum((0, 2))
    parts = basis.analyse_vector(torch.stack([gradient, rotated])).square().sum((2, 4))
    assert [float(power[2]), float(power.sum())] == pytest.approx([1 / 15] * 2, rel=3e-3)
    for found in (parts[..., 2], parts.sum(-1)):
        torch.testing.assert_close(found, 0.4 * torch.eye(2).double(), atol=2e-3, rtol=0)


def test_smoothing_damps_a_wave_as_a_gaussian_does():
    for grid in (Grid.box((16, 20)), Grid.box((16, 20), boundaries="wall")):
        x, y = grid.coordinates
        wave = (3 * x).cos() * y.cos()
        expected = 5 + math.exp(-10 * 0.4**2 / 2) * wave
        torch.testing.assert_close(basis_of(grid).smooth(5 + wave, 0.4), expected)
    grid = exact.globe("poles", 24)
    x, _, z = exact.frames(grid)[0]
    expected = 5 + math.exp(-6 * 0.4**2 / 2) * x * z
    torch.testing.assert_close(basis_of(grid).smooth(5 + x * z, 0.4), expected, atol=2e-3, rtol=0)


def test_smoothing_averages_over_water_alone():
    grid = GRIDS["coast"]
    smoothed = basis_of(grid).smooth(7 + 1e6 * (1 - grid.wet), 0.5)
    assert (smoothed - 7)[grid.wet > 0].abs().max() < 1e-10


@pytest.mark.parametrize("name", ["plane", "volume", "walls"])
def test_the_rotational_parts_have_no_divergence(name):
    grid = GRIDS[name]
    waves = randn(1, grid.ndim, *basis_of(grid).shape)
    assert rms(grid.divergence(basis_of(grid).synthesise_vector(waves))) > 1
    waves[:, 0] = 0
    assert rms(grid.divergence(basis_of(grid).synthesise_vector(waves))) < 1e-10


@pytest.mark.parametrize(("dtype", "limit"), [(torch.float32, 2e-3), (torch.float64, 1e-9)])
@pytest.mark.parametrize("name", GRIDS)
def test_the_projection_is_divergence_free_and_orthogonal(name, dtype, limit):
    grid = GRIDS[name]
    vectors = randn(2, grid.ndim, *grid.shape).to(dtype)
    projected, converged = divergence_free(vectors, grid)
    assert converged.all()
    before, after = (grid.mean(grid.divergence(v) ** 2).sqrt() for v in (vectors, projected))
    assert (after < limit * before).all()
    assert grid.mean(projected * (vectors - projected)).sum(1).abs().max() < limit


def test_the_projection_finds_the_helmholtz_part_and_admits_when_it_has_not():
    grid = Grid.box((16, 16))
    x, y = grid.coordinates
    swirl = torch.stack([y.sin(), (2 * x).cos()])[None]
    projected, _ = divergence_free(swirl + (x + y).cos(), grid)
    torch.testing.assert_close(projected, swirl)
    assert not divergence_free(randn(1, 2, 16, 16), grid, iterations=2)[1].any()


def test_conjugate_gradients_solve_each_problem_of_a_batch():
    root, rhs = randn(6, 6), randn(3, 6, seed=1) * torch.tensor([[1], [0], [1e-20]])
    matrix = root @ root.T + torch.eye(6)
    found, converged = conjugate_gradients(
        lambda x: x @ matrix, rhs, tolerance=1e-12, iterations=20
    )
    assert converged.all()
    torch.testing.assert_close(found, torch.linalg.solve(matrix, rhs.T).T, atol=0, rtol=1e-9)
