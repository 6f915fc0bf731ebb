"""Worlds with a planted shift or change of amplitude, learnt by the hybrid noise."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from learn_lu.ensemble.hybrid_step import hybrid_step
from learn_lu.ensemble.proposal import Inputs
from learn_lu.ensemble.time_loop import Forecaster
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.methods import METHODS
from learn_lu.fit.options import Calibration, NetworkOptions, NoiseOptions
from learn_lu.fit.pairs import Pairs
from learn_lu.fit.problem import Periods
from learn_lu.fit.series import Series
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.pullback import pullback
from learn_lu.geometry.spectral import basis_of
from learn_lu.models.persistence import Persistence
from learn_lu.transport.tensor import TensorFit

GRID = Grid.box((12, 12)).like(torch.empty(0))
MODEL = Persistence({"f": "scalar"})
PAIRS, HELD = 120, 40
OPTIONS = NoiseOptions(
    tail=True,
    flow_dependent=True,
    hybrid=True,
    max_modes=4,
    network=NetworkOptions(width=8, blocks=1, steps=60, batch=8, learning_rate=0.02),
    calibration=Calibration(steps=0, leads=1, validation_leads=1, validation_starts=HELD),
)


@pytest.fixture(autouse=True)
def _no_gradients():
    with torch.no_grad():
        yield


def normal(*shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def smooth(seed):
    fields = basis_of(GRID).smooth(normal(PAIRS, 1, 12, 12, seed=seed), 1.5 * GRID.cell_size)
    return fields / fields.std()


F = smooth(0)
NO_MAPS = torch.zeros(PAIRS, 2, 12, 12)


def halves(values):
    return [Series.of(part) for part in values.split([PAIRS - HELD, HELD])]


def periods_of(truth, model=MODEL, initial=F):
    pairs = map(Pairs, halves(initial), halves(model(initial, GRID, 1)), halves(truth))
    return Periods(Forecaster(model, GRID, 1.0), *pairs)


def learnt(truth, maps, options=OPTIONS, method="transport", model=MODEL, initial=F):
    world = periods_of(truth, model, initial)
    fit = METHODS[method].train(world, halves(maps), options)
    return METHODS[method].perturbation(fit.noise, model), world


def parts(perturbation, memory=None):
    """What the map and the remainder each change."""
    outcome = hybrid_step(perturbation, Inputs(F, 0 * F, 0 * F, None), memory, 1.0)
    return outcome.moved - F, outcome.state - outcome.moved


def test_a_shift_that_depends_on_the_flow_goes_to_the_map():
    d = 0.04 * torch.cat([F, 0 * F], 1)
    change = pullback(F, d, MODEL.schema(GRID), GRID) - F
    moved, remainder = parts(learnt(F + change, d)[0])
    assert (moved - change).std() < 0.3 * change.std()
    assert remainder.var() < 0.1 * moved.var()


def test_a_random_shift_goes_to_the_modes_and_stays_there_through_the_calibration():
    d = NO_MAPS + GRID.broadcast(normal(PAIRS, 1, seed=1) * torch.tensor([0.05, 0]))
    options = replace(
        OPTIONS,
        network=replace(OPTIONS.network, steps=20),
        calibration=replace(OPTIONS.calibration, steps=15),
    )
    perturbation, _ = learnt(pullback(F, d, MODEL.schema(GRID), GRID), d, options)
    leading = perturbation.noise.e[0]
    assert leading[0].mean() == pytest.approx(0.05, rel=0.25)
    assert leading[1].abs().max() < 0.1 * leading[0].mean()
    moved, remainder = parts(perturbation, normal(PAIRS, perturbation.noise.size, seed=2))
    assert remainder.var() < 0.1 * moved.var()


def test_a_change_of_amplitude_goes_to_the_remainder():
    change = 0.1 * F.mean((2, 3), keepdim=True).expand_as(F) + 0.1
    moved, remainder = parts(learnt(F + change, NO_MAPS)[0])
    assert moved.square().mean() < 0.01 * change.square().mean()
    assert (remainder - change).square().mean() < 0.05 * change.square().mean()


@pytest.mark.parametrize("method", ["transport", "additive_network"])
def test_the_last_error_predicts_the_next_and_the_noise_is_calibrated_without_it(method):
    errors = 0.1 * smooth(3)
    for row in range(1, PAIRS):
        errors[row] = 0.9 * errors[row - 1] + 0.19**0.5 * errors[row]
    perturbation, world = learnt(F + errors, NO_MAPS, method=method)
    hindcasts = Hindcasts.of(world.forecaster, world.validation, 1)
    found = {}
    for known in (True, False):
        period = replace(hindcasts, shows_last_error=known)
        found[known], error, variance = period.moments(perturbation, hindcasts.starts[1:], 8, 1)
        assert float((9 / 8 * variance / error).sqrt()) == pytest.approx(1, abs=0.25)
    # An innovation is √0.19 = 0.44 of the whole error.
    assert found[True] < 0.6 * found[False]


def test_the_default_is_level_with_the_additive_network():
    """The errors have a position, an amplitude and a part that cannot be predicted."""
    d = 0.04 * torch.cat([F, 0 * F], 1)
    truth = 0.95 * pullback(F, d, MODEL.schema(GRID), GRID) + 0.03 * smooth(3)
    options = replace(OPTIONS, calibration=replace(OPTIONS.calibration, steps=10))
    found = []
    for method in ("transport", "additive_network"):
        perturbation, world = learnt(truth, d, options, method)
        held = Hindcasts.of(world.forecaster, world.validation, 1)
        found.append(float(held.moments(perturbation, held.starts, 16, 5)[0]))
    assert found[0] < min(1.02 * found[1], 0.5)


def test_maps_that_only_mimic_the_errors_are_left_small():
    errors = 0.1 * normal(*F.shape, seed=3)
    maps = TensorFit(smoothness=3.0)(F, F + errors, MODEL.schema(GRID), GRID).displacement
    options = replace(OPTIONS, network=replace(OPTIONS.network, scales=1))
    perturbation = learnt(F + errors, maps, options)[0]
    moved, remainder = parts(perturbation, normal(PAIRS, perturbation.noise.size, seed=2))
    assert moved.var() < 0.02 * remainder.var()


def test_the_stored_score_is_that_of_the_noise_before_a_refit_which_then_learns_from_both():
    later = (torch.arange(PAIRS) >= PAIRS - HELD).view(-1, 1, 1, 1)
    truth, found = F + 0.1 + 0.1 * later + 0.02 * smooth(3), []
    for refit in (0.0, 1.0):
        options = replace(OPTIONS, network=replace(OPTIONS.network, refit=refit))
        world, maps = periods_of(truth), halves(NO_MAPS)
        fit = METHODS["transport"].train(world, maps, options)
        problem = METHODS["transport"].problem(world, maps, options)
        now = problem.validation_moments(fit.noise)[0] * problem.held_out.reference
        found.append((float(fit.validation), float(now)))
    (stored, saved), (before, after) = found
    assert stored == saved == before
    assert after < 0.97 * before


def test_a_model_with_no_gradient_is_trained_through():
    class Opaque(Persistence):
        def forward(self, state, grid, dt):
            return torch.from_numpy(0.9 * state.numpy())

    # The truth gains 0.1 more than the model in each interval, and the drifts start untrained.
    model, states = Opaque(MODEL.tensors), [1 + 0 * F[0]]
    for weather in F:
        states.append(0.9 * states[-1] + 0.1 + 0.02 * weather)
    initial, truth = torch.stack(states[:-1]), torch.stack(states[1:])
    tuning = replace(OPTIONS.calibration, steps=30, leads=2, learning_rate=0.02)
    network = replace(OPTIONS.network, steps=0)
    options = replace(OPTIONS, calibrate=False, network=network, calibration=tuning)
    perturbation, world = learnt(truth, NO_MAPS, options, model=model, initial=initial)
    hindcasts = Hindcasts.of(world.forecaster, world.validation, 2)
    ours, plain = (hindcasts.moments(p, hindcasts.starts, 8, 1)[1] for p in (perturbation, None))
    assert (ours < 0.3 * plain).all()


def test_the_training_grows_with_the_record_and_is_bounded_on_a_large_grid():
    def states(pairs, cells):
        network = NoiseOptions(flow_dependent=True, hybrid=True).sized(pairs, cells).network
        return network.steps * network.batch

    assert states(2000, 500) > 2 * states(200, 500)
    assert states(20_000, 10_000) == states(2000, 10_000)
    assert OPTIONS.sized(2000, 500).network == replace(OPTIONS.network, frozen=False)


@pytest.mark.parametrize(
    ("errors", "change", "scales"),
    [(normal(*F.shape, seed=1), 0.1, 1), (smooth(1), 0.1, 3), (normal(*F.shape, seed=1), 0, 3)],
    ids=["rough", "smooth", "persistence"],
)
def test_the_network_and_its_training_follow_from_the_errors(errors, change, scales):
    forecast = F + change * smooth(2)
    pairs = Pairs(*map(Series.of, (F, forecast, forecast + 0.1 * errors)))
    world = Periods(Forecaster(MODEL, GRID, 1.0), pairs, pairs)
    problem = METHODS["transport"].problem(
        world, [], NoiseOptions(flow_dependent=True, hybrid=True)
    )
    assert problem.options.network.scales == scales


def test_two_worldas_one_keep_their_rows_and_their_border():
    both = Series.of(F[:5]).then(Series.of(F[5:9]))
    assert torch.equal(both[[7, 1, 8, 0, 5]], F[[7, 1, 8, 0, 5]])
    assert np.flatnonzero(~both.follows).tolist() == [0, 5]


def test_the_budget_does_not_undo_an_amplitude_that_the_user_has_chosen():
    truth, local = F + 0.1 * normal(*F.shape, seed=3), replace(OPTIONS.network, scales=1, steps=0)
    usual, doubled = (
        learnt(truth, NO_MAPS, replace(OPTIONS, network=local, amplitude=size, calibrate=False))[
            0
        ].noise.hybrid
        for size in (1.0, 2.0)
    )
    torch.testing.assert_close(doubled.tail.amplitude, 2 * usual.tail.amplitude)
    for one, other in zip(doubled.filters, usual.filters, strict=True):
        torch.testing.assert_close(one.tensors(), other.tensors())
