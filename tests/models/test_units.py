"""A model gives the same physical forecast in whatever units the data come."""

import math

import pytest
import torch

from learn_lu.errors import InputError
from learn_lu.geometry.axis import Axis
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.sphere import Sphere
from learn_lu.models.registry import make_model
from learn_lu.units import StateUnits

SCALARS = dict.fromkeys("quv", "scalar")


@pytest.mark.parametrize(
    ("cell", "length", "speed", "wind", "dt", "time"),
    [
        (3600, "m", 2, "m/s", 3600, "s"),
        (3.6, "km", 2, "m s-1", 3600, "s"),
        (3.6, "km", 200, "cm s**-1", 1, "hours"),
        (3.6, "km", 7.2, None, 1, "hours"),
    ],
)
def test_a_wind_of_two_cells_an_hour(cell, length, speed, wind, dt, time):
    q = torch.sin(torch.arange(12.0) * math.pi / 6).expand(12, 12)
    state = torch.stack([q, 0 * q + speed, 0 * q])[None]
    model = make_model("advection", SCALARS).in_units(
        StateUnits({"u": wind, "v": wind}, length, time)
    )
    moved = model(state, Grid([Axis(12, cell)] * 2), dt)
    torch.testing.assert_close(moved[0, 0], q.roll(2, 1), atol=1e-4, rtol=0)


def test_vorticity_in_other_units():
    grid = Sphere.whole(16, 16)
    lon, lat = grid.coordinates
    state = (2 * lat.cos() ** 2 * lat.sin() * (2 * lon).cos())[None, None]
    model = make_model("barotropic_vorticity", {"vo": "scalar"})
    other = model.in_units(StateUnits({"vo": "1e-5 s-1"}, "m", "hours"))
    torch.testing.assert_close(other(state, grid, 6), 1e5 * model(1e-5 * state, grid, 21600))


@pytest.mark.parametrize(
    ("name", "tensors", "units", "cause"),
    [
        ("advection", SCALARS, {"u": "K"}, "'K'.*'km/s'"),
        ("barotropic_vorticity", {"u": "scalar"}, {"u": "Pa"}, "'Pa'.*'s-1'"),
        ("thermal_shallow_water", None, {"u": "m s-1"}, "'m s-1'.*'km'"),
    ],
)
def test_units_that_do_not_suit_are_named(name, tensors, units, cause):
    with pytest.raises(InputError, match=cause):
        make_model(name, tensors).in_units(StateUnits(units, "km", "s"))
