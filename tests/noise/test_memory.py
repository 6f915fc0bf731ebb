import numpy as np
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import learn_lu as lu
from learn_lu.kernels.modes import summed
from learn_lu.noise import memory
from tests.api import worlds

CPU = torch.device("cpu")


@given(tau=st.floats(0.1, 50), interval=st.floats(0.5, 5))
def test_a_correlation_time_comes_back_from_its_correlation(tau, interval):
    lag_one = torch.tensor(np.exp(-interval / tau))
    assert memory.correlation_time(lag_one, interval) == pytest.approx(tau)


def test_no_correlation_is_white_noise():
    assert memory.correlation_time(torch.tensor([-0.3, 0, torch.nan]), 1).tolist() == [0, 0, 0]
    assert memory.variance_rate(0.01, 1, torch.zeros(1)) == 1


def test_a_groups_numbers_depend_on_no_other_group_nor_on_precision():
    together = memory.GaussianDraws.seeded(5, [0, 1, 2], 3, CPU).draw(7, torch.ones(1).double())
    alone = memory.GaussianDraws.seeded(5, [2], 3, CPU).draw(7, torch.ones(1))
    assert torch.equal(together[6:].float(), alone)
    assert len(together.unique()) == together.numel()


@pytest.mark.parametrize("generator", [None, torch.Generator()])
def test_a_bookmark_rewinds(generator):
    draws = memory.GaussianDraws([generator], 2)
    rewind, first = draws.bookmark(CPU), draws.draw(5, torch.ones(1))
    rewind()
    assert torch.equal(draws.draw(5, first), first)


@pytest.mark.parametrize("tau", [0, 2.3], ids=["white", "correlated"])
def test_spread_does_not_depend_on_how_often_maps_are_applied(tau):
    line = worlds.plane(8)
    x = line["x"]
    noise = lu.make_noise(line, e=[[0.01 + 0.004 * np.sin(x)]], correlation_time=tau, periodic="x")
    start = xr.Dataset({"f": np.sin(x), "h": 2 + np.cos(x)}).astype("float32")
    options = {"tensors": {"f": "scalar", "h": "density"}, "members": 4000, "leads": [10]}
    once, often = (
        lu.run_ensemble("persistence", start, noise, maps_per_interval=n, seed=0, **options)
        for n in (1, 4)
    )
    for name in start:
        ratio = worlds.rms(often[name].std("member")) / worlds.rms(once[name].std("member"))
        assert ratio == pytest.approx(1, abs=0.05)
    lags = np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    expected = 0.01 * np.sqrt(np.exp(-lags / max(tau, 1e-9)).sum())
    assert once["f"].isel(x=0).std() == pytest.approx(expected, rel=0.04)


def test_tabulated_draws_are_standard_normal_and_independent():
    draws = memory.GaussianDraws.seeded(1, [0], 4, CPU).draw(50_001, torch.ones(1), tabulated=True)
    assert stats.kstest(draws.flatten(), "norm").pvalue > 0.01
    # Four numbers share each word of the generator.
    assert (torch.corrcoef(draws[:, 1:].reshape(-1, 4).T) - torch.eye(4)).abs().max() < 0.015


@pytest.mark.parametrize(
    ("members", "modes", "shared"), [(1, 1, False), (5, 7, True), (33, 64, False)]
)
def test_the_sum_over_modes_is_a_matrix_product(members, modes, shared):
    torch.manual_seed(0)
    start, amounts, e = (
        torch.randn(shape, dtype=torch.float64)
        for shape in [(1 if shared else members, 1003), (members, modes), (modes, 1003)]
    )
    found = summed(start.expand(members, -1), amounts, e)
    torch.testing.assert_close(found, start + amounts @ e, rtol=0, atol=1e-13)
