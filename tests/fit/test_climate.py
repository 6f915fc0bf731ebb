"""A model that lets every wave decay, and a noise that keeps two fields stirred."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.stepping import Forecaster, Members
from learn_lu.fit import climate
from learn_lu.fit.hindcasts import Hindcasts, Pairs
from learn_lu.fit.options import Calibration
from learn_lu.fit.series import Series
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.models.persistence import Persistence
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.tail import bands
from tests.noise.rich import hybrid_noise

GRID, KEPT = Grid.box((12, 12)), 0.95
BANDS = int(bands(GRID).max()) + 1
SETTINGS = Calibration(free_run=400, validation_starts=4)
LEVEL = torch.full((1, 2, 12, 12), 3.0, dtype=torch.float64)


class Decay(Persistence):
    def forward(self, state, grid, dt):
        return 3 + KEPT * (state - 3)


MODEL = Decay({"f": "scalar", "g": "scalar"})


def white_noise(model=MODEL, damping=None):
    noise = hybrid_noise(GRID, model, LEVEL, scales=1)
    hybrid = noise.hybrid
    for weights in (hybrid.network.after.head, hybrid.network.persistence):
        weights.zero_()
    tail = replace(hybrid.tail, correlation_time=0 * hybrid.tail.correlation_time)
    return replace(noise, hybrid=replace(hybrid, moves=False, tail=tail, damping=damping))


def run(noise, intervals, model=MODEL, start=LEVEL):
    forecaster = Forecaster(model, GRID, noise.interval, Transport(noise, model))
    draws = GaussianDraws.seeded(5, [0], 1, start.device)
    return torch.cat([m.state for m in forecaster.run(Members(start), draws, range(1, intervals))])


def tuned(noise, truth, model=MODEL):
    pairs = Pairs(*map(Series.of, (truth[:-1], MODEL(truth[:-1], GRID, 1), truth[1:])))
    held = Hindcasts.of(Forecaster(MODEL, GRID, noise.interval), pairs, 2)
    held = replace(held, forecaster=replace(held.forecaster, model=model))
    return climate.with_damping(Transport(noise, model), pairs, held, SETTINGS)


@pytest.fixture(scope="module")
def truth():
    with torch.no_grad():
        return run(white_noise(), 700)[60:]


def test_the_damping_makes_up_for_a_noise_that_is_too_strong(truth):
    """An autoregression of factor r and noise s has the variance s² / (1 − r²)."""
    hybrid = tuned(white_noise().scaled(1.1), truth).hybrid
    variances = truth.var((2, 3), correction=0).mean(0)
    found = hybrid.damping + variances @ hybrid.restoring
    exact = 1 - (1 - 1.1**2 * (1 - KEPT**2)) ** 0.5 / KEPT
    # These bands have the most waves, and so the least sampling error.
    np.testing.assert_allclose(found[3:6].mean(0), exact, atol=0.15 * exact)


def test_the_restoring_brings_a_steady_model_to_the_variance_of_the_record(truth):
    """Nothing else changes the amplitude, so it ends at the logistic equation's fixed point."""
    still, pairs = Persistence(MODEL.tensors), Pairs(*[Series.of(truth)] * 3)
    noise = white_noise(still, torch.zeros(BANDS).double()).scaled(0)
    end = run(climate._with_restoring(noise, pairs, 0.02), 200, still, 3 + 2 * (truth[:1] - 3))[-1]
    ratios = end.var((1, 2)) / truth.var((2, 3)).mean(0)
    assert float(ratios.mean()) == pytest.approx(1, abs=0.01)


def test_a_truth_with_no_such_climate_gets_no_damping(truth):
    """Its waves die away, so a free run has more than it at the end, and less at the start."""
    fading = 3 + 100 * (truth[:1] - 3) * KEPT ** torch.arange(30.0).view(-1, 1, 1, 1)
    assert tuned(white_noise(), fading + truth[:30] - 3).hybrid.damping is None


def test_a_free_run_that_blows_up_is_reported(truth, caplog):
    class Unstable(Persistence):
        def forward(self, state, grid, dt):
            return 100 * state

    assert tuned(white_noise(), truth, Unstable(MODEL.tensors)).hybrid.damping is None
    assert "free run" in caplog.text


def test_the_damping_shrinks_the_anomalies_and_keeps_the_totals(truth):
    rates = torch.full((BANDS,), 0.01, dtype=torch.float64)
    model = Persistence({"f": "density", "g": "density"})
    noise = white_noise(model, rates).scaled(0)
    state = truth[-1:]
    anomalies = state - state.mean((2, 3), keepdim=True)
    lost = 0.01 * anomalies
    torch.testing.assert_close(noise.hybrid.damped(state, Layers.of(GRID)), lost)
    torch.testing.assert_close(run(noise, 2, model, state), state - lost, rtol=0, atol=1e-9)
