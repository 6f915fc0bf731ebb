"""One step of the hybrid noise: propose, filter, conserve. docs/method.md has the equation."""

from dataclasses import replace

from torch import Tensor

from learn_lu.ensemble import whole_step
from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.ensemble.proposal import Inputs, Outcome, Proposal, times
from learn_lu.geometry.channels import on_water, placed
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.maps import can_peek
from learn_lu.noise.networks.base import is_absent
from learn_lu.noise.noise import Noise


def hybrid_step(
    perturbation: Perturbation, given: Inputs, memory: Tensor | None, dt: float, centre: int = 0
) -> Outcome:
    """Take the fraction dt / interval of a whole interval's perturbation, in C++ if that serves.

    `memory` and `centre` are as in `Proposal`.
    """
    given, memory = as_read(perturbation.noise, given, memory)
    if memory is None or centre or not whole_step.serves(perturbation, given, memory):
        return _step(Proposal(perturbation, given, memory, dt, centre))
    outcome, done = whole_step.step(perturbation, given, memory, dt)
    if not done.all():
        others = _step(Proposal(perturbation, given.rows(~done), memory[~done], dt))
        for name, values in vars(others).items():
            getattr(outcome, name)[~done] = values
    return outcome


def _step(proposal: Proposal) -> Outcome:
    moved, noise = proposal.mapped[0], proposal.noise
    if not proposal.hybrid.corrects:
        return Outcome(moved, moved, proposal.displacement)
    increment, step = proposal.increment()
    for apply in proposal.hybrid.filters:
        increment = apply(increment, step)
    source = on_water(_in_all_channels(increment.source, noise, moved), Layers.of(noise.grid))
    flux = None if increment.flux is None else _in_all_channels(increment.flux, noise, moved)
    return Outcome(moved, proposal.acting.conserve(moved, source, flux), proposal.displacement)


def as_read(noise: Noise, given: Inputs, memory: Tensor | None) -> tuple[Inputs, Tensor | None]:
    """Keep what the network reads of the change and the last error, and widen what lacks them."""
    assert noise.hybrid is not None
    hybrid, shape = noise.hybrid, noise.hybrid.network.shape
    last_error = times(shape.reads_last_error, noise.seen(given.last_error))
    change = times(shape.reads_change, noise.seen(given.change))
    for factor, fields in (
        (hybrid.without_last_error, last_error),
        (hybrid.without_change, change),
    ):
        if memory is not None and factor != 1:
            lacks = is_absent(fields).view(-1, 1)
            if not can_peek(lacks) or lacks.any():
                memory = memory * factor ** lacks.to(memory)
    return replace(given, change=change, last_error=last_error), memory


def _in_all_channels(values: Tensor, noise: Noise, state: Tensor) -> Tensor:
    """Zero in the fields that the network does not read."""
    if noise.inputs is None:
        return values
    return placed(values, Layers.of(noise.grid).channels(noise.inputs), state.shape[1], noise.grid)
