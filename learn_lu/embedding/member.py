"""One member of `run_ensemble`'s ensemble, whose model's step is taken by the caller."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learn_lu.api.arguments import count, duration, model_for
from learn_lu.ensemble.daily_cycle import DailyCycle
from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.ensemble.time_loop import Members, perturb_settled
from learn_lu.errors import BlowUp, InputError
from learn_lu.formats import noise_file
from learn_lu.formats.daily_cycle import daily_cycle_of
from learn_lu.limits import require_memory
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.noise import DAY
from learn_lu.reading.edges import Edges
from learn_lu.steps.applying import layout_of_arrays, lost_invariants, stored_types
from learn_lu.steps.noise import perturbation_from

#: As in `LocationPerturbation`.
OPTIONS = {"tensors": None, "model": None, "surface": None, "scheme": "finite", "on_fold": "split"}


class MemberDraws(GaussianDraws):
    """One member's row of the ensemble's numbers. No row can be drawn without the others."""

    member = 0

    def draw(self, size: int, like: Tensor, *, tabulated: bool = False) -> Tensor:
        return super().draw(size, like, tabulated=tabulated)[[self.member]]


class Member:
    """Arrays are (channel, *space), with a channel for each field and level.

    Levels and space are in the order of the noise's own coordinates.
    """

    def __init__(
        self, path: Path, seed: int, member: int, members: int, options: Mapping[str, Any]
    ) -> None:
        if unknown := sorted(set(options) - set(OPTIONS)):
            raise InputError(f"There is no option {unknown[0]!r}. Choose from {list(OPTIONS)}.")
        if not 0 <= member < count(members, "members"):
            raise InputError(f"`member` counts from 0 to {members - 1}, but is {member}.")
        self.path, self.stored = path.absolute(), noise_file.as_transport_noise(path)
        chosen: dict[str, Any] = OPTIONS | dict(options)
        tensors = chosen.pop("tensors") or stored_types(self.stored)
        if tensors is None and chosen["model"] is None:
            raise InputError(
                f"{path} does not say which fields it is for. Name them in the options, as in "
                '{"tensors": {"h": "density", "u,v": "vector"}}.'
            )
        model = model_for(tensors, chosen["model"])
        self.layout = layout_of_arrays(self.stored, model, Edges(), chosen["surface"])
        schema = model.schema(self.layout.grid)
        self.names = schema.names
        #: The field of each channel.
        self.fields = [name for name, _ in self.layout.channels(self.names, dry=True)]
        self.shape = (len(self.fields), *self.layout.shape)
        self.cycle = daily_cycle_of(self.stored, self.names, self.layout)
        how = {key: chosen[key] for key in ("scheme", "on_fold")}
        like = torch.empty(0, dtype=torch.float64)
        self.perturbation = perturbation_from(self.stored, self.layout, model, like, **how)
        if chosen["model"] is None and lost_invariants(self.stored, model):
            raise InputError(
                f"{self.path} was trained to conserve more than the fields that are densities "
                'here. Name its model in the options, as in {"model": "thermal_shallow_water"}, '
                'or give {"model": "persistence"} to do without those invariants.'
            )
        self._in_precision = {like.dtype: self.perturbation}

        needed = 12 * members * self.perturbation.noise.size
        require_memory(needed, f"The numbers of {members:,} members", "Ask for fewer.")
        self.draws = MemberDraws.seeded(count(seed, "seed", 0), [0], members, like.device)
        self.draws.member = member
        self.memory: Tensor | None = None
        self.last_error: Tensor | None = None
        #: All that decides the member besides the noise and the caller's arrays.
        self.identity = {"seed": seed, "member": member, "members": members, **chosen}
        self.identity["tensors"] = [list(field) for field in schema.as_dict().items()]

    def channels(self, field: str) -> range:
        if field not in self.names:
            raise InputError(f"The noise has no field {field!r}; it has {self.names}.")
        first = self.fields.index(field)
        return range(first, first + self.fields.count(field))

    def require_shape(self, shape: tuple[int, ...]) -> None:
        if self.shape not in (shape, (1, *shape)):
            axes = ("channel", *self.layout.dims)
            counts = ", ".join(f"{self.fields.count(name)} for {name}" for name in self.names)
            raise InputError(
                f"Expected a state of the shape {self.shape[::-1]} over {axes[::-1]}, got "
                f"{shape[::-1]}. That is Fortran's order, and C's is the reverse. The channels "
                f"are {counts}. Leave out any halo."
            )

    @torch.no_grad()
    def perturb(
        self,
        state: np.ndarray,
        dt: float,
        before: np.ndarray | None = None,
        last_error: np.ndarray | None = None,
        time_of_day: float | None = None,
    ) -> None:
        """In place. After any error, neither `state` nor this member has changed."""
        dt, given = duration(dt, "dt"), self._tensor(state, "The state")
        perturbation = self._perturbation_like(given)
        cycle = DailyCycle(self.cycle, self._clock(time_of_day, given))

        memory, error = (None if x is None else x.to(given) for x in (self.memory, self.last_error))
        if last_error is not None:
            error = self._tensor(last_error, "`last_error`")
        earlier = None if before is None else cycle.removed(self._tensor(before, "`before`"), -dt)
        start = Members(cycle.removed(given), memory, cycle.clock_at(-dt), last_error=error)
        rewind, split = self.draws.bookmark(given.device), perturbation.folds.split
        try:
            members = perturb_settled(perturbation, start, self.draws, dt, before=earlier)
            later = cycle.restored(members.state, given, perturbation)
            if not later.isfinite().all():
                raise BlowUp(
                    "The perturbed fields are not finite. Check that the state is valid, and in "
                    "the units that the noise was trained in."
                )
            fields = self.layout.by_field(self.layout.restore(later, self.names), self.names)
            moved = np.concatenate([x.reshape(-1, *self.layout.shape) for x in fields.values()])
            if perturbation.folds.split > split:
                perturbation.folds.report()
            np.copyto(state, moved, where=~np.isnan(moved))
        except BaseException:
            rewind()
            raise
        self.memory, self.last_error = members.memory, members.last_error

    def _tensor(self, values: np.ndarray, label: str) -> Tensor:
        if self.layout.vertical is not None:
            # `Layout` takes (field, level, *space), where a surface field fills every level.
            sizes = tuple(self.layout.sizes.values())
            values = np.stack(
                [np.broadcast_to(values[self.channels(n)], sizes) for n in self.names]
            )
        try:
            return self.layout.tensor(values[None], self.names)
        except InputError as error:
            # Its remedy is for a file of many times.
            fault = str(error).partition(", which is")[0]
            raise InputError(
                f"{label} is not finite: {fault}. Check the model's step, and that its land is "
                "that of the noise."
            ) from error

    def _perturbation_like(self, state: Tensor) -> Perturbation:
        if state.dtype not in self._in_precision:
            noise = self.perturbation.noise.like(state)
            self._in_precision[state.dtype] = replace(self.perturbation, noise=noise)
        return self._in_precision[state.dtype]

    def _clock(self, time_of_day: float | None, like: Tensor) -> Tensor | None:
        if time_of_day is None:
            if self.cycle is not None or self.perturbation.noise.daily_drift is not None:
                raise InputError(
                    "The noise has a daily cycle. Give `time_of_day`, in seconds since midnight "
                    "UTC at the end of the step."
                )
            return None
        if not np.isfinite(time_of_day):
            raise InputError(f"`time_of_day` must be a number of seconds, got {time_of_day}.")
        return like.new_tensor([time_of_day % DAY])
