import math

import numpy as np
import pytest
import torch
from scipy.special import sph_harm_y

from learn_lu.errors import InputError
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.sphere import EARTH_RADIUS, Sphere
from learn_lu.models.barotropic import BarotropicVorticity
from learn_lu.reading.opening import open_data

VORTICITY = {"vo": "scalar"}
OMEGA, DAY = 7.292115e-5, 86400.0
GLOBE = Sphere.whole(73, 144)


def harmonic(grid, degree, order, shift=0.0):
    lon, lat = grid.coordinates.numpy()
    return torch.tensor(sph_harm_y(degree, order, np.pi / 2 - lat, lon - shift).real)[None, None]


@pytest.mark.parametrize("grid", [GLOBE, Sphere.whole(16, 32, poles=False)])
def test_a_rossby_haurwitz_wave_moves_at_its_exact_speed(grid):
    lon, lat = grid.coordinates
    spin, m = 7.848e-6, 4
    start = spin * lat.sin() * (2 - (m + 1) * (m + 2) * lat.cos() ** m * (m * lon).cos())
    later = BarotropicVorticity(VORTICITY)(start[None, None].float(), grid, DAY)[0, 0]
    turn = (torch.fft.rfft(start)[:, m] * torch.fft.rfft(later)[:, m].conj()).sum()
    exact = (m * (m + 3) * spin - 2 * OMEGA) / ((m + 1) * (m + 2))
    assert float(turn.angle()) / m / DAY == pytest.approx(exact, rel=1e-3)
    assert float(later.norm() / start.norm()) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("radius", [None, 1.5e6])
def test_a_rossby_wave_drifts_west(radius):
    grid = Sphere.whole(13, 24)
    speed = -2 * OMEGA / (12 + ((EARTH_RADIUS / radius) ** 2 if radius else 0))
    model = BarotropicVorticity(VORTICITY, deformation_radius=radius, damping_time=None, step=3600)
    later = model(1e-5 * harmonic(grid, 3, 2), grid, DAY) / 1e-5
    assert (later - harmonic(grid, 3, 2, speed * DAY)).abs().max() < 1e-4


@pytest.mark.parametrize(
    ("degree", "order", "rate"),
    [(42, 0, 2), (30, 1, 2 * (928 / 1804) ** 2), (1, 0, 0), (60, 50, 0.5)],
)
def test_each_scale_decays_at_its_stated_rate(degree, order, rate):
    model = BarotropicVorticity(VORTICITY, damping_time=DAY / 2, tail_time=2 * DAY, rotation=0)
    wave = harmonic(GLOBE, degree, order)
    later = model(1e-6 * wave, GLOBE, DAY) / 1e-6
    assert (later - math.exp(-rate) * wave).abs().max() < 1e-7


def test_without_damping_nothing_aliases_into_the_enstrophy():
    grid, random = Sphere.whole(16, 32, poles=False), np.random.default_rng(0)
    waves = [(n, m) for n in range(1, 11) for m in range(n + 1)]
    start = 1e-5 * sum(random.normal() * harmonic(grid, n, m, random.normal()) for n, m in waves)
    model = BarotropicVorticity(VORTICITY, truncation=10, damping_time=None, step=600)
    later = model(start, grid, DAY / 4)

    def enstrophy(field):
        """By a fit of orthonormal harmonics, which needs no quadrature."""
        sines = [harmonic(grid, n, m, math.pi / 2 / m) * 2**0.5 for n, m in waves if m]
        cosines = [harmonic(grid, n, m) * (2**0.5 if m else 1) for n, m in waves]
        design = torch.cat(sines + cosines).flatten(1).T
        return float(torch.linalg.lstsq(design, field.reshape(-1, 1)).solution.square().sum())

    assert (later - start).norm() > 0.2 * start.norm()
    assert enstrophy(later) / enstrophy(start) == pytest.approx(1, abs=1e-5)


def test_on_era5_it_keeps_the_variance_and_with_hard_damping_beats_persistence(real_data):
    data = open_data(real_data / "era5" / "vo850.nc").sortby("lat")
    truth = torch.tensor(data.vo[:45].values).float()[:, None]
    model = BarotropicVorticity(VORTICITY, damping_time=3 * 3600, tail_time=7 * 3600)
    starts = truth[:-1:20]
    later = model(starts, GLOBE, DAY / 4)
    misses = [GLOBE.mean((guess - truth[1::20]) ** 2).sum().sqrt() for guess in (later, starts)]
    assert misses[0] < 0.9 * misses[1]
    assert model(starts[:1], GLOBE, 3 * DAY).abs().max() < starts.abs().max()
    kept = BarotropicVorticity(VORTICITY)(starts[:1], GLOBE, DAY)
    assert float(GLOBE.mean(kept**2) / GLOBE.mean(starts[:1] ** 2)) == pytest.approx(1, abs=0.15)


def test_mistakes_are_named():
    model, state = BarotropicVorticity(VORTICITY), harmonic(Sphere.whole(8, 16), 2, 1)
    with pytest.raises(InputError, match="whole globe"):
        model(state, Grid.box([8, 16]), DAY)
    with pytest.raises(InputError, match="units"):
        model(state, Sphere.whole(8, 16), DAY)
    with pytest.raises(InputError, match="one field"):
        BarotropicVorticity({"vo": "scalar", "msl": "scalar"})
    with pytest.raises(InputError, match="whole number"):
        BarotropicVorticity(VORTICITY, truncation="T42")
