"""The perturbation as a torch module, for use inside one's own model."""

import contextlib
import logging
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from learn_lu.api.arguments import duration, model_for_noise
from learn_lu.ensemble.daily_cycle import DailyCycle
from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.time_loop import Members, perturb_settled
from learn_lu.errors import InputError
from learn_lu.formats import noise_file
from learn_lu.formats.daily_cycle import daily_cycle_of
from learn_lu.geometry.folds import Folds
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.maps import can_peek
from learn_lu.geometry.tensors import Tensors
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.noise import DAY, Noise
from learn_lu.reading.edges import Edges, Names
from learn_lu.steps.applying import layout_of_arrays, time_units_of

log = logging.getLogger(__name__)
_REMEMBERED = ("memory", "last_error")


class LocationPerturbation(nn.Module):
    """state ↦ T*state with a new random map for each member, differentiably.

    States are (..., channel, *space): channels in the order of `tensors`, which are by default
    those of the noise's training, and space in the order of the noise's own coordinates.
    `a` and `e` are parameters, frozen until `requires_grad_()` is
    called. Their axes ascend, whatever the order of the noise's coordinates. On a curvilinear
    grid, they and the state's vectors follow the grid's axes, at the centres of its cells.

    If the noise has levels, a field has a channel for each, in the noise's order: u₀, u₁, v₀, v₁,
    ps. `channels` lists them as (field, index of the level or None). `surface` names the fields
    that have no levels; by default, those that had none in training.

    The module remembers the noise and the last perturbation from call to call; `reset` starts new
    members. Its `state_dict` holds both, so a restored module goes on bit for bit if it is given
    the same random numbers.
    """

    memory: Tensor | None
    last_error: Tensor | None

    def __init__(
        self,
        noise: Any,
        *,
        tensors: Tensors | None = None,
        model: Any = None,
        scheme: str = "finite",
        on_fold: str = "split",
        periodic: Names = None,
        walls: Names = None,
        open_edges: Names = None,
        surface: Names = None,
    ) -> None:
        super().__init__()
        stored = noise_file.as_transport_noise(noise)
        dynamics, self._time_units = model_for_noise(stored, tensors, model), time_units_of(stored)
        layout = layout_of_arrays(stored, dynamics, Edges(periodic, walls, open_edges), surface)
        self.names, self._layout = dynamics.schema(layout.grid).names, layout
        self.channels = layout.channels(self.names, dry=True)
        #: Where the channels inside lie among the caller's, if those have levels.
        places = list(map(self.channels.index, layout.channels(self.names)))
        self._inward = None if layout.vertical is None else places
        random = noise_file.decode(stored, self._layout, self.names)
        self.a, self.e = (nn.Parameter(x, requires_grad=False) for x in (random.a, random.e))
        for name in _REMEMBERED:
            self.register_buffer(name, None)
        self._transport = Transport(random, dynamics, Folds(on_fold), scheme)
        self._cycle = daily_cycle_of(stored, self.names, layout)
        self._needs_clock = self._cycle is not None or random.daily_drift is not None
        self._copies: dict[tuple[torch.dtype, torch.device], Noise] = {}

    def reset(self) -> None:
        """Forget the noise so far."""
        self.memory = self.last_error = None

    def forward(
        self,
        state: Tensor,
        dt: Any = None,
        *,
        generator: torch.Generator | None = None,
        last_error: Tensor | None = None,
        before: Tensor | None = None,
        time_of_day: Any = None,
    ) -> Tensor:
        """`state`, perturbed.

        Args:
            dt: The time that the noise stands for; by default, its interval.
            last_error: The model's error over the interval before this one, such as the
                increment of an accurate analysis. It takes the place of the last perturbation.
            before: The state before the model's step. Both broadcast to the shape of `state`.
            time_of_day: For a noise with a daily cycle: the seconds since midnight UTC at the end
                of the step, as a number, a timedelta, or a tensor over the leading axes.
        """
        rows, transport = self._rows(state), self._transport_like(state)
        step = (
            transport.noise.interval if dt is None else duration(dt, "dt", units=self._time_units)
        )
        wet = Layers.of(transport.noise.grid).wet > 0

        def at_sea(fields: Tensor, name: str, land: float) -> Tensor:
            """Land may hold NaN, and a model may divide by it."""
            fields = fields.where(wet, land)
            if can_peek(fields) and not fields.isfinite().all():
                raise InputError(f"{name} is NaN or infinite off the land. Check the model's step.")
            return fields

        memory, error = (None if x is None else x.to(state) for x in (self.memory, self.last_error))
        if last_error is not None:
            error = at_sea(self._rows_like(state, last_error, "last_error"), "`last_error`", 0)
        cycle = DailyCycle(self._cycle, self._clock(time_of_day, state))
        if before is not None:
            before = at_sea(self._rows_like(state, before, "before"), "`before`", 1)
            before = cycle.removed(before, -step)
        whole = at_sea(rows, "The state", 1)
        start = Members(cycle.removed(whole), memory, cycle.clock_at(-step), last_error=error)
        draws = GaussianDraws([generator], len(rows))
        members = perturb_settled(transport, start, draws, step, before=before)
        transport.folds.report()
        self.memory = None if self._transport.noise.is_white else members.memory
        # Detached, or one call's graph would reach into the backward pass of the next.
        self.last_error = None if members.last_error is None else members.last_error.detach()
        later = cycle.restored(members.state, whole, transport)
        moved = self._layout.for_caller(later.where(wet, rows), self.names)
        moved = self._reorder(moved, "outward")
        if self._inward is not None:
            index = torch.as_tensor(self._inward, device=state.device)
            moved = state.reshape(len(moved), -1, *moved.shape[2:]).index_copy(1, index, moved)
        return moved.reshape(state.shape)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """What is remembered has no shape until it is known, and may be absent."""
        for name in _REMEMBERED:
            saved = state_dict.get(prefix + name)
            setattr(
                self, name, None if saved is None else torch.empty_like(saved, device=self.a.device)
            )
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _clock(self, time_of_day: Any, state: Tensor) -> Tensor | None:
        """(member,), in seconds."""
        if time_of_day is None:
            if self._needs_clock:
                log.warning(
                    "The noise has a daily cycle, which is left out. Give `time_of_day`, in "
                    "seconds since midnight UTC at the end of the step."
                )
            # Once is enough, in a loop of thousands of steps.
            self._needs_clock = False
            return None
        if not isinstance(time_of_day, Tensor):
            time_of_day = torch.tensor(
                duration(time_of_day, "time_of_day", zero=True) % DAY, dtype=state.dtype
            )
        leading = state.shape[: -1 - len(self._layout.shape)]
        with contextlib.suppress(RuntimeError):
            if not can_peek(time_of_day) or time_of_day.isfinite().all():
                return (time_of_day % DAY).to(state).expand(leading).flatten()
        raise InputError(
            f"Expected `time_of_day` as finite seconds that broadcast to {tuple(leading)}; got the "
            f"shape {tuple(time_of_day.shape)}."
        )

    def _rows(self, state: Tensor) -> Tensor:
        """(member, channel, *space), in the grid's order."""
        shape = (len(self.channels), *self._layout.shape)
        if state.shape[-len(shape) :] != shape or state.dtype not in (torch.float32, torch.float64):
            raise InputError(
                f"Expected float32 or float64 of a shape ending in {shape}, got {state.dtype} of "
                f"the shape {tuple(state.shape)}."
            )
        rows = state.reshape(-1, *shape)
        for past in (self.memory, self.last_error):
            if past is not None and len(past) != len(rows):
                raise InputError(
                    f"The noise remembers {len(past)} members, not {len(rows)}. Call reset()."
                )
        return self._reorder(rows if self._inward is None else rows[:, self._inward], "inward")

    def _rows_like(self, state: Tensor, fields: Any, name: str) -> Tensor:
        """`fields` may lack leading axes of `state`, but none of its channels or space."""
        axes = 1 + len(self._layout.shape)
        if isinstance(fields, Tensor) and fields.shape[-axes:] == state.shape[-axes:]:
            with contextlib.suppress(RuntimeError):
                return self._rows(fields.to(state).expand_as(state))
        raise InputError(
            f"Expected `{name}` as a tensor like the state, of the shape {tuple(state.shape)}; got "
            f"{tuple(fields.shape) if isinstance(fields, Tensor) else type(fields).__name__}."
        )

    def _transport_like(self, state: Tensor) -> Transport:
        """Built for each call, since `a` and `e` may have been trained since the last."""
        first, key = self._transport, (state.dtype, state.device)
        if key not in self._copies:
            self._copies[key] = first.noise.like(state)
        noise = replace(self._copies[key], a=self.a.to(state), e=self.e.to(state))
        return replace(first, noise=noise, folds=Folds(first.folds.on_fold))

    def _reorder(self, fields: Tensor, way: str) -> Tensor:
        for dim, ordering in enumerate(self._layout.orderings, 2):
            if not ordering.plain:
                index = torch.as_tensor(getattr(ordering, way), device=fields.device)
                fields = fields.index_select(dim, index)
        return fields
