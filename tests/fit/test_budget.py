"""A model that lets every wave decay, and a noise that keeps two fields stirred."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.time_loop import Forecaster, Members
from learn_lu.fit import budget
from learn_lu.fit.methods import METHODS
from learn_lu.fit.options import Calibration, NoiseOptions
from learn_lu.fit.pairs import Pairs
from learn_lu.fit.problem import Periods
from learn_lu.fit.series import Series
from learn_lu.fit.training import run_stages
from learn_lu.geometry.grid import Grid
from learn_lu.models.persistence import Persistence
from learn_lu.noise.filters import SpectralDamping
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.tail import bands
from tests.noise.rich import hybrid_noise

GRID = Grid.box((12, 12))
BANDS = int(bands(GRID).max()) + 1
OPTIONS = NoiseOptions(calibrate=False, calibration=Calibration(steps=0, validation_starts=16))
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


def tuned(noise, truth, model=MODEL, options=OPTIONS):
    pairs = Pairs(*map(Series.of, (truth[:-1], MODEL(truth[:-1], GRID, 1), truth[1:])))
    periods = Periods(Forecaster(MODEL, GRID, noise.interval), pairs, pairs)
    problem = METHODS["transport"].problem(periods, [], options)
    object.__setattr__(problem.held_out.forecaster, "model", model)
    return run_stages(noise, problem)


def filter_of(noise, kind):
    return next((each for each in noise.hybrid.filters if type(each) is kind), None)


@pytest.fixture(scope="module")
def truth():
    return run(white_noise())


def test_bands_that_are_too_strong_are_cut_to_the_truth_and_no_others(truth):
    factors = torch.ones(BANDS).double()
    factors[2], factors[4], factors[5] = 5, 2, 0.7
    kept = filter_of(tuned(white_noise(factors), truth), SpectralDamping).gain
    np.testing.assert_allclose(kept[2:6], [1 / 5, 1, 1 / 2, 1], rtol=0.08)


def test_a_long_run_then_has_the_variance_of_the_truth(truth):
    noise = white_noise(2.0)
    before, after = (run(x).var((2, 3)).mean() for x in (noise, tuned(noise, truth)))
    assert before / truth.var((2, 3)).mean() == pytest.approx(4)
    assert after / truth.var((2, 3)).mean() == pytest.approx(1, abs=0.1)


def test_a_noise_that_is_too_weak_is_left_alone(truth):
    assert not filter_of(tuned(white_noise(0.7), truth), SpectralDamping)


def test_the_u_net_is_left_alone(truth):
    noise = white_noise(2.0, scales=2)
    assert not tuned(noise, truth).hybrid.filters


def test_shares_that_spoil_the_forecasts_are_refused_with_a_warning(truth, caplog, monkeypatch):
    monkeypatch.setattr(budget, "budget_gains", lambda *_: torch.zeros(BANDS).double())
    assert not filter_of(tuned(white_noise(), truth), SpectralDamping)
    assert "climate is not tuned" in caplog.text


def test_a_forecast_that_blows_up_is_reported(truth, caplog):
    class Unstable(Persistence):
        def forward(self, state, grid, dt):
            return 1e100 * state

    assert not filter_of(tuned(white_noise(), truth, Unstable(MODEL.tensors)), SpectralDamping)
    assert "climate is not tuned" in caplog.text


@pytest.mark.parametrize("asked", [None, True])
def test_a_model_with_a_gradient_gets_the_budget_only_if_it_is_asked_for(truth, asked):
    options = NoiseOptions(calibration=replace(OPTIONS.calibration, budget=asked))
    assert bool(tuned(white_noise(2.0), truth, options=options).hybrid.filters) == bool(asked)
