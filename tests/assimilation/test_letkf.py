import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import sqrtm

from learn_lu.assimilation.inflations import Multiplicative, RelaxedSpread
from learn_lu.assimilation.letkf import Stations, analyse, gaspari_cohn
from learn_lu.ensemble.time_loop import Members
from learn_lu.geometry.grid import Grid

GRID = Grid.box((6, 8))


def normal(generator, *shape):
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def kalman(ensemble, observed, stations):
    """The textbook update of the sample's mean and covariance, with dense matrices."""
    x = ensemble.flatten(1)
    mean, covariance = x.mean(0), torch.cov(x.T)
    errors = stations.error.repeat_interleave(len(stations.cells))
    cells = ensemble[0, 0].numel()
    places = torch.cat([c * cells + stations.cells for c in range(ensemble.shape[1])])
    used = errors.isfinite()
    h = torch.eye(len(mean), dtype=x.dtype)[places[used]]
    gain = covariance @ h.T @ (h @ covariance @ h.T + (errors[used] ** 2).diag()).inverse()
    return mean + gain @ (observed.flatten()[used] - h @ mean), covariance - gain @ h @ covariance


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(2, 30), st.integers(1, 4), st.sampled_from([0.05, 2.0, math.inf]))
def test_without_localisation_it_is_the_kalman_filter(members, spacing, second_error):
    generator = torch.Generator().manual_seed(members)
    stations = Stations.lattice(GRID, spacing, GRID.table([0.3, second_error]))
    ensemble, truth = normal(generator, members, 2, 6, 8), normal(generator, 2, 6, 8)
    linear_model = normal(generator, 96, 96) / 8
    for _ in range(3):
        ensemble = (ensemble.flatten(1) @ linear_model).view_as(ensemble)
        observed = stations.observe(truth, generator)
        mean, covariance = kalman(ensemble, observed, stations)
        ensemble = analyse(ensemble, observed, stations, stations.taper(math.inf))
        torch.testing.assert_close(ensemble.mean(0).flatten(), mean, rtol=0, atol=1e-9)
        torch.testing.assert_close(torch.cov(ensemble.flatten(1).T), covariance, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 2e-5)])
def test_each_wet_cell_gets_the_published_transform(dtype, tolerance):
    generator = torch.Generator().manual_seed(0)
    mask = (normal(generator, 6, 8) > -1).numpy()
    grid = Grid.box((6, 8), mask=mask)
    stations = Stations.lattice(grid, 2, grid.table([0.3, 1.0]))
    ensemble, taper = normal(generator, 20, 2, 6, 8), stations.taper(4 * grid.cell_size)
    observed = stations.observe(normal(generator, 2, 6, 8), generator)

    mean, expected = ensemble.mean(0), ensemble.clone()
    y, innovation = stations.read(ensemble - mean).flatten(1), observed - stations.read(mean)
    for weights, (j, i) in zip(taper, grid.wet.nonzero(), strict=True):
        c = y * (weights / stations.error[:, None] ** 2).flatten()
        covariance = (19 * torch.eye(20) + c @ y.T).inverse()
        transform = covariance @ c @ innovation.flatten() + grid.table(
            sqrtm(19 * covariance.numpy())
        )
        expected[..., j, i] = mean[:, j, i] + transform @ (ensemble - mean)[..., j, i]

    stations = replace(stations, error=stations.error.to(dtype))
    analysis = analyse(ensemble.to(dtype), observed.to(dtype), stations, taper.to(dtype))
    torch.testing.assert_close(analysis.double(), expected, rtol=0, atol=tolerance)


def test_a_station_acts_within_its_radius_alone_and_across_the_periodic_edge():
    generator = torch.Generator().manual_seed(0)
    grid = Grid.box((8, 8))
    stations = Stations(torch.tensor([0]), grid.table([0.5]), grid)
    ensemble, observed = normal(generator, 6, 1, 8, 8), grid.table([[3.0]])
    analysis = analyse(ensemble, observed, stations, stations.taper(2 * grid.cell_size))
    changed = (analysis - ensemble).abs().amax((0, 1)) > 1e-12
    assert changed.nonzero().tolist() == [[j, i] for j in (0, 1, 7) for i in (0, 1, 7)]
    # One cell away, the station counts as if its error variance were 24/5 times as large.
    weaker = replace(stations, error=stations.error * math.sqrt(24 / 5))
    expected = kalman(ensemble, observed, weaker)[0][7]
    assert float(analysis.mean(0)[0, 0, 7]) == pytest.approx(float(expected), abs=1e-12)


def test_the_taper_is_the_published_polynomial():
    r = torch.linspace(1, 2, 21, dtype=torch.float64)
    printed = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    torch.testing.assert_close(gaspari_cohn(r), printed, rtol=0, atol=1e-14)
    assert gaspari_cohn(r.new_tensor([0, 0.5, 3])).tolist() == pytest.approx([1, 263 / 384, 0])


def test_the_classical_inflations_set_the_spread_and_keep_the_mean():
    background, analysis = normal(torch.Generator().manual_seed(0), 2, 5, 1, 6, 8)
    wider = Multiplicative(1.5).before(Members(background), background, None, 1.0).state
    relaxed = RelaxedSpread(0.25).after(background, analysis)
    torch.testing.assert_close(wider.std(0), 1.5 * background.std(0))
    torch.testing.assert_close(relaxed.std(0), 0.75 * analysis.std(0) + 0.25 * background.std(0))
    torch.testing.assert_close(wider.mean(0), background.mean(0))
    torch.testing.assert_close(relaxed.mean(0), analysis.mean(0))
