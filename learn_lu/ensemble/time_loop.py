"""The time loop: the model's step, then the perturbation."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from learn_lu.ensemble.hybrid_step import hybrid_step
from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.ensemble.proposal import Inputs, centred
from learn_lu.errors import BlowUp, InputError, locating_errors
from learn_lu.geometry.channels import on_water
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.maps import can_peek
from learn_lu.models.base import Model
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.networks.base import is_absent
from learn_lu.noise.noise import DAY

# On a GPU, the intervals between the checks that make the host wait.
CHECK_EVERY = 10


@dataclass(frozen=True)
class Members:
    """Everything that one step hands to the next. Rows are members."""

    state: Tensor
    memory: Tensor | None = None
    #: Seconds since midnight, where times are dates.
    clock: Tensor | None = None
    #: (member, invariant): the change that perturbations have made, as a share of the total.
    invariant_change: Tensor | None = None
    #: Like `state`: the model's error over the interval that has just ended. At a start it is truth
    #: less forecast, and afterwards the member's own perturbation. A row of zeros has none.
    last_error: Tensor | None = None
    #: Like `state`: the part of the last perturbation that the remainder made.
    remainder: Tensor | None = None
    #: (member, axis, *space): the maps of the last perturbation in turn, as their displacements.
    maps: tuple[Tensor, ...] = ()

    @staticmethod
    def repeat(
        initial: Tensor, members: int, clock: Tensor | None = None, last_error: Tensor | None = None
    ) -> "Members":
        """Each start's state `members` times in a row."""
        times, errors = (
            None if x is None else x.repeat_interleave(members, 0) for x in (clock, last_error)
        )
        return Members(initial.repeat_interleave(members, 0), clock=times, last_error=errors)


def perturb(
    perturbation: Perturbation,
    members: Members,
    before: Tensor,
    draws: GaussianDraws,
    dt: float,
    *,
    centre: bool = False,
) -> Members:
    """Apply the noise of a time `dt`, in several maps if that is longer than its interval.

    `centre` takes away the mean increment of each group of members.
    """
    noise, state, memory, clock = perturbation.noise, members.state, members.memory, members.clock
    longer = dt / noise.interval - 1e-6
    count = math.ceil(longer) if longer > 1 and not noise.is_white else 1
    if count > 10_000:
        raise InputError(
            f"dt = {dt:g} is {count:,} times the noise's interval of {noise.interval:g}. "
            "Give both in the same units, which are seconds for dates."
        )
    step, last_error, remainder = dt / count, members.last_error, None
    maps: list[Tensor | None] = []
    change = state - before if noise.hybrid else state
    if noise.hybrid and dt != noise.interval:
        change = change * (noise.interval / dt)
    for _ in range(count):
        clock = None if clock is None else (clock + step) % DAY
        draw = draws.draw(noise.size, state, tabulated=noise.hybrid is not None)
        memory = noise.remember(memory, draw, step)
        if noise.hybrid is None:
            increment = noise.increment(memory, state, step, clock)
            increment = centred(increment, draws.members) if centre else increment
            later, d = perturbation.applied(state, increment, before, step)
        else:
            last_error = torch.zeros_like(state) if last_error is None else last_error
            given = Inputs(state, change, last_error, clock)
            outcome = hybrid_step(perturbation, given, memory, step, centre * draws.members)
            later, remainder = outcome.state, outcome.state - outcome.moved
            d = outcome.displacement
        maps.append(d)
        later = perturbation.bounded(later, before)
        if noise.hybrid is not None and last_error is not None:
            latest = on_water(later - state, Layers.of(noise.grid))
            last_error = _running_mean(last_error, latest, step / noise.interval)
        state = later
    last_error = last_error if noise.hybrid else None
    drawn = tuple(d for d in maps if d is not None)
    return Members(state, memory, clock, members.invariant_change, last_error, remainder, drawn)


def _running_mean(last_error: Tensor, latest: Tensor, share: float) -> Tensor:
    """Of the perturbations over one interval, of which the `latest` stands for this `share`."""
    if share == 1:
        return latest
    return (latest / share).where(is_absent(last_error), last_error.lerp(latest / share, share))


def perturb_settled(
    perturbation: Perturbation,
    members: Members,
    draws: GaussianDraws,
    dt: float,
    *,
    centre: bool = False,
    before: Tensor | None = None,
) -> Members:
    """`perturb` outside a time loop: again, with the same numbers, if a map needs more rounds.

    `before` is the state before the model's step, if it is known.
    """
    rewind = draws.bookmark(members.state.device)
    before = members.state if before is None else before
    while True:
        result = perturb(perturbation, members, before, draws, dt, centre=centre)
        if members.state.is_meta or not perturbation.folds.replan():
            return result
        rewind()


