"""Tuning finds the correlation between levels that the errors have."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from learn_lu.ensemble.time_loop import Forecaster
from learn_lu.fit.methods import METHODS
from learn_lu.fit.moments import fit_moments
from learn_lu.fit.options import Calibration, NoiseOptions
from learn_lu.fit.pairs import Pairs
from learn_lu.fit.problem import Periods
from learn_lu.fit.series import Series
from learn_lu.fit.training import run_stages
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.levels import Levels
from learn_lu.models.persistence import Persistence

FLAT = Grid.box((16, 16))
GRID = FLAT.with_levels(Levels(np.arange(2), (FLAT,) * 2, np.ones(2), 0, {"t": True, "ps": False}))


@pytest.mark.parametrize("share", [1, 0.7])
def test_a_tail_with_independent_levels_is_given_the_errors_correlation(share):
    """The tail has this `share` of the variance, and white modes have the rest."""
    errors = torch.randn(60, 3, 16, 16, generator=torch.Generator().manual_seed(0)).double()
    errors[:, 1] = 0.6 * errors[:, 0] + 0.8 * errors[:, 1]
    states, model = errors.cumsum(0), Persistence({"t": "scalar", "ps": "scalar"})
    pairs = Pairs(Series.of(states[:-1]), Series.of(states[:-1]), Series.of(states[1:]))
    halves = map(Series.of, errors.chunk(2))
    noise = fit_moments(*halves, GRID, 1.0, modes=1, tail=True, vector=False).noise
    fitted = noise.tail.vertical_correlation
    np.testing.assert_allclose(fitted[:, -3:].mean(1), [0, 0.6, 0], atol=0.05)

    flat = replace(noise, tail=replace(noise.tail, vertical_correlation=0 * fitted))
    white = (1 - share) ** 0.5 * torch.eye(768).double().view(768, 3, 16, 16)
    flat = replace(flat.scaled(share**0.5), e=white, correlation_time=white.new_zeros(768))
    options = NoiseOptions(
        calibration=Calibration(steps=0, validation_starts=12, validation_leads=2)
    )
    problem = METHODS["additive"].problem(
        Periods(Forecaster(model, GRID, 1.0), pairs, pairs), [], options
    )
    tuned = run_stages(flat, problem)
    found = share * tuned.tail.vertical_correlation[:, 0]
    np.testing.assert_allclose(found, [0, 0.6, 0], atol=0.06)
