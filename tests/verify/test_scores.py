import numpy as np
import pytest
import scoringrules
import torch
from hypothesis import given
from hypothesis import strategies as st

from learn_lu.verify.scores import energy_score, fair_crps, metrics, statistics


def draw(members, starts=3, points=7, seed=0):
    """An ensemble, and a truth that is one more of its members."""
    values = np.random.default_rng(seed).normal(size=(starts, members + 1, 2, points))
    return torch.tensor(values[:, 1:]), torch.tensor(values[:, 0])


@given(members=st.integers(2, 20), seed=st.integers(0, 10**6), digits=st.sampled_from([0, 9]))
def test_crps_agrees_with_scoringrules_even_with_ties(members, seed, digits):
    ensemble, truth = (x.round(decimals=digits) for x in draw(members, seed=seed))
    expected = scoringrules.crps_ensemble(
        truth.numpy(), ensemble.movedim(1, -1).numpy(), estimator="fair", backend="numpy"
    )
    np.testing.assert_allclose(fair_crps(ensemble, truth), expected, atol=1e-13)


@pytest.mark.parametrize("members", [2, 30])
def test_the_energy_score_agrees_with_scoringrules(members):
    ensemble, truth = draw(members)
    weights = torch.arange(1, 8, dtype=torch.float64) / 28
    actual, forecasts = ((x * weights.sqrt()).numpy() for x in (truth, ensemble.transpose(1, 2)))
    expected = scoringrules.es_ensemble(actual, forecasts, estimator="fair", backend="numpy")
    np.testing.assert_allclose(energy_score(ensemble, truth, weights), expected, rtol=1e-7)


@pytest.mark.parametrize("members", [2, 12])
def test_a_perfect_ensemble_of_any_size_scores_as_the_normal_law(members):
    values = statistics(*draw(members, 100, 200), torch.full((200,), 1 / 200))
    scores = metrics({name: value.mean() for name, value in values.items()}, members)
    assert scores["crps"] == pytest.approx(1 / np.sqrt(np.pi), rel=0.015)
    assert scores["spread_skill"] == pytest.approx(1, abs=0.015)
