import math

import numpy as np
import pytest
import torch

from learn_lu.errors import InputError
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.sphere import Sphere
from learn_lu.models.advection_diffusion import AdvectionDiffusion


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_wave_moves_downstream_and_decays(ndim):
    grid, velocity = Grid.box([24] * ndim), [0.9, -0.4, 0.2][:ndim]
    phase = grid.coordinates.sum(0)[None, None]
    later = AdvectionDiffusion(velocity=velocity, diffusivity=0.1)(phase.sin(), grid, 1.0)
    assert (later - math.exp(-0.1 * ndim) * (phase - sum(velocity)).sin()).abs().max() < 5e-4


@pytest.mark.parametrize(("kind", "weight"), [("scalar", 0), ("density", 1), ("n_vector", -1)])
def test_a_compressible_flow_moves_each_type_by_its_own_law(kind, weight):
    grid = Grid.box([128])
    x = grid.coordinates[0]
    # Along dx/dt = sin x, tan(x/2) grows as exp t.
    origin = 2 * torch.atan(math.exp(-0.5) * (x / 2).tan())
    exact = (2 + origin.cos()) * (origin.sin() / x.sin()) ** weight
    model = AdvectionDiffusion({"f": kind}, velocity=[x.sin().numpy()])
    assert (model((2 + x.cos())[None, None], grid, 0.5) - exact).abs().max() < 5e-3


def test_it_is_second_order_in_time():
    grid = Grid.box([256])
    x = grid.coordinates

    def run(step):
        return AdvectionDiffusion(velocity=x.sin(), diffusivity=0.01, step=step)(
            x.cos()[None], grid, 1.0
        )

    coarse, middle, fine = run(1 / 4), run(1 / 8), run(1 / 16)
    assert (coarse - middle).norm() / (middle - fine).norm() == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("poles", [True, False])
def test_a_harmonic_turns_over_the_poles_and_decays(poles):
    grid = Sphere.whole(18 + poles, 36, poles=poles, radius=1.0)
    lon, lat = grid.coordinates
    about_y = [-lat.sin() * lon.sin(), -lon.cos()]
    later = AdvectionDiffusion(velocity=about_y, diffusivity=0.02)(lat.sin()[None, None], grid, 1.0)
    exact = math.exp(-0.04) * (math.cos(1) * lat.sin() + math.sin(1) * lat.cos() * lon.cos())
    assert (later - exact).abs().max() < 3e-3


def test_diffusion_smooths_noise_on_the_poles():
    grid = Sphere.whole(13, 24, radius=1.0)
    noise = torch.randn(1, 1, *grid.shape, generator=torch.Generator().manual_seed(0))
    noise[..., [0, -1], :] = 1
    later = AdvectionDiffusion(diffusivity=0.1)(noise, grid, 2.0)
    assert grid.mean(later**2) < 0.3 * grid.mean(noise**2)


def test_nothing_passes_through_land():
    mask = np.ones((12, 16), bool)
    mask[:, 8] = False
    grid = Grid.box(mask.shape, boundaries="wall", mask=mask)
    state = torch.zeros(1, 1, *mask.shape, dtype=torch.float64)
    state[..., :4] = 1
    velocity = [np.where(mask, 0.5, np.nan), 0]
    later = AdvectionDiffusion({"f": "density"}, velocity=velocity, diffusivity=0.2)(state, grid, 2)
    assert later[..., 7].min() > 0.1
    assert later[..., 9:].abs().max() == 0
    assert abs(grid.mean(later - state)) < 1e-14


def test_a_blob_leaves_through_an_open_edge():
    grid = Grid.box([48], boundaries="open")
    blob = (-4 * (grid.coordinates - math.pi) ** 2).exp()[None]
    assert AdvectionDiffusion(velocity=[1], step=0.02)(blob, grid, 6.0).abs().max() < 1e-3


def test_the_default_is_at_rest_in_any_dimension():
    state = torch.arange(8.0).view(1, 1, 8)
    assert torch.equal(AdvectionDiffusion()(state, Grid.box([8]), 1.0), state)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"velocity": [1, 2, 3]}, r"shape \(2,\) or \(2, 8, 8\)"),
        ({"velocity": np.ones((2, 8, 7))}, r"got \(2, 8, 7\)"),
        ({"velocity": ["u", "v"]}, "one number or one array"),
        ({"velocity": 1.0}, "one number or one array"),
        ({"velocity": [math.nan, 0]}, "NaN"),
        ({"diffusivity": -1}, "0 or more"),
        ({"diffusivity": 1e12}, "length²/time"),
        ({"step": 0}, "positive"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        AdvectionDiffusion(**options)(torch.ones(1, 1, 8, 8), Grid.box([8, 8]), 1.0)
