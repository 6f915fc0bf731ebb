import math
from dataclasses import replace

import pytest
import torch

from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.stepping import Forecaster
from learn_lu.fit import long_runs
from learn_lu.fit.hindcasts import Hindcasts, Pairs
from learn_lu.fit.options import Calibration
from learn_lu.fit.series import Series
from learn_lu.geometry.grid import Grid
from learn_lu.models.persistence import Persistence
from tests.noise.rich import hybrid_noise

GRID, MODEL = Grid.box((8, 8)), Persistence({"f": "scalar"})
STATES = torch.rand(6, 1, 8, 8, generator=torch.Generator().manual_seed(0)).double()
PAIRS = Pairs(*map(Series.of, (STATES, STATES, STATES + 0.01)))
HELD = Hindcasts.of(Forecaster(MODEL, GRID, 0.1), PAIRS, 1)


def test_the_growth_of_a_repeated_error_is_geometric():
    noise = hybrid_noise(GRID, MODEL, STATES[:1], scales=1).scaled(0)
    network = noise.hybrid.network
    network.after.head.zero_()
    network.persistence.fill_(1.01)
    noise = replace(noise, hybrid=replace(noise.hybrid, moves=False))
    early, late = (
        sum(1.01 ** (2 * n) for n in leads) for leads in (long_runs._EARLY, long_runs._LATE)
    )
    assert long_runs._growth(Transport(noise, MODEL), HELD) == pytest.approx((late / early) ** 0.5)


@pytest.mark.parametrize(
    ("growths", "chosen"),
    [
        ((1.05, 1, 1, 1), 6),
        ((1.6, 1.2, 1.08, 1), 4),
        ((math.inf, 1.8, 1.5, 1.3), 3),
        ((2, 1.95, 1.92, 1.92), 6),
        ((1.13, 1.11, 1.09, 1), 6),
    ],
)
def test_the_loosest_bound_that_helps_is_chosen(growths, chosen, monkeypatch):
    by_bound = dict(zip((6, 5, 4, 3), growths, strict=True))

    def bound(noise):
        return noise.hybrid.network.shape.largest_hidden

    monkeypatch.setattr(long_runs, "_growth", lambda acting, _: by_bound[bound(acting.noise)])
    noise = hybrid_noise(GRID, MODEL, STATES[:1], scales=1)
    assert bound(long_runs.steadied(Transport(noise, MODEL), HELD, Calibration())) == chosen
    assert bound(noise) == 30


def test_runs_that_blow_up_under_every_bound_are_reported(monkeypatch, caplog):
    monkeypatch.setattr(long_runs, "_growth", lambda *_: math.inf)
    noise = hybrid_noise(GRID, MODEL, STATES[:1], scales=1)
    long_runs.steadied(Transport(noise, MODEL), HELD, Calibration())
    assert "blew up" in caplog.text
