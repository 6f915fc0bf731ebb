"""Whole forecasts: the members at each wanted lead, with the daily cycle put back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from learn_lu.ensemble.daily_cycle import DailyCycle
from learn_lu.ensemble.time_loop import Forecaster, Members
from learn_lu.noise.memory import GaussianDraws

# About how many arrays the size of the state one step holds at its peak.
WORKING_COPIES = 40


@dataclass(frozen=True)
class Forecast:
    #: (start, lead, member, channel, *space), on the CPU.
    states: Tensor
    #: (lead, invariant): the most that perturbations changed a member's total, if audited.
    invariant_change: Tensor | None


def forecast(
    forecaster: Forecaster,
    start: Members,
    draws: GaussianDraws,
    leads: Sequence[int],
    *,
    cycle: Tensor | None = None,
    forcing: Tensor | None = None,
) -> Forecast:
    """`cycle` holds the values of a `DailyCycle`, which neither the model nor the noise sees."""
    daily = DailyCycle(cycle, start.clock)
    run = forecaster.run(replace(start, state=daily.removed(start.state)), draws, leads, forcing)
    states, changes = [], []
    for lead, members in zip(leads, run, strict=True):
        later = lead * forecaster.interval
        state = daily.restored(members.state, start.state, forecaster.perturbation, later)
        states.append(state.unflatten(0, (-1, draws.members)).cpu())
        if members.invariant_change is not None:
            changes.append(members.invariant_change.abs().amax(0).cpu())
    return Forecast(torch.stack(states, 1), torch.stack(changes) if changes else None)
