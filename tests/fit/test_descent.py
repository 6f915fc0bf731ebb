import pytest
import torch

from learn_lu.errors import BlowUp, NumericalWarning
from learn_lu.fit.descent.loop import descend


def run(training, validation, steps=200):
    x, ticks = torch.zeros((), requires_grad=True), []
    groups = [{"params": [x], "lr": 0.05}]
    descend(groups, lambda: training(x), lambda: validation(x), steps, lambda: ticks.append(1))
    return float(x.detach()), len(ticks)


def test_it_finds_a_minimum():
    x, _ = run(lambda x: (x - 2) ** 2, lambda x: (x - 2) ** 2)
    assert x == pytest.approx(2, abs=0.02)


def test_it_stops_early_where_the_validation_loss_was_least():
    x, steps = run(lambda x: (x - 50) ** 2, lambda x: (x - 1.7) ** 2)
    assert x == pytest.approx(1.7, abs=0.3)
    assert steps < 200


def test_the_running_mean_is_nearer_the_minimum_than_a_noisy_step():
    def miss(average):
        x, generator = torch.zeros(400, requires_grad=True), torch.Generator().manual_seed(0)

        def noisy():
            return (x - 2 - torch.randn(400, generator=generator)).square().mean()

        def exact():
            return (x - 2).square().mean()

        descend([{"params": [x], "lr": 0.5}], noisy, exact, 200, lambda: None, average=average)
        return float(exact().detach())

    assert miss(True) < 0.5 * miss(False)


def blow_up(x):
    raise BlowUp("lost")


@pytest.mark.parametrize("fault", [lambda x: x * torch.nan, lambda x: (x - x).sqrt(), blow_up])
def test_a_lost_loss_stops_with_a_message_and_keeps_the_best(fault):
    with pytest.warns(NumericalWarning, match="NaN.*stopped at step.*best model so far is kept"):
        x, _ = run(lambda x: (x - 50) ** 2 if x < 3 else fault(x), lambda x: (x - 50) ** 2)
    assert 2 < x < 3.1


def test_one_lost_batch_is_reported_and_passed_over():
    factors = iter([1, 1, torch.nan] + [1] * 200)
    with pytest.warns(NumericalWarning, match="in 1 of its batches, and training went on"):
        x, _ = run(lambda x: next(factors) * (x - 2) ** 2, lambda x: (x - 2) ** 2)
    assert x == pytest.approx(2, abs=0.02)
