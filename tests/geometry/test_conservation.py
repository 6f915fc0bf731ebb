"""What each tensor type keeps, to round-off or at a measured order."""

import numpy as np
import pytest
import torch

from learn_lu.geometry.coast import Coast
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.pullback import pullback
from learn_lu.geometry.sphere import Sphere
from learn_lu.models.thermal_shallow_water import ThermalShallowWater
from tests.geometry import exact
from tests.geometry.exact import order, randn, schema_of, waves

DENSITY = schema_of(["density"], 2)


def random_maps(grid, count=1000):
    """Compressible maps of a few hundredths of a cell. Every fiftieth spans about a cell."""
    if isinstance(grid, Sphere):
        point, frame = exact.frames(grid)
        modes = [exact.local(waves(3, 3, seed, 2)(point), frame) for seed in range(8)]
    else:
        modes = [waves(2, 2, seed)(grid.coordinates) for seed in range(8)]
    modes = torch.stack(modes) * grid.cell_size * Coast.of(grid).taper
    for index, amplitudes in enumerate(randn(count, 8)):
        yield torch.tensordot(amplitudes, modes, 1)[None] * (0.03 if index % 50 else 0.25)


def wander(state, schema, grid, count=1000):
    for d in random_maps(grid, count):
        state = pullback(state, d.to(state.dtype), schema, grid)
    return state


def test_thermal_shallow_water_keeps_mass_energy_and_momentum():
    grid, model = Grid.box((24, 24)), ThermalShallowWater()
    means = grid.table([1, 9, 0.5, -0.4]).view(4, 1, 1)
    state = start = (means + 0.3 * waves(4, 2, 9)(grid.coordinates))[None]
    for d in random_maps(grid):
        state = model.move(state, grid, lambda x, schema, d=d: pullback(x, d, schema, grid))

    def totals(state):
        h, theta, u, v = state[0]
        return torch.stack([h, h * (u**2 + v**2) + h**2 * theta, h * u, h * v]).sum((1, 2))

    drift = (totals(state) / totals(start) - 1).abs()
    assert exact.rms(state - start) > 0.1
    assert drift.max() < 1e-12


def ocean_globe():
    whole = exact.globe("poles", 12)
    mask = np.ones(whole.shape, bool)
    mask[:2] = mask[5:12, 3:7] = False
    return Sphere(whole.lon, whole.lat, mask)


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (lambda: Grid.box((16, 20), boundaries=("periodic", "wall")), 100),
        (lambda: exact.globe("poles", 12), 1000),
        (lambda: exact.globe("offset", 12), 100),
        (ocean_globe, 100),
    ],
    ids=["channel", "rows on the poles", "rows off the poles", "continents"],
)
def test_mass_is_kept(make, count):
    grid = make()
    start = torch.ones(1, 1, *grid.shape, dtype=torch.float64)
    end = wander(start, DENSITY, grid, count)
    drift = float(grid.mean(end) - 1)
    assert end.std() > 0.05
    assert 0 < end.min() < end.max() < 30
    assert abs(drift) < 1e-12


@pytest.mark.parametrize(
    ("dtype", "count", "limit"), [(torch.float64, 1000, 1e-12), (torch.float32, 100, 1e-6)]
)
def test_each_walled_basin_keeps_its_own_mass(dtype, count, limit):
    grid = exact.two_basins()
    start = (1 + grid.coordinates[:1][None]).to(dtype)
    end = wander(start, DENSITY, grid, count)
    assert exact.rms(end - start) > 0.1
    for before, after in zip(*((x * grid.wet).chunk(2, -1) for x in (start, end)), strict=True):
        assert abs(after.sum() / before.sum() - 1) < limit


def curl(form):
    """By FFT on [0, 2π]ⁿ: a scalar in 2-D and a vector in 3-D."""

    def slope(p, axis):
        size = form.shape[-1]
        k = torch.fft.fftfreq(size, 1 / size, dtype=form.dtype).view(-1, *[1] * axis)
        return torch.fft.ifft(1j * k * torch.fft.fft(form[p], dim=-1 - axis), dim=-1 - axis).real

    if len(form) == 2:
        return slope(1, 0) - slope(0, 1)
    return torch.stack([slope(q, p) - slope(p, q) for p, q in ((1, 2), (2, 0), (0, 1))])


def test_a_one_form_keeps_its_total_vorticity():
    """By Stokes, that in a channel is the difference of the circulations along its walls."""

    def drift(size):
        grid = Grid.box((size, size), boundaries=("periodic", "wall"))
        x, y = grid.coordinates
        state = torch.stack([(y / 2).cos() * (1 + x.sin()), y.sin() * x.cos()])[None]
        d = 0.2 * torch.stack([x.cos() * y.cos(), (x + 1).sin() * y.sin()])[None]
        moved = pullback(state, d, schema_of(["one_form"], 2), grid)
        # The value on a wall of a field that is even about it.
        on_wall = grid.table([150, -25, 3]) / 128
        u = moved[0, 0].mean(1)
        return abs(float(on_wall @ u[:3] - on_wall @ u.flip(0)[:3]) / 2 - 1)

    assert drift(48) < 1e-4
    assert order(drift(24), drift(48)) > 3


def test_the_vorticity_of_a_one_form_moves_as_a_density():
    grid = Grid.box((48, 48))
    form = waves(2, 2, 3)(grid.coordinates)
    state = torch.cat([form, curl(form)[None]])[None]
    end = wander(state, schema_of(["one_form", "density"], 2), grid)[0]
    assert exact.rms(curl(end[:2]) - end[2]) < 0.01 * exact.rms(end[2] - state[0, 2])


INTEGRALS = {
    "f g": (2, ["density", "scalar"], lambda s: s[0] * s[1]),
    "f g^3": (2, ["density", "scalar"], lambda s: s[0] * s[1] ** 3),
    "f^2 g": (2, ["density", "n_vector"], lambda s: s[0] ** 2 * s[1]),
    "helicity": (3, ["one_form"], lambda s: (s * curl(s)).sum(0)),
}


@pytest.mark.parametrize(("shift", "ripple"), [(0, 0.06), (0.7, 0.3)], ids=["short", "long"])
@pytest.mark.parametrize("name", INTEGRALS)
def test_nonlinear_integrals_are_kept_at_third_order(name, shift, ripple):
    """Short maps are path integrals on both grids, and long ones interpolate on both."""
    ndim, kinds, integrand = INTEGRALS[name]
    schema = schema_of(kinds, ndim)

    def drift(size):
        grid = Grid.box((size,) * ndim)
        start = 2 + waves(len(schema.names), ndim, 4, terms=8)(grid.coordinates)
        maps = shift + ripple * torch.stack(
            [waves(ndim, ndim, s)(grid.coordinates) for s in range(3)]
        )
        moved = pullback(start.expand(3, *start.shape), maps, schema, grid)
        return exact.rms(torch.stack([(integrand(x) - integrand(start)).mean() for x in moved]))

    measured = order(drift(12), drift(24))
    # A step shorter than a cell has an error of d h³, so it nears third order from either side.
    assert measured > (3.5 if shift else 2.9)
