import math

import pytest
import torch

from learn_lu.errors import InputError
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.sphere import Sphere
from learn_lu.models import initial_states as states
from learn_lu.models.thermal_shallow_water import ThermalShallowWater


def uniform(grid, *values):
    return grid.broadcast(grid.table([values])).repeat(1, 1, *grid.shape)


def eddies(grid):
    x, y = grid.coordinates
    waves = [(x + y).sin(), (x - 2 * y).cos(), 2 * y.cos(), 2 * x.sin() * y.sin()]
    return uniform(grid, 1, 9, 0, 0) + 0.1 * torch.stack(waves)


@pytest.mark.parametrize(("damping", "order"), [(0, 4), (20, 3)])
def test_thermogeostrophic_balance_is_steady_to_the_order_of_the_scheme(damping, order):
    model, errors = ThermalShallowWater(coriolis=states.CORIOLIS, damping=damping), []
    for size in (32, 64):
        grid = Grid.box([size, 4], states.BALANCE_BOX)
        start = states.thermogeostrophic_balance(grid)[None]
        errors.append(float((model(start, grid, 43200.0) - start)[:, 0].abs().max()) / 5960)
    assert errors[1] < 1e-4
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


def test_the_double_vortex_has_its_reference_means():
    grid = Grid.box([128, 128], states.VORTEX_BOX)
    h, theta, u, v = states.double_vortex(grid)
    means = grid.mean(torch.stack([h, h * theta, h * (u * u + v * v) / 2, h * h * theta / 2]))
    assert means.tolist() == pytest.approx([749.648772, 7382.3343, 11531.1526, 2767641.7], rel=2e-8)


def test_the_double_vortex_is_geostrophic():
    grid = Grid.box([128, 128], states.VORTEX_BOX)
    h, _, u, v = states.double_vortex(grid)
    along_x, along_y = states.GRAVITY / states.CORIOLIS * grid.gradient(h)
    assert torch.hypot(u + along_y, v - along_x).max() < 1e-3 * u.max()


def test_a_channel_keeps_its_mass_and_its_walls_part_the_two_sides():
    grid = Grid.box([48, 8], boundaries=["periodic", "wall"])
    x, y = grid.coordinates
    start = uniform(grid, 1, 9, 0, 0)
    start[:, 0] += 0.1 * (1 + x.sin()) * (y < 0.8)
    start[:, 3] -= 0.2 * (y < 0.8)
    model = ThermalShallowWater(step=0.04)
    # Two steps reach twelve cells, so only a leak could touch the far wall.
    assert (model(start, grid, 0.08) - start)[..., -4:, :].abs().max() < 1e-14
    later = model(start, grid, 2.0)
    assert (later - start)[..., -4:, :].abs().max() > 1e-3
    assert abs(grid.mean(later - start)[0, 0]) < 1e-14


def test_a_kelvin_wave_runs_with_the_wall_on_its_right():
    grid = Grid.box([64, 32], boundaries=["periodic", "wall"])
    x, y = grid.coordinates
    rest = uniform(grid, 1, 9, 0, 0)

    def wave(time):
        return uniform(grid, 1, 0, 3, 0) * (-2 * y / 3).exp() * (x - 3 * time).cos()

    later = ThermalShallowWater(coriolis=2, damping=0)(rest + 1e-6 * wave(0), grid, 0.5)
    assert ((later - rest) / 1e-6 - wave(0.5)).norm() < 0.004 * wave(0).norm()


@pytest.mark.parametrize("coriolis", [0, 4])
def test_gravity_waves_have_their_frequency(coriolis):
    grid = Grid.box([4, 48])
    x, rest = grid.coordinates[0], uniform(grid, 1, 9, 0, 0)
    frequency = math.hypot(coriolis, 3)

    def wave(time):
        phase = x - frequency * time
        return torch.stack([phase.cos(), 0 * x, frequency * phase.cos(), coriolis * phase.sin()])

    model = ThermalShallowWater(coriolis=coriolis, damping=0, step=0.02)
    later = model(rest + 1e-7 * wave(0), grid, 0.6)
    assert ((later - rest) / 1e-7 - wave(0.6)).abs().max() < 1e-3


def test_kappa_draws_the_pressure_to_its_reference():
    grid = Grid.box([4, 4])
    model = ThermalShallowWater(kappa=0.3, pressure=8, step=0.02)
    later = model(uniform(grid, 2, 9, 0, 0), grid, 1.0)
    assert (later - uniform(grid, 2, 4 + 5 * math.exp(-0.6), 0, 0)).abs().max() < 1e-6


def test_relaxation_draws_every_variable_to_the_jets():
    grid = Grid.box([16, 4])
    start = eddies(grid)
    forced, free = (
        ThermalShallowWater(coriolis=3, relaxation=rate)(start, grid, 1e-6) for rate in (0.5, 0)
    )
    pull = 0.5 * (states.jets(grid, coriolis=3) - start)
    assert ((forced - free) / 1e-6 - pull).abs().max() < 1e-4


def test_it_is_third_order_in_time():
    grid = Grid.box([16, 16])
    coarse, middle, fine = (
        ThermalShallowWater(step=step)(eddies(grid), grid, 0.1) for step in (0.02, 0.01, 0.005)
    )
    assert math.log2((coarse - middle).norm() / (middle - fine).norm()) == pytest.approx(3, abs=0.1)


def test_without_forcing_the_energy_is_kept():
    grid, model = Grid.box([32, 32]), ThermalShallowWater(damping=0, step=0.004)
    start = eddies(grid)
    before, after = (model.invariants(s, grid)["energy"] for s in (start, model(start, grid, 0.2)))
    assert abs(grid.mean(after - before)) < 1e-6 * (after - before).abs().max()


@pytest.mark.parametrize("grid", [Sphere.whole(8, 8), Grid.box([8, 8], boundaries="open")])
def test_other_grids_are_refused(grid):
    with pytest.raises(InputError, match="periodic or between walls"):
        ThermalShallowWater()(uniform(grid, 1, 9, 0, 0), grid, 0.1)