@dataclass(frozen=True)
class Forecaster:
    """A model and a perturbation. With none, the forecast is deterministic."""

    model: Model
    grid: Grid
    interval: float
    perturbation: Perturbation | None = None
    maps_per_interval: int = 1
    #: Whether to add up what the perturbation does to the model's invariants.
    audit: bool = False
    #: False keeps the model's change from the network, as when a caller cannot give it.
    shows_change: bool = True
    #: False takes the identity for the model in the backward pass, which suits short intervals.
    model_gradient: bool = True

    def step(
        self, members: Members, draws: GaussianDraws, forcing: Tensor | None = None
    ) -> Members:
        """One interval. `forcing` (start, channel, *space) is added to the model's change."""
        dt = self.interval / self.maps_per_interval
        for _ in range(self.maps_per_interval):
            before = members.state
            state = self._model_step(before, dt)
            if forcing is not None:
                share = forcing / self.maps_per_interval
                state = state + share.repeat_interleave(len(state) // len(forcing), 0)
            members = replace(members, state=state)
            if self.perturbation is not None:
                before = before if self.shows_change else state
                members = perturb(self.perturbation, members, before, draws, dt)
            if self.audit:
                so_far = 0 if members.invariant_change is None else members.invariant_change
                change = self.invariant_change(state, members.state)
                members = replace(members, invariant_change=so_far + change)
        return members

    def advance(self, state: Tensor) -> Tensor:
        """One checked interval of a forecaster that has no perturbation."""
        return next(self.run(Members(state), GaussianDraws([], 0), [1])).state

    def run(
        self,
        members: Members,
        draws: GaussianDraws,
        leads: Sequence[int],
        forcing: Tensor | None = None,
    ) -> Iterator[Members]:
        """Yield the members at each of the ascending `leads`, and raise if one blows up.

        `forcing` is (start, lead, channel, *space).
        """
        done, stride = 0, 1 if can_peek(members.state) else CHECK_EVERY
        for lead in leads:
            while done < lead:
                segment = range(done, min(done + stride, lead))
                members = self._segment(members, draws, segment, forcing)
                done = segment.stop
                self._check(members.state, done)
            yield members

    def invariant_change(self, before: Tensor, after: Tensor) -> Tensor:
        """(member, invariant): the change of each total on each level, as a share of its size."""
        layers, parts = Layers.of(self.grid), []
        for grid, *states in zip(layers.grids, *map(layers.split, (before, after)), strict=True):
            old, new = (self.model.invariants(state.double(), grid) for state in states)
            if not old:
                return before.new_zeros(len(before), 0)
            sizes = {name: grid.mean(old[name].abs()).clamp(min=1e-300) for name in old}
            parts.append(torch.stack([grid.mean(new[n] - old[n]) / sizes[n] for n in old], 1))
        return Layers.of(self.grid, list(old)).join(parts)

    def invariant_names(self, state: Tensor) -> list[str]:
        """For each column of `invariant_change`."""
        layers = Layers.of(self.grid).like(state)
        names = list(self.model.invariants(layers.split(state)[0], layers.grids[0]))
        return Layers.of(self.grid, names).per_channel(names) if names else []

    def _model_step(self, before: Tensor, dt: float) -> Tensor:
        if before.requires_grad and not (self.model_gradient and self.model.differentiable):
            with torch.no_grad():
                state = self._model_step(before.detach(), dt)
            return state + (before - before.detach())
        grid = self.grid.like(before)
        if self.model.steps_levels_alone:
            return Layers.of(grid).map(lambda own, part: self._called(part, own, dt), before)
        return self._called(before, grid, dt)

    def _called(self, before: Tensor, grid: Grid, dt: float) -> Tensor:
        state = self.model(before, grid, dt)
        if not isinstance(state, Tensor) or state.shape != before.shape:
            raise InputError(
                f"The model must return a tensor of shape {tuple(before.shape)}, like its "
                f"input; got {getattr(state, 'shape', type(state).__name__)}."
            )
        # One float64 table in a user's model would promote the state, but not the noise.
        return state.to(before.dtype)

    def _segment(
        self, start: Members, draws: GaussianDraws, segment: range, forcing: Tensor | None
    ) -> Members:
        """Several intervals, replayed with the same numbers if a map needed more rounds."""
        rewind = draws.bookmark(start.state.device)
        while True:
            members = start
            for index in segment:
                added = None if forcing is None else forcing[:, index]
                with locating_errors(step=index + 1):
                    members = self.step(members, draws, added)
            if self.perturbation is None or not self.perturbation.folds.replan():
                return members
            rewind()

    def _check(self, state: Tensor, lead: int) -> None:
        # A sum is finite only if every term is, and is the cheapest way to ask.
        lost = ~state.detach().flatten(1).sum(1).isfinite()
        if lost.any():
            remedy = "" if self.perturbation is None else ", or weaken the noise"
            when = f" by lead {lead}" if lead > 1 else ""
            raise BlowUp(
                f"{int(lost.sum())} of {len(state)} forecasts blew up (NaN or infinity){when}. "
                f"The model's time step may be unstable: shorten it (model.step){remedy}."
            )
