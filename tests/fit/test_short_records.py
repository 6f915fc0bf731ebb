"""Showers that travel with a turning wind, of which there are few pictures."""

import numpy as np
import pytest
import xarray as xr

import learn_lu as lu
from learn_lu.fit import training
from tests.api.worlds import PERIODIC

SMALL = {"max_modes": 2, "transport": {"smoothness": 1.0}, "progress": False}
FEW = {"leads": 2, "validation_leads": 2, "validation_starts": 4}


def showers(count=36, size=24):
    """The wind turns through half a circle, so the mean map says little of the next."""
    random, points = np.random.default_rng(0), np.arange(float(size))
    angles = np.pi * np.arange(count) / count
    path = (
        1.5 * np.stack([np.cos(angles), np.sin(angles)]) + random.normal(0, 0.1, (2, count))
    ).cumsum(1)
    x, y = (2 * np.pi / size * (points[:, None] - along).T for along in path)
    x, y = x[:, None, :], y[:, :, None]
    rain = (np.sin(x + 2 * y) + np.cos(2 * x - y) + np.sin(x) - 0.5).clip(min=0)
    coords = {"time": np.arange(count), "y": points, "x": points}
    return xr.Dataset({"rain": (tuple(coords), rain.astype(np.float32))}, coords)


@pytest.fixture(scope="module")
def pairs():
    return lu.make_pairs(showers(), progress=False, **PERIODIC)


def test_the_last_map_alone_forecasts_them_and_keeps_their_amount(pairs):
    how = {"network": {"frozen": True, "refit": 0.0}, "calibration": FEW | {"steps": 10}}
    noise = lu.train_noise(pairs, **how, **SMALL)
    result = lu.evaluate(pairs, noise, members=8, leads=2, baselines=[], progress=False)
    scores = result.scores.query("method == 'transport' and lead == 2").set_index("metric")["value"]
    # Calibrated noise that predicts no motion reaches 0.29.
    assert scores["skill"] > 0.6
    assert abs(scores["bias"]) < 0.03 * float(showers()["rain"].mean())
    assert result.diagnostics["map_share"] > 0.8
    # By the test period the wind has turned to the west, so features come from the east.
    assert result.diagnostics["state_drift"].sel(component="x").mean() > 1
    drift, variance = result.plot_transport().axes[:2]
    assert (drift.collections[0].U < 0).all()
    assert len(variance.collections[0].get_offsets()) > 100
    assert '"intermittent": [0]' in noise.attrs["hybrid"]


@pytest.mark.parametrize(("with_network", "frozen"), [(0.95, True), (0.8, False)])
def test_a_network_is_trained_only_if_it_clearly_gains_in_three_folds(
    pairs, monkeypatch, with_network, frozen
):
    periods = []

    def held_out_loss(noises, folds, factor):
        periods.extend((fold.training.truth, fold.validation.truth) for fold in folds)
        return 1.0 if folds[0].options.network.frozen else with_network

    monkeypatch.setattr(training, "held_out_loss", held_out_loss)
    monkeypatch.setattr("learn_lu.fit.warm_start.train_drift", lambda _, noise, *__: noise)
    noise = lu.train_noise(
        pairs, calibration=FEW | {"steps": 0}, network={"width": 4}, amplitude=1.0, **SMALL
    )
    assert ('"width": 2' in noise.attrs["hybrid"]) == frozen

    def states(series):
        return {state.numpy().tobytes() for state in series[range(len(series))]}

    learnt, held = (list(map(states, some)) for some in zip(*periods[:3], strict=True))
    assert not any(own & other for own, other in zip(learnt, held, strict=True))
    assert len(set.union(*held)) == sum(map(len, held))
    assert learnt[1] | held[1] == learnt[0] | held[0]
