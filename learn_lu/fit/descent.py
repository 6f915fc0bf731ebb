"""Gradient descent that stops early and keeps the best parameters."""

import logging
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from learn_lu.errors import BlowUp, NumericalWarning
from learn_lu.fit.muon import Muon

log = logging.getLogger(__name__)
Progress = Callable[[str, int], Callable[[], Any]]
# Checks in a row that find nothing better, after which training stops.
_PATIENCE = 5
# One storm that blows up says little about the parameters. Three such batches end the training.
_MOST_LOST = 3
# The running mean of the parameters forgets in this share of all steps.
_AVERAGED = 1 / 8
# With Muon, a validation loss this many times the best sends training back there, at half the rate.
_DIVERGED = 1.5


def no_progress(label: str, steps: int) -> Callable[[], None]:
    return lambda: None


def descend(
    groups: list[dict[str, Any]],
    training_loss: Callable[[], Tensor],
    validation_loss: Callable[[], Tensor] | None,
    steps: int,
    tick: Callable[[], Any],
    *,
    average: bool = False,
    checks: int = 10,
) -> int:
    """Run Adam on parameter `groups`, and leave them where the validation loss was lowest.

    A group with `muon` set takes Muon's steps. With no `validation_loss` the last are kept.
    With `average`, it is their running mean that is validated and kept.
    Returns the step that was kept, which is 0 if none was better than the start.
    """
    parameters = [parameter for group in groups for parameter in group["params"]]
    adam = [group for group in groups if not group.get("muon")]
    optimisers: list[Any] = [torch.optim.AdamW(adam, betas=(0.9, 0.98), weight_decay=0.0)]
    if muon := [group for group in groups if group.get("muon") and group["params"]]:
        optimisers.append(Muon(muon))
    schedules = [LambdaLR(optimiser, lambda step: _pace(step, steps)) for optimiser in optimisers]
    history = [] if validation_loss is None else [evaluate(validation_loss)]
    best, kept = _copies(parameters), 0
    usual, lost, means = math.inf, 0, _copies(parameters)
    for step in range(1, steps + 1):
        for optimiser in optimisers:
            optimiser.zero_grad()
        # One wild roll-out must not undo many steps, so none may pull much harder than usual.
        pull = _backpropagate(training_loss, parameters, 2 * usual)
        if not math.isfinite(pull):
            lost += 1
            if lost < _MOST_LOST:
                continue
            break
        usual = 0.9 * usual + 0.1 * min(pull, 2 * usual) if usual < math.inf else pull or usual
        for stepper in (*optimisers, *schedules):
            stepper.step()
        tick()
        share = 1 / max(1, min(step, _AVERAGED * steps)) if average else 1.0
        means = [mean.lerp(p.detach(), share) for mean, p in zip(means, parameters, strict=True)]
        if validation_loss is None:
            best, kept = means, step
        elif step % math.ceil(steps / checks) == 0 or step == steps:
            latest = _copies(parameters)
            _assign(parameters, means)
            history.append(evaluate(validation_loss))
            _assign(parameters, latest)
            log.debug("Step %d of %d: validation loss %.4f", step, steps, history[-1])
            if history[-1] < min(history[:-1]):
                best, kept = means, step
            elif muon and not history[-1] < _DIVERGED * min(history):
                _assign(parameters, means := best)
                for schedule in schedules:
                    schedule.base_lrs = [rate / 2 for rate in schedule.base_lrs]
            if len(history) - 1 - history.index(min(history)) >= _PATIENCE:
                break
    if lost:
        outcome = f"stopped at step {step} of {steps}" if lost == _MOST_LOST else "went on"
        warnings.warn(
            f"The training loss became NaN or infinite in {lost} of its batches, and training "
            f"{outcome}. The best model so far is kept. If it is poor, lower the learning rate "
            "or shorten the roll-outs.",
            NumericalWarning,
            stacklevel=2,
        )
    _assign(parameters, best)
    return kept


def _copies(parameters: list[Tensor]) -> list[Tensor]:
    return [parameter.detach().clone() for parameter in parameters]


def _assign(parameters: list[Tensor], values: list[Tensor]) -> None:
    for parameter, value in zip(parameters, values, strict=True):
        parameter.detach().copy_(value)


@torch.no_grad()
def evaluate(loss: Callable[[], Tensor]) -> float:
    """The value of `loss`, or infinity if its forecasts blow up."""
    try:
        return float(loss().nan_to_num(math.inf, math.inf))
    except BlowUp:
        return math.inf


@torch.enable_grad()
def _backpropagate(loss: Callable[[], Tensor], parameters: list[Tensor], limit: float) -> float:
    """Set the gradients, no longer than `limit`. Returns their first length, or NaN."""
    try:
        value = loss()
    except BlowUp:
        return math.nan
    value.backward()
    return float(torch.nn.utils.clip_grad_norm_(parameters, limit) + 0 * value.detach())


def _pace(step: int, steps: int) -> float:
    """The learning rate rises over the first twentieth, and falls to zero over the second half."""
    return min((step + 1) / (1 + steps / 20), 1, 2 * (1 - step / max(steps, 1)))
