"""Whole forecasts: the members at each wanted lead, with the daily cycle put back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from learn_lu.ensemble.stepping import Forecaster, Members
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.noise import DAY, at_time_of_day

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
    """A daily `cycle` (slot, channel, *space) is no displacement, so the SPDE never sees it."""

    def daily(lead: int) -> Tensor | int:
        if cycle is None or start.clock is None:
            return 0
        clock = start.clock + lead * forecaster.interval % DAY
        return at_time_of_day(cycle.to(start.state), clock)

    run = forecaster.run(replace(start, state=start.state - daily(0)), draws, leads, forcing)
    states, changes = [], []
    for lead, members in zip(leads, run, strict=True):
        state = members.state + daily(lead)
        if cycle is not None and forecaster.perturbation is not None:
            state = forecaster.perturbation.bounded(state, start.state)
        states.append(state.unflatten(0, (-1, draws.members)).cpu())
        if members.invariant_change is not None:
            changes.append(members.invariant_change.abs().amax(0).cpu())
    return Forecast(torch.stack(states, 1), torch.stack(changes) if changes else None)
