"""Gradient descent that stops early and keeps the best parameters."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from learn_lu.errors import NumericalWarning

Progress = Callable[[str, int], Callable[[], Any]]
_CHECKS, _PATIENCE = 10, 4


def no_progress(label: str, steps: int) -> Callable[[], None]:
    return lambda: None


def descend(
    groups: list[dict[str, Any]],
    training_loss: Callable[[], Tensor],
    validation_loss: Callable[[], Tensor],
    steps: int,
    tick: Callable[[], Any],
) -> list[float]:
    """Run Adam on parameter `groups`, and leave them where the validation loss was lowest.

    Returns the validation losses, the first of them before any step.
    """
    parameters = [parameter for group in groups for parameter in group["params"]]
    optimiser = torch.optim.AdamW(groups, betas=(0.9, 0.98), weight_decay=0.0)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser,
        lambda step: min((step + 1) / (1 + steps / 20), 1, 2 * (1 - step / max(steps, 1))),
    )
    with torch.no_grad():
        history, best = (
            [float(validation_loss().nan_to_num(math.inf))],
            [p.clone() for p in parameters],
        )
    for step in range(1, steps + 1):
        with torch.enable_grad():
            optimiser.zero_grad()
            loss = training_loss()
            loss.backward()
        if not (loss + torch.nn.utils.clip_grad_norm_(parameters, 1.0)).isfinite():
            warnings.warn(
                f"Training stopped at step {step} of {steps}: the loss became NaN or infinite. "
                "The best model so far is kept. Lower the learning rate, or shorten the roll-outs.",
                NumericalWarning,
                stacklevel=2,
            )
            break
        optimiser.step()
        schedule.step()
        tick()
        if step % math.ceil(steps / _CHECKS) and step < steps:
            continue
        with torch.no_grad():
            history.append(float(validation_loss().nan_to_num(math.inf)))
            if history[-1] < min(history[:-1]):
                best = [p.clone() for p in parameters]
        if len(history) - 1 - history.index(min(history)) >= _PATIENCE:
            break
    with torch.no_grad():
        for parameter, value in zip(parameters, best, strict=True):
            parameter.copy_(value)
    return history
