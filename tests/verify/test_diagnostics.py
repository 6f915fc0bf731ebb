import numpy as np
import pytest
import torch

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.sphere import Sphere
from learn_lu.verify import diagnostics
from learn_lu.verify.bootstrap import block_interval

GRID, STARTS, MEMBERS = Grid.box((32, 32)), 60, 8


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.fixture(scope="module")
def perfect():
    """Members and truth share a law whose mean and spread vary from point to point."""
    random = np.random.default_rng(0)
    mean, log_spread = random.normal(size=(2, STARTS, 1, 1, *GRID.shape))
    values = mean + np.exp(log_spread / 2) * random.normal(size=(STARTS, MEMBERS + 1, 1, 32, 32))
    return torch.tensor(values[:, 1:]), torch.tensor(values[:, 0])


@pytest.mark.parametrize("floor", [-np.inf, 1.0, np.inf], ids=["no ties", "rain", "all tied"])
def test_a_perfect_ensemble_has_flat_ranks(perfect, floor):
    ensemble, truth = (x.clamp(min=min(floor, 1e9)) for x in perfect)
    shares = diagnostics.rank_histogram(ensemble, truth, GRID, seeded()) / STARTS
    np.testing.assert_allclose(shares, 1 / (MEMBERS + 1), rtol=0.04)


def test_ranks_count_area_and_keep_channels_apart():
    grid = Sphere.whole(18, 8, poles=False)
    north = (grid.coordinates[1] > np.pi / 6).double()
    truth = torch.stack([4 * north - 1, 0.5 + 0 * north])[None]
    ensemble = torch.arange(2.0).view(1, 2, 1, 1, 1).expand(1, 2, 2, *grid.shape)
    shares = diagnostics.rank_histogram(ensemble, truth, grid, seeded())
    np.testing.assert_allclose(shares, [[0.75, 0, 0.25], [0, 1, 0]])


def test_reliability_follows_laplaces_rule_of_succession():
    # With chances spread evenly, k of M members over the threshold foretell (k + 1) / (M + 2).
    random = torch.rand(STARTS, MEMBERS + 2, 1, *GRID.shape, generator=seeded())
    table = diagnostics.reliability(random[:, 2:], random[:, 1], random[:, 0], GRID)
    area, hits = table[0].T
    np.testing.assert_allclose(hits / area, np.arange(1, MEMBERS + 2) / (MEMBERS + 2), atol=0.02)
    assert area.sum() == pytest.approx(STARTS)


@pytest.mark.parametrize("factor", [1.0, 0.5])
def test_error_follows_spread_in_every_bin(perfect, factor):
    ensemble, truth = perfect
    mean = ensemble.mean(1, keepdim=True)
    narrowed = mean + factor * (ensemble - mean)
    area, variance, error = diagnostics.error_by_spread(narrowed, truth, torch.ones(1), GRID)[0].T
    common = area > 0.04 * STARTS
    assert (error / area)[common].max() > 5 * (error / area)[common].min()
    np.testing.assert_allclose((variance / error)[common].sqrt(), factor, rtol=0.06)


def test_a_spectrum_puts_each_waves_variance_at_its_wavelength():
    x, y = GRID.coordinates
    wavelengths, power = diagnostics.spectrum(7 + 2 * (3 * x + 4 * y).sin() + y.cos(), GRID)
    np.testing.assert_allclose(wavelengths[[0, 4]], [2 * np.pi, 2 * np.pi / 5])
    np.testing.assert_allclose(power, [0.5, 0, 0, 0, 2] + [0] * 11, atol=1e-12)


def test_on_the_globe_a_spectrum_counts_degrees():
    grid = Sphere.whole(25, 48)
    lon, lat = grid.coordinates
    harmonic = lat.cos() ** 2 * lat.sin() * (2 * lon).cos()
    wavelengths, power = diagnostics.spectrum(harmonic, grid)
    assert wavelengths[2] == pytest.approx(2 * np.pi * grid.radius / 3)
    assert power[2] == pytest.approx(4 / 105, rel=0.01)
    assert power[2] > 0.999 * power.sum()


@pytest.mark.parametrize(("starts", "overlap"), [(12, 1), (48, 1), (48, 4), (200, 8)])
def test_the_bootstrap_covers_the_true_mean(starts, overlap):
    draws = torch.randn(starts + overlap - 1, 600, generator=seeded())
    differences = 3 + draws.unfold(0, overlap, 1).mean(-1)
    low, high = block_interval(differences, overlap, seeded())
    coverage = ((low < 3) & (high > 3)).double().mean()
    assert 0.92 < coverage < 0.985


def test_three_starts_give_no_interval():
    assert block_interval(torch.arange(3.0), 1, seeded()) is None
