"""The sphere against calculus in the space around it."""

import math

import pytest
import torch

from learn_lu.geometry.pullback import pullback
from learn_lu.geometry.sphere import Sphere
from tests.geometry import exact
from tests.geometry.exact import frames, globe, local, order, schema_of, turn, waves

FIELD = waves(3, 3, 3, 2)


def inside(grid):
    """Cells that nothing reaches from beyond an open edge."""
    keep = torch.ones(grid.shape, dtype=torch.bool)
    for axis, position in zip(grid.axes, grid.coordinates, strict=True):
        for end, edge in zip(axis.ends, axis.centres[[0, -1]], strict=True):
            if end == "open":
                keep &= (position - edge).abs() > 0.55
    return keep


def rotation_error(grid, kind, cells, dtype=torch.float64):
    """The largest error after a rigid rotation, as a share of the largest change."""
    (point, frame), angle = frames(grid), cells * grid.lat.spacing
    landing = turn(point, angle)
    if kind == "vector":
        start, end = local(FIELD(point), frame), local(turn(FIELD(landing), -angle), frame)
    else:
        start, end = 2 + FIELD(point)[:1], 2 + FIELD(landing)[:1]
    d = exact.great_circle(grid, landing)
    moved = pullback(start[None].to(dtype), d[None].to(dtype), schema_of([kind], 2), grid)[0]
    return float((moved - end)[:, inside(grid)].abs().max() / (end - start).abs().max())


@pytest.mark.parametrize("cells", [0.02, 0.3, 2.3])
@pytest.mark.parametrize("kind", ["scalar", "density", "vector"])
@pytest.mark.parametrize("name", ["poles", "offset", "odd", "hemisphere", "band", "box"])
def test_a_rigid_rotation_over_the_poles(name, kind, cells):
    coarse, fine = (rotation_error(globe(name, n), kind, cells) for n in (24, 48))
    # The conservative divergence is of lower order at a pole, as is an odd number of longitudes.
    limit, least_order = (0.015, 0.7) if kind == "density" or name == "odd" else (1e-3, 2.1)
    assert fine < limit
    # The error is relative to a change that shrinks with the cell, which hides one order.
    assert order(coarse, fine) > least_order


@pytest.mark.parametrize("cells", [0.02, 2.3])
@pytest.mark.parametrize("kind", ["scalar", "density", "vector"])
@pytest.mark.parametrize("poles", [True, False])
def test_float32_in_metres_matches_float64_on_the_unit_sphere(poles, kind, cells):
    single = rotation_error(Sphere.whole(24, 48, poles=poles), kind, cells, torch.float32)
    double = rotation_error(Sphere.whole(24, 48, poles=poles, radius=1.0), kind, cells)
    assert single == pytest.approx(double, abs=1e-3)


def test_many_small_steps_over_the_poles_add_up_to_one_rotation():
    grid = globe("poles", 24)
    point, frame = frames(grid)

    def rotated(angle):
        smooth = waves(3, 3, 3)(turn(point, angle))
        return torch.cat([2 + smooth[:2], local(turn(smooth, -angle), frame)])[None]

    state = rotated(0)
    d = exact.great_circle(grid, turn(point, 2 * math.pi / 240))[None]
    for _ in range(60):
        state = pullback(state, d, schema_of(["scalar", "density", "vector"], 2), grid)
    assert (state - rotated(math.pi / 2)).abs().max() < 0.01


def derivative_errors(grid):
    point, frame = frames(grid)
    point.requires_grad_()
    field = FIELD(point)
    tangent = field - point * (field * point).sum(0)
    gradient = local(exact.slopes(field[:1], point)[0], frame)
    jacobian = torch.einsum("pi...,ij...,qj...->pq...", frame, exact.slopes(tangent, point), frame)
    vector = local(tangent, frame).detach()[None]
    errors = (
        grid.gradient(field[0].detach()) - gradient,
        grid.jacobian(vector)[0] - jacobian,
        grid.divergence(vector)[0] - jacobian[0, 0] - jacobian[1, 1],
    )
    return [float(error.detach().abs().max()) for error in errors]


@pytest.mark.parametrize("name", ["poles", "offset"])
def test_derivatives_converge_on_every_row_poles_included(name):
    coarse, fine = (derivative_errors(globe(name, n)) for n in (24, 48))
    gradient, jacobian, divergence = map(order, coarse, fine)
    assert min(gradient, jacobian) > 3.7
    assert divergence > 1
    assert max(fine[:2]) < 3e-4
    assert fine[2] < 0.04


@pytest.mark.parametrize("name", ["poles", "offset"])
def test_cells_cover_the_sphere(name):
    assert float(globe(name, 8).area.sum()) == pytest.approx(4 * math.pi)


@pytest.mark.parametrize("name", ["poles", "offset"])
def test_separations_lead_to_the_other_cell_even_at_the_antipode(name):
    grid = globe(name, 6)
    point, frame = (x.flatten(-2) for x in frames(grid))
    paths = grid.separations()
    angle = paths.norm(dim=0)
    heading = torch.einsum("pif,pft->ift", frame, paths) * torch.sinc(angle / math.pi)
    landing = point[:, :, None] * angle.cos() + heading
    torch.testing.assert_close(landing, point[:, None].expand_as(landing))
