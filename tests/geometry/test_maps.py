"""The inverse map, the flow of a steady field, and the refusals of grids and schemas."""

import numpy as np
import pytest
import torch

from learn_lu.errors import InputError
from learn_lu.geometry.axis import Axis
from learn_lu.geometry.coast import Coast
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.maps import Map, flow_displacement
from learn_lu.geometry.pullback import pullback
from learn_lu.geometry.tensors import Schema
from tests.geometry import exact
from tests.geometry.exact import SLOTS, order, rms, schema_of, waves


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(64,), (32, 48), (14, 14, 14)])
def test_the_inverse_leads_back(shape, dtype):
    grid, wave = Grid.box(shape), waves(len(shape), len(shape), 1)
    x = grid.coordinates
    back = Map((0.5 + 0.6 * wave(x))[None].to(dtype), grid).inverse()[0]
    assert (back + 0.5 + 0.6 * wave(x + back)).abs().max() < 0.15 * grid.cell_size**4


@pytest.mark.parametrize("name", ["poles", "offset"])
def test_the_inverse_of_a_rotation_is_the_opposite_rotation(name):
    grid = exact.globe(name, 24)
    point, _ = exact.frames(grid)
    there, back = (exact.great_circle(grid, exact.turn(point, angle)) for angle in (0.4, -0.4))
    torch.testing.assert_close(Map(there[None], grid).inverse()[0], back, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("grid", "limit"), [(Grid.box((48, 48)), 1e-3), (exact.two_basins(32, 40), 0.2)]
)
def test_the_inverse_undoes_the_pullback_of_every_type(grid, limit):
    schema = schema_of(SLOTS, 2)
    state = 2 + waves(len(schema.names), 2, 0)(grid.coordinates)[None]
    d = 0.2 * waves(2, 2, 1)(grid.coordinates)[None] * Coast.of(grid).taper
    moved = pullback(state, d, schema, grid)
    restored = pullback(moved, Map(d, grid).inverse(), schema, grid)
    assert rms(restored - state) < limit * rms(moved - state)


def test_a_fold_has_no_inverse():
    grid = Grid.box((16,))
    with pytest.raises(InputError, match="no inverse"):
        Map(2 * grid.coordinates.sin()[None], grid).inverse()


def test_the_flow_is_right_to_fifth_order():
    """dx/dt = s sin x carries tan(x / 2) to exp(s) tan(x / 2)."""
    grid = Grid.box((512,))
    x = grid.coordinates[None]

    def error(s):
        landing = 2 * torch.atan2(np.exp(s) * (x / 2).sin(), (x / 2).cos())
        return rms(flow_displacement(s * x.sin(), grid) - (landing - x))

    assert order(error(0.4), error(0.2)) > 5.7


def test_the_flow_of_a_rigid_rotation_follows_small_circles():
    grid = exact.globe("poles", 24)
    point, frame = exact.frames(grid)

    def error(angle):
        spin = angle * (exact.turn(point, 1e-5) - exact.turn(point, -1e-5)) / 2e-5
        found = flow_displacement(exact.local(spin, frame)[None], grid)[0]
        return rms(found - exact.great_circle(grid, exact.turn(point, angle)))

    # The series leaves out the sphere's curvature, which enters at third order.
    assert order(error(0.2), error(0.1)) > 2.8
    assert error(0.1) < 1e-4


def test_a_schema_survives_its_json_form():
    schema = schema_of(SLOTS, 3)
    assert Schema.parse(schema.as_dict(), 3) == schema


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Schema.parse({"h": "densty"}, 2), "not a tensor type"),
        (lambda: Schema.parse({"u": "vector"}, 2), "has 2 components"),
        (lambda: Schema.parse({"u": "scalar", "u,v": "flux"}, 2), "twice"),
        (lambda: Schema.parse({}, 2), "must give each field"),
        (lambda: schema_of(["vector"], 2).split(torch.ones(1, 3, 4, 4)), "got 3 channels"),
        (lambda: Axis(3, 1.0), "at least 4 cells"),
        (lambda: Axis(8, -1.0), "must be positive"),
        (lambda: Axis(8, 1.0, ("walls", "walls")), "ends of an axis"),
        (lambda: Axis(8, 1.0, ("periodic", "wall")), "ends of an axis"),
        (lambda: Grid.box((4, 4), mask=np.zeros((4, 4))), "Every cell is land"),
        (lambda: Grid.box((4, 4), mask=np.ones((4, 5))), "mask of shape"),
        (lambda: Map(torch.ones(1, 1, 4, 4), Grid.box((4, 4))), "Expected displacements"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()
