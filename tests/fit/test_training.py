"""Worlds whose truth is a known random pullback, so the right noise is known too."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from learn_lu.ensemble.perturbations import Additive, Transport
from learn_lu.ensemble.time_loop import Forecaster, Members
from learn_lu.fit import hindcasts
from learn_lu.fit.calibration import descend_crps
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.methods import METHODS
from learn_lu.fit.moments import fit_moments
from learn_lu.fit.options import Calibration, NetworkOptions, NoiseOptions
from learn_lu.fit.pairs import Pairs
from learn_lu.fit.problem import Periods
from learn_lu.fit.series import Series
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.pullback import pullback
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.sphere import Sphere
from learn_lu.models.advection_diffusion import AdvectionDiffusion
from learn_lu.models.initial_states import jets, stirred
from learn_lu.models.persistence import Persistence
from learn_lu.models.thermal_shallow_water import ThermalShallowWater
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.networks.flow import Network
from learn_lu.noise.tail import analyse, synthesise

GRID = Grid.box((12, 12)).like(torch.empty(0))
MODEL = Persistence({"f": "scalar"})
QUICK = Calibration(steps=0, leads=1, validation_leads=1, validation_starts=60)
pytestmark = pytest.mark.usefixtures("no_gradients")


@pytest.fixture
def no_gradients():
    with torch.no_grad():
        yield


def smooth(count, channels, grid=GRID, seed=0):
    generator = torch.Generator().manual_seed(seed)
    white = torch.randn(count, channels, *grid.shape, generator=generator).to(grid.dtype)
    fields = basis_of(grid).smooth(white, 1.5 * grid.cell_size)
    return fields / fields.std()


def periods_of(initial, truth, model=MODEL):
    """Unrelated pairs, the last 60 of them for validation."""
    series = [
        Series.of(x, np.zeros(len(x), bool)) for x in (initial, model(initial, GRID, 1), truth)
    ]
    spans = (0, len(truth) - 60), (len(truth) - 60, len(truth))
    return Periods(
        Forecaster(model, GRID, 1.0), *(Pairs(*(s.part(*i) for s in series)) for i in spans)
    )


def halves(values):
    return [Series.of(x, np.zeros(len(x), bool)) for x in (values[:-60], values[-60:])]


def spread_skill(perturbation, world):
    trial = Hindcasts.of(world.forecaster, world.validation, 1)
    _, error, variance = trial.moments(perturbation, trial.starts, 16, seed=1)
    return float((17 / 16 * variance / error).sqrt().mean())


def test_the_network_learns_a_drift_that_depends_on_the_flow():
    f, later = smooth(260, 1), smooth(8, 1, seed=5)

    def planted(x):
        return 0.03 * torch.cat([x, torch.zeros_like(x)], 1)

    schema = MODEL.schema(GRID)
    world = periods_of(f, pullback(f, planted(f), schema, GRID))
    network = NetworkOptions(width=8, blocks=1, steps=120, learning_rate=0.02)
    recipe = NoiseOptions(
        tail=True, flow_dependent=True, amplitude=1.0, network=network, calibration=QUICK
    )
    fit = METHODS["transport"].train(world, halves(planted(f)), recipe)
    learnt, right = (
        pullback(later, d, schema, GRID) for d in (fit.noise.drift(later), planted(later))
    )
    assert (learnt - right).std() < 0.35 * (later - right).std()


def share_learnt(sizes, **options):
    """Each pair is moved by its own multiple of one drift. Returns the multiple that is learnt."""
    f, schema = smooth(len(sizes), 1), MODEL.schema(GRID)
    d = 0.03 * torch.cat([f, torch.zeros_like(f)], 1)
    planted = sizes.view(-1, 1, 1, 1) * d
    world = periods_of(f, pullback(f, planted, schema, GRID))
    settings = {"width": 8, "blocks": 1, "steps": 150, "batch": 8, "learning_rate": 0.02} | options
    recipe = NoiseOptions(flow_dependent=True, calibrate=False, amplitude=1.0, calibration=QUICK)
    recipe = replace(recipe, network=NetworkOptions(**settings))
    fit = METHODS["transport"].train(world, halves(planted), recipe)
    learnt, unit = (pullback(f, x, schema, GRID) - f for x in (fit.noise.drift(f), d))
    return float((learnt * unit).sum() / unit.square().sum())


def test_a_robust_drift_follows_the_median_and_a_plain_one_the_mean():
    sizes = torch.tensor([1.0, 1, 1, 4]).repeat(50)
    assert share_learnt(sizes, robust=True, batch=16) == pytest.approx(1, abs=0.2)
    assert share_learnt(sizes, batch=16) > 1.3


def test_only_a_short_record_is_refitted_with_its_validation_pairs():
    sizes = torch.cat([torch.ones(60), torch.full((60,), 2.0)])
    assert share_learnt(sizes) < 1.15
    assert share_learnt(sizes, refit=1.0) == pytest.approx(1.5, abs=0.2)
    assert share_learnt(sizes, steps=20, refit=1.0) == share_learnt(sizes, steps=20)


@pytest.mark.parametrize("by_gradient", [False, True])
def test_tuning_mends_an_amplitude_that_the_maps_got_wrong(by_gradient):
    f, d = smooth(200, 1), 0.05 * smooth(200, 2, seed=1)
    world = periods_of(f, pullback(f, d, MODEL.schema(GRID), GRID))
    noise = fit_moments(*halves(d / 3), GRID, 1.0, tail=True).noise
    transport = Transport(noise, MODEL)
    assert spread_skill(transport, world) < 0.45
    options = NoiseOptions(calibration=replace(QUICK, starts=4))
    problem = METHODS["transport"].problem(world, halves(d), options)
    if by_gradient:
        tuned = Transport(descend_crps("gains", noise, problem, world.training, 40, 0.0), MODEL)
    else:
        fit = METHODS["transport"].train(world, halves(d / 3), replace(options, tail=True))
        assert fit.amplitude == pytest.approx(3, rel=0.2)
        tuned = Transport(fit.noise, MODEL)
    assert spread_skill(tuned, world) == pytest.approx(1, abs=0.12)


def test_the_additive_baseline_is_calibrated_where_errors_are_additive():
    f, errors = smooth(200, 1), 0.1 * smooth(200, 1, seed=1)
    world, recipe = periods_of(f, f + errors), NoiseOptions(tail=True, calibration=QUICK)
    fit = METHODS["additive"].train(world, [], recipe)
    trial = Hindcasts.of(world.forecaster, world.validation, 1)
    ours, plain = (
        trial.moments(p, trial.starts, size, 1)[0]
        for p, size in ((Additive(fit.noise, MODEL), 16), (None, 1))
    )
    assert float(ours / plain) == pytest.approx(1 / math.sqrt(2), abs=0.02)


def test_sppt_finds_the_size_of_a_planted_tendency_error():
    model, f = AdvectionDiffusion(velocity=(0.1, 0)), smooth(200, 1)
    forecast = model(f, GRID, 1)
    world = periods_of(f, forecast + 0.25 * smooth(200, 1, seed=1) * (forecast - f), model)
    noise = METHODS["sppt"].train(world, [], NoiseOptions(calibration=QUICK)).noise
    pattern = noise.increment(
        GaussianDraws.seeded(0, [0], 50, f.device).draw(noise.size, f), f[:50], 1, None
    )
    assert float(pattern.std()) == pytest.approx(0.25, rel=0.15)


ISLAND = np.ones((16, 16), bool)
ISLAND[4:9, 5:11] = False


@pytest.mark.parametrize(
    "grid",
    [Grid.box((16, 16)), Grid.box((16, 16), boundaries="wall", mask=ISLAND), Sphere.whole(17, 32)],
    ids=["plane", "coasts", "sphere"],
)
def test_the_tail_gives_each_part_its_variance_and_memory(grid):
    basis, generator = basis_of(grid), torch.Generator().manual_seed(0)
    size = torch.exp(-((basis.wavenumber * grid.cell_size) ** 2) / 2) * (basis.wavenumber > 0)
    draws = torch.randn(300, 2, *basis.shape, generator=generator, dtype=torch.float64)
    for t in range(1, 300):
        draws[t] = 0.6 * draws[t - 1] + 0.8 * draws[t]
    d = synthesise(draws * size * torch.tensor([0.2, 1]).view(2, 1, 1, 1), grid, True)
    noise = fit_moments(Series.of(d[:150]), Series.of(d[150:]), grid, 1.0, modes=1, tail=True).noise

    draws = GaussianDraws.seeded(0, [0], 150, d.device)
    first = draws.draw(noise.size, d)
    second = noise.remember(first, draws.draw(noise.size, d), 1.0)
    now, then = (noise.increment(m, d[:150], 1.0, None) - noise.a for m in (first, second))
    drawn, real = (analyse(x, grid, True).square().mean(0).flatten(1).sum(1) for x in (now, d))
    torch.testing.assert_close(drawn.sqrt(), real.sqrt(), rtol=0.12, atol=0)
    assert float((now * then).mean() / now.square().mean()) == pytest.approx(0.6, abs=0.05)


def flow_noise(grid, states):
    d = 0.004 * smooth(80, 2, grid)
    noise = fit_moments(*halves(d), grid, 0.1, modes=2, tail=True).noise
    torch.manual_seed(0)
    network = Network(2, states.shape[1], 2, width=4).to(states)
    torch.nn.init.normal_(network.head.weight)
    network.scale.fill_(0.01)
    network.weighting.data[0] = 0.1
    return replace(noise, network=network, swept=True)


def stirred_jets(grid):
    return stirred(jets(grid), grid, 0.2, torch.Generator().manual_seed(0))[None]


def test_noise_from_a_network_still_conserves_to_round_off():
    grid, model = Grid.box((16, 16)), ThermalShallowWater()
    state = stirred_jets(grid)
    forecaster = Forecaster(model, grid, 0.1, Transport(flow_noise(grid, state), model), audit=True)
    members = next(
        forecaster.run(Members.repeat(state, 3), GaussianDraws.seeded(0, [0], 3, state.device), [5])
    )
    assert members.state.std(0).mean() > 1e-3
    assert members.invariant_change.abs().max() < 1e-14


def test_the_network_commutes_with_shifts_of_a_periodic_grid():
    grid = Grid.box((16, 16))
    state = stirred_jets(grid)
    network = flow_noise(grid, state).network
    for plain, shifted in zip(
        network(state, grid), network(state.roll((3, 5), (2, 3)), grid), strict=True
    ):
        torch.testing.assert_close(plain.roll((3, 5), (2, 3)), shifted)


def test_the_network_never_reads_land():
    grid = Grid.box((16, 16), mask=ISLAND)
    state = stirred_jets(grid)
    noise = flow_noise(grid, state)
    torch.testing.assert_close(noise.drift(state), noise.drift(state + 7 * (1 - grid.wet)))


def test_recomputing_long_roll_outs_gives_the_same_gradient(monkeypatch):
    grid, model = Grid.box((16, 16)), ThermalShallowWater(step=0.05)
    states = stirred_jets(grid).repeat(4, 1, 1, 1)
    noise = flow_noise(grid, states)
    trial = Hindcasts.of(Forecaster(model, grid, 0.1), Pairs(*[Series.of(states)] * 3), 3)

    @torch.enable_grad()
    def gradient():
        loss = trial.loss(Transport(noise, model), trial.starts[:1], 2, seed=3)
        return torch.autograd.grad(loss, noise.network.head.weight)[0]

    kept = gradient()
    monkeypatch.setattr(hindcasts, "_MOST_KEPT_VALUES", 0)
    assert kept.abs().max() > 0
    torch.testing.assert_close(gradient(), kept)
