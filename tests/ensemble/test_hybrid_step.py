from dataclasses import replace

import numpy as np
import pytest
import torch

from learn_lu.ensemble.conservation import add_remainder, conserved_fields, non_negative
from learn_lu.ensemble.perturbations import Additive, MassFixed, Transport
from learn_lu.ensemble.time_loop import Forecaster, Members, perturb_settled
from learn_lu.geometry.coast import Coast
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.maps import Map
from learn_lu.geometry.sphere import Sphere
from learn_lu.models.initial_states import jets, stirred
from learn_lu.models.persistence import Persistence
from learn_lu.models.thermal_shallow_water import ThermalShallowWater
from learn_lu.noise.filters import Diffusion, SpectralDamping
from learn_lu.noise.memory import GaussianDraws, correlation_of_rates
from tests.noise.rich import hybrid_noise, with_filters

GRID, CPU = Grid.box((16, 16)), torch.device("cpu")
WATER = ThermalShallowWater(step=0.05)
STATE = stirred(jets(GRID), GRID, 0.2, torch.Generator().manual_seed(0))[None]
MIXED = Persistence({"h": "density", "f": "scalar", ("u", "v"): "vector"})
TWO_SEAS = np.ones((16, 16), bool)
TWO_SEAS[:, 7:9] = False
COASTS = Grid.box((16, 16), boundaries="wall", mask=TWO_SEAS)


