"""Gradient descent that stops early and keeps the best parameters."""

import logging
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from learn_lu.errors import BlowUp, NumericalWarning
from learn_lu.fit.descent.checkpoints import Phase, Tree, once
from learn_lu.fit.descent.muon import Muon
from learn_lu.fit.descent.processes import add_gradients, agreed, copy_from_first, largest
from learn_lu.geometry.folds import Folds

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
    random: np.random.Generator | None = None,
    folds: Folds | None = None,
) -> int:
    """Run Adam on parameter `groups`, and leave them where the validation loss was lowest.

    A group with `muon` set takes Muon's steps. With no `validation_loss` the last are kept.
    With `average`, it is their running mean that is validated and kept. Checkpoints hold the state
    of `random`, from which the losses must draw their batches. `folds` is that of the maps
    in `training_loss`.
    Returns the step that was kept, which is 0 if none was better than the start.
    """
    descent, random = _Descent(groups, steps, average), random or np.random.default_rng(0)
    parameters, counts = descent.parameters, descent.counts

    def work(phase: Phase) -> Tree:
        if phase.state is not None:
            descent.restore(phase.state)
            random.bit_generator.state = phase.state["random"]
            for _ in range(counts.step - counts.lost):
                tick()
        elif validation_loss is not None:
            counts.history.append(evaluate(validation_loss))
        while not descent.is_over:
            if descent.step(training_loss, random, folds or Folds()):
                tick()
                if validation_loss is None:
                    descent.keep()
                elif counts.step % math.ceil(steps / checks) == 0 or counts.step == steps:
                    descent.validate(validation_loss)
            phase.offer(lambda: descent.state() | {"random": random.bit_generator.state})
        return {"best": descent.best, "counts": vars(counts), "random": random.bit_generator.state}

    result = once(f"{steps} steps on {sum(p.numel() for p in parameters)} parameters", work)
    _assign(parameters, result["best"])
    random.bit_generator.state, last = result["random"], _Counts(**result["counts"])
    if last.lost:
        stopped = last.lost == _MOST_LOST
        outcome = f"stopped at step {last.step} of {steps}" if stopped else "went on"
        warnings.warn(
            f"The training loss became NaN or infinite in {last.lost} of its batches, and training "
            f"{outcome}. The best model so far is kept. If it is poor, lower the learning rate "
            "or shorten the roll-outs.",
            NumericalWarning,
            stacklevel=2,
        )
    return last.kept


@dataclass
class _Counts:
    #: The latest step, the one that gave the best parameters, and how many had no finite loss.
    step: int = 0
    kept: int = 0
    lost: int = 0
    #: The running mean of the gradient's length.
    usual: float = math.inf
    #: The validation loss at each check.
    history: list[float] = field(default_factory=list)


