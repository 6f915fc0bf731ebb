import numpy as np
import pytest
import xarray as xr

import learn_lu as lu
from tests.api import worlds
from tests.api.worlds import PERIODIC, TENSORS, rms

GRID = worlds.plane(12, 16)
LINE = worlds.plane(32)
PROBE = xr.Dataset({"c": np.cos(LINE["x"]), "s": np.sin(LINE["x"])})
SCALARS = {"c": "scalar", "s": "scalar"}


def shift(probes):
    """How far a uniform map has moved each member of PROBE."""
    return np.arctan2(probes["s"], probes["c"]).isel(x=0).values


@pytest.mark.parametrize("centre", [False, True])
@pytest.mark.parametrize("scheme", ["finite", "ito"])
def test_each_member_keeps_its_mass_momentum_and_energy(scheme, centre):
    noise = lu.spectral_noise(
        GRID, amplitude=0.05, modes=4, divergent_share=0.5, correlation_time=2, **PERIODIC
    )
    after = before = worlds.fields(GRID, member=5)
    options = {"scheme": scheme, "centre": centre, "memory": True, "stretch": 0.05}
    for seed in range(5):
        after = lu.inflate(after, noise, model="thermal_shallow_water", seed=seed, **options)
    assert rms(after["h"] - before["h"]) > 0.02
    xr.testing.assert_allclose(worlds.totals(after), worlds.totals(before), rtol=0, atol=1e-14)


@pytest.mark.parametrize(("memory", "expected"), [(True, np.exp(-1 / 2)), (False, 0)])
def test_memory_correlates_one_call_with_the_next(memory, expected):
    noise = lu.make_noise(LINE, e=[[0.02]], correlation_time=2, periodic="x")
    start = PROBE.expand_dims(member=3000)
    first = lu.inflate(start, noise, tensors=SCALARS, seed=0, memory=memory)
    second = lu.inflate(first, noise, tensors=SCALARS, seed=1, memory=memory)
    steps = np.array([shift(first), shift(second) - shift(first)])
    np.testing.assert_allclose(steps.std(1), 0.02, rtol=0.05)
    assert np.corrcoef(steps)[0, 1] == pytest.approx(expected, abs=0.05)
    assert ("noise_memory" in second) == memory


def test_the_memory_can_be_carried_past_an_analysis_by_hand():
    noise = lu.make_noise(LINE, e=[[0.02], [0.01]], correlation_time=2, periodic="x")
    first = lu.inflate(PROBE.expand_dims(member=3), noise, tensors=SCALARS, seed=0, memory=True)
    memory = first["noise_memory"].transpose()
    by_hand = lu.inflate(first[["c", "s"]], noise, tensors=SCALARS, seed=1, memory=memory)
    carried = lu.inflate(first, noise, tensors=SCALARS, seed=1, memory=True)
    xr.testing.assert_identical(by_hand, carried)
    with pytest.raises(lu.InputError, match="another noise or ensemble"):
        lu.inflate(first.head(member=2), noise, tensors=SCALARS, memory=memory)


def test_centring_takes_away_the_mean_map_and_leaves_the_spread():
    noise = lu.make_noise(LINE, a=[0.1], e=[[0.02]], periodic="x")
    start = PROBE.expand_dims(member=6)
    free, centred = (
        shift(lu.inflate(start, noise, tensors=SCALARS, dt=0.25, seed=0, centre=centre))
        for centre in (False, True)
    )
    assert free.mean() == pytest.approx(0.025, abs=0.012)
    np.testing.assert_allclose(centred, free - free.mean(), atol=1e-5)


def test_stretching_moves_each_members_wave_further_from_the_mean():
    places = xr.DataArray([[-0.1, 0.0, 0.1], [0.5, 0.55, 0.45]], dims=("depth", "member"))
    start = xr.Dataset({"c": np.cos(LINE["x"] + places), "s": np.sin(LINE["x"] + places)})
    start = start.transpose("depth", "member", "x")
    still = lu.make_noise(LINE, e=[[0.0]], periodic="x")
    moved = shift(lu.inflate(start, still, tensors=SCALARS, stretch=0.2))
    np.testing.assert_allclose(moved, [[-0.12, 0, 0.12], [0.5, 0.56, 0.44]], atol=2e-4)
    with pytest.raises(lu.InputError, match=r"give 0\.05"):
        lu.inflate(start, still, tensors=SCALARS, stretch=1.05)


@pytest.mark.parametrize("members", [1, 4])
def test_equal_members_have_nothing_to_stretch(members):
    start = worlds.fields(GRID).expand_dims(member=members)
    still = lu.make_noise(GRID, e=[[0.0, 0.0]], **PERIODIC)
    after = lu.inflate(start, still, model="thermal_shallow_water", stretch=0.2)
    xr.testing.assert_allclose(after, start, rtol=0, atol=1e-13)


def test_levels_share_their_members_map():
    noise = lu.make_noise(LINE, e=[[0.02]], periodic="x")
    start = PROBE.expand_dims(number=4, depth=[0, 10, 50])
    shifts = shift(lu.inflate(start, noise, tensors=SCALARS, seed=0))
    assert np.ptp(shifts, axis=1).max() < 1e-15
    assert np.ptp(shifts, axis=0).min() > 0.01


def test_the_seed_decides_and_no_time_means_no_change():
    noise = lu.spectral_noise(GRID, amplitude=0.05, modes=4, **PERIODIC)
    start = worlds.fields(GRID, member=2)

    def inflate(**options):
        return lu.inflate(start, noise, tensors=TENSORS, **options)

    assert inflate(seed=3).equals(inflate(seed=3))
    assert not inflate(seed=3).equals(inflate(seed=4))
    assert not inflate().equals(inflate())
    assert inflate(dt=0).identical(start)