def random(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def perturbed(noise, model, members, dt=0.1, **options):
    draws = GaussianDraws.seeded(0, [0], len(members.state), CPU)
    return perturb_settled(Transport(noise, model), members, draws, dt, **options)


def test_the_fields_behind_a_model_s_invariants_are_found():
    assert conserved_fields(STATE, WATER, GRID) == (True,) * 4
    assert conserved_fields(STATE, MIXED, GRID) == (True, False, False, False)


def test_a_flux_changes_a_density_by_its_divergence_and_only_nearby():
    grid, model = Grid.box((32, 32)), Persistence({"h": "density"})
    state, flux = 2 + 0 * random(1, 1, 32, 32), 0 * random(1, 1, 2, 32, 32)
    flux[0, 0, 0, 5] = 0.1 * (grid.coordinates[0, 5] + grid.cell_size / 2).sin()
    change = add_remainder(state, 0 * state, flux, model, grid)[0, 0] - 2
    exact = 0.2 * np.sin(grid.cell_size / 2) * grid.coordinates[0, 5].cos()
    torch.testing.assert_close(change[5], exact, rtol=0, atol=1e-14)
    assert change.count_nonzero() == change[5].count_nonzero()


def test_map_and_remainder_keep_mass_momentum_and_energy():
    transport = Transport(hybrid_noise(GRID, WATER, STATE), WATER)
    run = Forecaster(WATER, GRID, 0.1, transport, audit=True).run(
        Members.repeat(STATE, 3), GaussianDraws.seeded(0, [0], 3, CPU), [5]
    )
    members = next(run)
    assert members.remainder.std(0).mean() > 1e-3
    assert members.invariant_change.abs().max() < 1e-14


@pytest.mark.parametrize("grid", [COASTS, Sphere.whole(17, 32)], ids=["two seas", "sphere"])
def test_a_density_keeps_each_basin_s_total_and_a_scalar_changes_freely(grid):
    state = 1 + random(1, 4, *grid.shape)
    noise = hybrid_noise(grid, MIXED, state, cells=0.3, squarings=1, cut=True)
    members = perturbed(noise, MIXED, Members.repeat(state, 2))
    totals = Coast.of(grid).integrate(members.state - state)
    assert totals[:, 0].abs().max() < 1e-15
    assert grid.mean(members.remainder)[:, 1].abs().min() > 1e-5


def test_a_noise_learnt_with_a_model_serves_plain_types_too():
    # On a uniform state, a flux of the conserved variables is the same flux of the fields.
    plain = Persistence({"h": "density", "theta": "n_vector", ("u", "v"): "scalar"})
    state = GRID.broadcast(GRID.table([[1, 9, 0.5, -0.5]])).expand_as(STATE)
    noise, start = hybrid_noise(GRID, WATER, state, cells=0.0), Members.repeat(state, 2)
    own, other = (perturbed(noise, model, start).state - state for model in (WATER, plain))
    assert GRID.mean(other)[:, 0].abs().max() < 1e-15
    assert (own - other).std() < 0.2 * own.std()


def test_land_is_never_read():
    state = 1 + random(1, 4, 16, 16)
    noise, error = hybrid_noise(COASTS, MIXED, state, squarings=1), random(1, 4, 16, 16, seed=1)
    dry = 7 * (1 - COASTS.wet)
    first, second = (
        perturbed(noise, MIXED, Members(state + x, last_error=error + x)).state * COASTS.wet
        for x in (0, dry)
    )
    torch.testing.assert_close(first, second)


def test_the_last_error_is_read_and_then_becomes_the_member_s_own_perturbation():
    noise = hybrid_noise(GRID, WATER, STATE)
    without, zero, given = (
        perturbed(noise, WATER, Members(STATE, last_error=error))
        for error in (None, 0 * STATE, 0.01 * random(*STATE.shape))
    )
    assert torch.equal(without.state, zero.state)
    assert (given.state - without.state).abs().max() > 1e-4
    torch.testing.assert_close(given.last_error, given.state - STATE)


def test_centring_keeps_the_mean_to_second_order():
    noise, start = hybrid_noise(GRID, WATER, STATE, cells=0.005), Members.repeat(STATE, 6)
    free, held = (perturbed(noise, WATER, start, centre=c).state - STATE for c in (False, True))
    assert held.mean(0).std() < 0.05 * free.mean(0).std()


@pytest.mark.parametrize("tau", [0.0, 3.0])
def test_a_long_sum_of_rates_has_the_same_variance_for_any_step(tau):
    def variance(dt):
        lags = np.abs(np.arange(-5000, 5001))
        return dt * (float(correlation_of_rates(dt, 1.0, torch.tensor(tau).double())) ** lags).sum()

    assert variance(0.1) == pytest.approx(variance(1.0))
    assert correlation_of_rates(1.0, 1.0, torch.tensor(tau)) == pytest.approx(
        tau and np.exp(-1 / tau)
    )


def test_a_step_makes_every_tensor_on_its_device_and_reads_no_value():
    state = torch.empty(2, 4, 16, 16, device="meta")
    noise = replace(hybrid_noise(GRID, WATER, STATE, squarings=1), non_negative=(0, 1))
    forecaster = Forecaster(WATER, GRID, 0.1, Transport(noise.like(state), WATER))
    members = forecaster.step(Members(state), GaussianDraws.seeded(0, [0], 2, state.device))
    assert members.state.is_meta
    assert members.last_error.shape == state.shape


def test_bounds_keep_a_density_s_total_and_spare_a_member_that_began_negative():
    state, before = random(2, 3, 16, 16) - 0.2, random(2, 3, 16, 16)
    before[1, :, 0, 0] = -1
    bounded = non_negative(state, before, [0, 1], [0], COASTS)
    assert bounded[0, :2].min() == 0
    totals = Coast.of(COASTS).integrate
    torch.testing.assert_close(totals(bounded[0, 0]), totals(state[0, 0]))
    assert torch.equal(bounded[0, 1], state[0, 1].clamp(min=0))
    assert torch.equal(bounded[0, 2], state[0, 2])
    assert torch.equal(bounded[1], state[1])


def test_a_long_map_stretches_no_vector_beyond_the_fastest_before_it():
    state = 1 + random(1, 4, 16, 16)
    noise = hybrid_noise(COASTS, MIXED, state, cells=3.0, squarings=1)
    noise.hybrid.network.error_scale.fill_(1e-9)
    noise.hybrid.network.error_autocorrelation.zero_()
    members = perturbed(
        replace(noise, hybrid=replace(noise.hybrid, tail=None)), MIXED, Members(state)
    )
    before, moved, after = (
        float((x[:, 2:].norm(dim=1) * COASTS.wet).max())
        for x in (state, members.state - members.remainder, members.state)
    )
    assert moved > 1.2 * before
    assert after == pytest.approx(before)


def test_the_remainder_takes_back_the_bands_that_it_is_told_to():
    model, state = Persistence({"h": "density"}), 1 + random(1, 1, 16, 16)
    noise = hybrid_noise(GRID, model, state)
    shares = (torch.arange(noise.tail.amplitude.shape[1]) < 2).double()[None]
    plain, less = (
        perturbed(with_filters(noise, *x), model, Members(state))
        for x in ([], [SpectralDamping(map_damping=shares)])
    )
    shift = np.fft.fft2(plain.state - plain.remainder - state)
    k = np.fft.fftfreq(16, 1 / 16)
    expected = np.fft.ifft2(shift * (np.hypot(k, k[:, None]) < 2)).real
    np.testing.assert_allclose(plain.state - less.state, expected, atol=1e-14)


@pytest.mark.parametrize("kind", ["density", "scalar"])
def test_each_band_of_the_whole_perturbation_is_cut_to_its_kept_share(kind):
    model, state = Persistence({"h": kind}), 1 + random(1, 1, 16, 16)
    noise = hybrid_noise(GRID, model, state, scales=1, cut=True)
    kept = noise.hybrid.filters[0].gain
    back = kept.flip(0)[None] if kind == "density" else None
    whole, cut = (
        perturbed(with_filters(noise, SpectralDamping(x, back)), model, Members(state)).state
        for x in (None, kept)
    )
    k = np.fft.fftfreq(16, 1 / 16)
    k = np.hypot(k, k[:, None])
    shares = np.where(k > 0, kept.numpy()[(2 * np.log2(k.clip(1)) + 1e-6).astype(int)], 1)
    expected = np.fft.ifft2(np.fft.fft2(whole - state) * shares).real
    np.testing.assert_allclose(cut - state, expected, atol=1e-14)


@pytest.mark.parametrize("dt", [0.1, 0.025])
def test_no_cell_changes_by_more_than_the_limit_but_to_keep_a_total(dt):
    model, state = Persistence({"f": "scalar", "h": "density"}), 1 + random(1, 2, 16, 16)
    noise = hybrid_noise(GRID, model, state, scales=1, cut=True)
    members = [
        perturbed(x, model, Members(state), dt)
        for x in (with_filters(noise, noise.hybrid.filters[0]), noise)
    ]
    free, limited = (x.state[0] - state[0] for x in members)
    limit, remainder = 0.02 * dt / noise.interval, members[1].remainder[0, 1]
    assert 0.05 < (free.abs() > limit).double().mean() < 0.95
    torch.testing.assert_close(limited[0], free[0].clamp(-limit, limit))
    # The balance scales down the gains or the losses of the remainder, whichever are larger.
    wanted = free[1].clamp(-limit, limit) - (limited[1] - remainder)
    gains, losses = wanted.clamp(min=0), wanted.clamp(max=0)
    moved = min(gains.sum(), -losses.sum())
    torch.testing.assert_close(remainder, moved * (gains / gains.sum() - losses / losses.sum()))
    assert limited[1].mean().abs() < 1e-15


@pytest.mark.parametrize(
    ("grid", "model"),
    [(Grid.box((9, 22), boundaries=("periodic", "wall")), WATER), (COASTS, MIXED)],
    ids=["channel", "two seas"],
)
def test_the_local_network_s_fused_step_is_the_plain_one(grid, model, monkeypatch):
    state = 1 + 0.1 * random(2, 4, *grid.shape)
    noise = hybrid_noise(grid, model, state[:1], scales=1)
    start = Members(state, last_error=0.01 * random(*state.shape, seed=1))
    fused = perturbed(noise, model, start, before=state.flip(0))
    monkeypatch.setenv("LEARN_LU_BACKEND", "torch")
    plain = perturbed(noise, model, start, before=state.flip(0))
    assert fused.remainder.abs().mean() > 1e-4
    torch.testing.assert_close(fused.state, plain.state, rtol=0, atol=1e-13)
    assert Coast.of(grid).integrate(fused.state - state)[:, 0].abs().max() < 1e-15


def test_diffusion_damps_a_wave_as_the_five_point_laplacian_does():
    model, wave = Persistence({"f": "scalar"}), (3 * GRID.coordinates[0]).sin()[None, None]
    noise = hybrid_noise(GRID, model, wave, cells=0.0)
    plain, damped = (
        perturbed(with_filters(noise, *x), model, Members(wave)).state
        for x in ([], [Diffusion(GRID.table([0.05]))])
    )
    torch.testing.assert_close(damped - plain, -0.05 * 4 * np.sin(3 * np.pi / 16) ** 2 * wave)


def test_the_mass_fixer_keeps_the_totals_that_the_same_added_increment_changes():
    increment, totals = 0.01 * random(*STATE.shape), Forecaster(WATER, GRID, 0.1).invariant_change
    noise = hybrid_noise(GRID, WATER, STATE)
    added, fixed = (
        how(noise, WATER).apply(STATE, increment - 0.005, STATE, 0.1)
        for how in (Additive, MassFixed)
    )
    assert totals(STATE, added).abs().min() > 1e-7
    assert totals(STATE, fixed).abs().max() < 1e-15
    assert (fixed - added).std() < 0.5 * (added - STATE).std()


@pytest.mark.parametrize("cells", [(0.3, 0.0), (-3.0, 2.0)])
def test_the_drift_repeats_the_last_map_and_is_a_without_a_last_error(cells):
    grid, model = Grid.box((64, 64)), Persistence({"f": "scalar"})
    x, y = grid.coordinates
    earlier = (4 * ((x - y).cos() + (2 * y).sin() + (x + 1).cos())).exp()[None, None] ** 0.25
    d = grid.broadcast(grid.cell_size * grid.table([cells])).expand(1, 2, 64, 64)
    now, noise = Map(d, grid).interpolate(earlier), hybrid_noise(grid, model, earlier, squarings=1)
    for weights in noise.hybrid.network.parameters():
        weights.zero_()
    hybrid = replace(noise.hybrid, last_map_weight=grid.table(1.0))
    noise = replace(noise, a=0 * noise.a, hybrid=hybrid).scaled(0)
    repeated, lone = (
        perturbed(noise, model, Members(now, last_error=error)).maps[0]
        for error in (now - earlier, None)
    )
    assert (repeated - d).norm() < 0.1 * d.norm()
    assert not lone.any()


def test_an_intermittent_field_s_random_remainder_is_in_proportion_to_it():
    model, rain = Persistence({"f": "scalar"}), (random(1, 1, 16, 16) - 0.5).clamp(min=0)
    noise = hybrid_noise(GRID, model, rain, cells=0.0)
    for weights in noise.hybrid.network.parameters():
        weights.zero_()
    even, scaled = (
        perturbed(
            replace(noise, hybrid=replace(noise.hybrid, intermittent=x)), model, Members(rain)
        )
        for x in ((), (0,))
    )
    torch.testing.assert_close(scaled.remainder, rain * even.remainder)
