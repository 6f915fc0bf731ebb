import math

import numpy as np
import pytest
import torch

from learn_lu.errors import InputError
from learn_lu.geometry.axis import Axis
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.sphere import Sphere
from learn_lu.models.advection import Advection

SCALARS = {"f": "scalar", "u": "scalar", "v": "scalar"}


def test_a_scalar_velocity_solves_burgers_equation_at_second_order():
    grid = Grid.box([255])
    x = grid.coordinates[None]
    exact = x.sin()
    for _ in range(60):
        exact = (x - 0.5 * exact).sin()
    models = [Advection({"u": "scalar"}, velocity=["u"], step=step) for step in (0.125, 0.0625)]
    coarse, fine = ((model(x.sin(), grid, 0.5) - exact).abs().max() for model in models)
    assert fine < 2e-3
    assert coarse / fine > 3.3


def test_shear_turns_vectors_and_one_forms_in_opposite_ways():
    grid = Grid.box([32, 8])
    y = grid.coordinates[1]
    one, zero = torch.ones_like(y), torch.zeros_like(y)
    tensors = {"a,b": "vector", "u": "scalar", "v": "scalar", "c,d": "one_form"}
    later = Advection(tensors)(torch.stack([zero, one, y.sin(), zero, one, zero])[None], grid, 1.5)
    exact = torch.stack([1.5 * y.cos(), one, y.sin(), zero, one, -1.5 * y.cos()])
    assert (later - exact).abs().max() < 1e-3


def test_features_move_with_a_share_of_the_smoothed_velocity():
    grid = Grid.box([32, 32])
    x, y = grid.coordinates
    state = torch.stack([x.sin(), 1 + (2 * y).sin(), 0 * y])[None]
    later = Advection(SCALARS, share=0.5, smoothing=0.6)(state, grid, 1.0)
    steering = 0.5 * (1 + math.exp(-((2 * 0.6) ** 2) / 2) * (2 * y).sin())
    assert (later[0, 0] - (x - steering).sin()).abs().max() < 6e-3


@pytest.mark.parametrize(("kind", "smoothing"), [("vector", 0), ("vector", 0.05), ("flux", 0)])
@pytest.mark.parametrize("poles", [True, False])
def test_solid_body_rotation_crosses_the_poles(poles, kind, smoothing):
    grid = Sphere.whole(24 + poles, 48, poles=poles, radius=1.0)
    lon, lat = grid.coordinates
    state = torch.stack([0.5 * lat.sin() ** 2, -lat.sin() * lon.sin(), -lon.cos()])[None]
    model = Advection({"f": "density", ("u", "v"): kind}, smoothing=smoothing, step=0.2)
    later = model(state, grid, 1.0)
    exact = 0.5 * (math.cos(1) * lat.sin() + math.sin(1) * lat.cos() * lon.cos()) ** 2
    assert (later[0, 0] - exact).abs().max() < 0.01
    assert (later - state)[:, 1:].abs().max() < 0.02


def gale(ends):
    """Rough winds that cross three cells an interval, around an island."""
    mask = np.ones((12, 14), bool)
    mask[4:7, 5:8] = False
    grid = Sphere(Axis(14, 0.02, ends), Axis(12, 0.02, ends, 0.6), mask)
    state = 15 * torch.randn(1, 4, 12, 14, generator=torch.Generator().manual_seed(0))
    state[:, :2] = 1 + state[:, :2].abs() / 100
    return grid, state


@pytest.mark.parametrize("kind", ["scalar", "one_form", "flux"])
def test_rough_winds_stay_bounded(kind):
    grid, start = gale(("open", "open"))
    model, state = Advection({"f": "scalar", "h": "density", ("u", "v"): kind}, step=21600), start
    for _ in range(25):
        state = model(state, grid, 21600.0)
    assert start[:, 0].min() <= state[:, 0].min() <= state[:, 0].max() <= start[:, 0].max()
    assert state[:, 2:].abs().max() <= 1.001 * start[:, 2:].norm(dim=1).max()
    assert state[:, 1].min() >= 0
    assert grid.mean(state[:, 1]) < 25 * grid.mean(start[:, 1])


def test_a_closed_basin_keeps_its_mass_and_land_is_never_read():
    grid, state = gale(("wall", "wall"))
    state = state.double()
    model = Advection({"f": "scalar", "h": "density", "u,v": "vector"}, smoothing=1e5)
    later = model(state, grid, 21600.0)
    other = model(torch.where(grid.wet > 0, state, 1e3), grid, 21600.0)
    assert (later - state)[:, 1].abs().max() > 0.1
    assert abs(grid.mean(later - state)[0, 1]) < 1e-14
    assert ((later - other) * grid.wet).abs().max() < 1e-9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"velocity": ["uo", "vo"]}, r"\['uo', 'vo'\] among the fields, which are \['f'"),
        ({"velocity": [1.0, 0.0]}, "use advection_diffusion"),
        ({"velocity": ["u"]}, "The grid is 2-D"),
        ({"share": "half"}, "model.share"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        Advection(SCALARS, **options)(torch.ones(1, 3, 8, 8), Grid.box([8, 8]), 1.0)