class _Descent:
    """All that one step hands to the next."""

    def __init__(self, groups: list[dict[str, Any]], steps: int, average: bool) -> None:
        self.steps, self.average, self.counts = steps, average, _Counts()
        self.parameters = [parameter for group in groups for parameter in group["params"]]
        copy_from_first(self.parameters)
        self.best, self.means = _copies(self.parameters), _copies(self.parameters)
        adam = [group for group in groups if not group.get("muon")]
        muon = [group for group in groups if group.get("muon") and group["params"]]
        self.has_muon = bool(muon)
        self.optimisers: list[torch.optim.Optimizer] = [
            torch.optim.AdamW(adam, betas=(0.9, 0.98), weight_decay=0.0),
            *([Muon(muon)] if muon else []),
        ]
        self.schedules = [LambdaLR(o, lambda step: _pace(step, steps)) for o in self.optimisers]

    @property
    def is_over(self) -> bool:
        counts, history = self.counts, self.counts.history
        stale = bool(history) and len(history) - 1 - history.index(min(history)) >= _PATIENCE
        return counts.step >= self.steps or counts.lost >= _MOST_LOST or stale

    def step(self, loss: Callable[[], Tensor], random: np.random.Generator, folds: Folds) -> bool:
        """False if the batch was lost."""
        counts, usual = self.counts, self.counts.usual
        counts.step += 1
        batch = random.bit_generator.state
        # One wild roll-out must not undo many steps, so none may pull much harder than usual.
        while (pull := _backpropagate(loss, self.parameters, 2 * usual, folds)) is None:
            random.bit_generator.state = batch
        if not math.isfinite(pull):
            counts.lost += 1
            return False
        first = math.isinf(usual)
        counts.usual = (pull or usual) if first else 0.9 * usual + 0.1 * min(pull, 2 * usual)
        for optimiser, schedule in zip(self.optimisers, self.schedules, strict=True):
            optimiser.step()
            schedule.step()
        share = 1 / max(1, min(counts.step, _AVERAGED * self.steps)) if self.average else 1.0
        latest = [parameter.detach() for parameter in self.parameters]
        self.means = list(torch._foreach_lerp(self.means, latest, share))
        return True

    def keep(self) -> None:
        self.best, self.counts.kept = self.means, self.counts.step

    def validate(self, loss: Callable[[], Tensor]) -> None:
        history, latest = self.counts.history, _copies(self.parameters)
        _assign(self.parameters, self.means)
        history.append(evaluate(loss))
        _assign(self.parameters, latest)
        log.debug("Step %d of %d: validation loss %.4f", self.counts.step, self.steps, history[-1])
        if history[-1] < min(history[:-1]):
            self.keep()
        elif self.has_muon and not history[-1] < _DIVERGED * min(history):
            self.means = self.best
            _assign(self.parameters, self.best)
            for schedule in self.schedules:
                schedule.base_lrs = [rate / 2 for rate in schedule.base_lrs]

    def state(self) -> Tree:
        saved = [optimiser.state_dict() for optimiser in self.optimisers]
        return {
            "counts": vars(self.counts),
            "values": [self.parameters, self.best, self.means],
            "optimisers": [one | {"state": list(one["state"].items())} for one in saved],
            "schedules": [schedule.state_dict() for schedule in self.schedules],
        }

    def restore(self, state: Tree) -> None:
        vars(self.counts).update(state["counts"])
        for own, saved in zip(
            (self.parameters, self.best, self.means), state["values"], strict=True
        ):
            _assign(own, saved)
        for optimiser, saved in zip(self.optimisers, state["optimisers"], strict=True):
            optimiser.load_state_dict(saved | {"state": dict(saved["state"])})
            # Round-off depends on the layout in memory, which a file does not keep.
            for parameter, moments in optimiser.state.items():
                for name in moments.keys() - {"step"}:
                    moments[name] = torch.empty_like(parameter).copy_(moments[name])
        for schedule, saved in zip(self.schedules, state["schedules"], strict=True):
            schedule.load_state_dict(saved)


def _copies(parameters: list[Tensor]) -> list[Tensor]:
    return [parameter.detach().clone() for parameter in parameters]


def _assign(parameters: list[Tensor], values: list[Tensor]) -> None:
    for parameter, value in zip(parameters, values, strict=True):
        parameter.detach().copy_(value)


@torch.no_grad()
def evaluate(loss: Callable[[], Tensor]) -> float:
    """The value of `loss`, or infinity if its forecasts blow up."""
    try:
        return agreed(float(loss().nan_to_num(math.inf, math.inf)))
    except BlowUp:
        return math.inf


@torch.enable_grad()
def _backpropagate(
    loss: Callable[[], Tensor], parameters: list[Tensor], limit: float, folds: Folds
) -> float | None:
    """Set the gradients, no longer than `limit`. Returns their first length, or NaN.

    None asks for the same batch again, because on a GPU one of its maps had too few rounds.
    """
    for parameter in parameters:
        parameter.grad = None
    try:
        with folds.deferring() as needed:
            value = loss()
            # A process that has no sample of this batch has no gradient either.
            if value.requires_grad:
                value.backward()
        add_gradients(parameters)
        length = torch.nn.utils.clip_grad_norm_(parameters, limit) + 0 * value.detach()
        # This is the one place in a step where the host waits for the device.
        pull, *steps = torch.cat([length[None], *needed]).tolist()
        rounds = int(min(max(steps, default=1), 1e9))
        too_few = largest(rounds if rounds > folds.planned else 0)
        folds.plan(max(rounds, too_few))
    except BlowUp:
        return math.nan
    return None if too_few else agreed(pull)


def _pace(step: int, steps: int) -> float:
    """The learning rate rises over the first twentieth, and falls to zero over the second half."""
    return min((step + 1) / (1 + steps / 20), 1, 2 * (1 - step / max(steps, 1)))
