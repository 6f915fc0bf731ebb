"""A model that lets every wave decay, and a noise that keeps two fields stirred."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.stepping import Forecaster, Members
from learn_lu.fit import long_runs
from learn_lu.fit.hindcasts import Hindcasts, Pairs
from learn_lu.fit.options import Calibration
from learn_lu.fit.series import Series
from learn_lu.geometry.grid import Grid
from learn_lu.models.persistence import Persistence
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.tail import bands
from tests.noise.rich import hybrid_noise

GRID = Grid.box((12, 12))
BANDS = int(bands(GRID).max()) + 1
SETTINGS = Calibration(validation_starts=16)
LEVEL = torch.full((1, 2, 12, 12), 3.0, dtype=torch.float64)


class Decay(Persistence):
    def forward(self, state, grid, dt):
        return 3 + 0.5 * (state - 3)


MODEL = Decay({"f": "scalar", "g": "scalar"})


def white_noise(factors=1.0, scales=1):
    noise = hybrid_noise(GRID, MODEL, LEVEL, scales=scales)
    hybrid, tail = noise.hybrid, noise.hybrid.tail
    for weights in hybrid.network.parameters():
        weights.zero_()
    tail = replace(tail, correlation_time=0 * tail.correlation_time).scaled(factors)
    return replace(noise, hybrid=replace(hybrid, moves=False, tail=tail))


@torch.no_grad()
def run(noise):
    forecaster = Forecaster(MODEL, GRID, noise.interval, Transport(noise, MODEL))
    draws = GaussianDraws.seeded(5, [0], 1, LEVEL.device)
    return torch.cat([m.state for m in forecaster.run(Members(LEVEL), draws, range(10, 400))])


def tuned(noise, truth, model=MODEL):
    pairs = Pairs(*map(Series.of, (truth[:-1], MODEL(truth[:-1], GRID, 1), truth[1:])))
    held = Hindcasts.of(Forecaster(MODEL, GRID, noise.interval), pairs, 8)
    held = replace(held, forecaster=replace(held.forecaster, model=model))
    return long_runs.steadied(Transport(noise, model), held, SETTINGS)


def tuned_twice(noise, truth):
    """As in training, where the spread is tuned in between."""
    return tuned(tuned(noise, truth), truth)


@pytest.fixture(scope="module")
def truth():
    return run(white_noise())


def test_bands_that_are_too_strong_are_cut_to_the_truth_and_no_others(truth):
    factors = torch.ones(BANDS).double()
    factors[2], factors[4], factors[5] = 5, 2, 0.7
    noise = white_noise(factors)
    unlimited = replace(noise, hybrid=replace(noise.hybrid, limit=torch.ones(2).double()))
    kept = tuned_twice(unlimited, truth).hybrid.kept
    np.testing.assert_allclose(kept[2:6], [1 / 5, 1, 1 / 2, 1], rtol=0.08)


def test_a_long_run_then_has_the_variance_of_the_truth(truth):
    noise = white_noise(2.0)
    before, after = (run(x).var((2, 3)).mean() for x in (noise, tuned_twice(noise, truth)))
    assert before / truth.var((2, 3)).mean() == pytest.approx(4)
    assert after / truth.var((2, 3)).mean() == pytest.approx(1, abs=0.1)


def test_shares_are_refined_after_the_amplitude_has_changed(truth):
    first = tuned(white_noise(2.0), truth)
    assert 1 / 2.4 < tuned(first.scaled(1.2), truth).hybrid.kept[4] < 0.9 * first.hybrid.kept[4]


def test_a_noise_that_is_too_weak_is_left_alone(truth):
    assert tuned(white_noise(0.7), truth).hybrid.kept is None


def test_the_u_net_is_left_alone(truth):
    noise = white_noise(2.0, scales=2)
    assert tuned(noise, truth) is noise


def test_the_limit_is_the_usual_peak_of_the_errors(truth):
    """Half of all samples of 144 Gaussian values have one beyond 2.82 deviations."""
    errors = truth[1:] - MODEL(truth[:-1], GRID, 1)
    limit = tuned(white_noise(), truth).hybrid.limit
    np.testing.assert_allclose(limit, 2.82 * errors.std((0, 2, 3)), rtol=0.05)


def test_errors_that_come_in_rare_bursts_get_the_limit_of_the_largest():
    """The noise repeats the last error, which is right, so a limit at the calm's size is not."""
    kicks = torch.full((61, 2, 12, 12), 1e-4).double()
    kicks[20:45] = 0.01
    truth = [LEVEL]
    for kick in kicks * (1 + torch.arange(12.0) % 2):
        truth.append(MODEL(truth[-1], GRID, 1) + kick)
    noise = white_noise().scaled(0)
    noise.hybrid.network.persistence.fill_(1)
    np.testing.assert_allclose(tuned(noise, torch.cat(truth)).hybrid.limit, 0.02)


def test_shares_that_spoil_the_forecasts_are_refused_with_a_warning(truth, caplog, monkeypatch):
    monkeypatch.setattr(long_runs, "true_shares", lambda *_: torch.zeros(BANDS).double())
    assert tuned(white_noise(), truth).hybrid.kept is None
    assert "climate is not tuned" in caplog.text


def test_a_refinement_that_is_refused_leaves_the_first_shares(truth, caplog, monkeypatch):
    first = tuned(white_noise(2.0), truth)
    monkeypatch.setattr(long_runs, "true_shares", lambda *_: torch.zeros(BANDS).double())
    assert torch.equal(tuned(first, truth).hybrid.kept, first.hybrid.kept)
    assert "keeps its first, rough tuning" in caplog.text


def test_a_forecast_that_blows_up_is_reported(truth, caplog):
    class Unstable(Persistence):
        def forward(self, state, grid, dt):
            return 1e100 * state

    assert tuned(white_noise(), truth, Unstable(MODEL.tensors)).hybrid.kept is None
    assert "climate is not tuned" in caplog.text
