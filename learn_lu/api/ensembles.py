"""Run an ensemble of the SPDE."""

import copy
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.api.arguments import count, duration, model_for, seed_from
from learn_lu.api.clock import clock_of, time_name, valid_time
from learn_lu.api.fields import Batch, Fields, precision, without_single
from learn_lu.ensemble.forecasts import WORKING_COPIES, forecast
from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.stepping import Forecaster, Members
from learn_lu.errors import InputError
from learn_lu.formats import noise_file
from learn_lu.formats.stores import stamp
from learn_lu.geometry.folds import Folds
from learn_lu.geometry.tensors import Tensors
from learn_lu.kernels.devices import choose_device
from learn_lu.kernels.fusion import fusing
from learn_lu.limits import require_memory
from learn_lu.models.base import Model
from learn_lu.noise.memory import GaussianDraws
from learn_lu.reading.axes import find_dim, role_of
from learn_lu.reading.layout import Edges, Names
from learn_lu.reading.opening import open_any
from learn_lu.reading.sources import Source

# About how often a model passes over its state in one interval.
_PASSES = 10


@torch.no_grad()
def run_ensemble(
    model: Any,
    initial: Source,
    noise: Any,
    *,
    members: int = 16,
    leads: int | Iterable[int] = 10,
    seed: int | None = None,
    tensors: Tensors | None = None,
    interval: Any = None,
    maps_per_interval: int = 1,
    scheme: str = "finite",
    on_fold: str = "split",
    periodic: Names = None,
    walls: Names = None,
    open_edges: Names = None,
    device: str = "auto",
) -> xr.Dataset:
    """Integrate the SPDE: in each interval the model's step, then a random pullback.

    Args:
        model: A name, a `Model`, or any callable (state, grid, dt) together with `tensors`.
            "persistence" takes every field as a scalar unless `tensors` says otherwise.
        initial: One state, or one for each time. If it has members, they are the ensemble's.
        leads: The intervals to return. A number n means 1 to n.
        interval: By default, the noise's.
        maps_per_interval: Perturb more often than once an interval. The spread stays the same.

    Returns:
        Each field over `start` (if `initial` has times), `lead`, `member` and space.
    """
    stored, data = noise_file.as_noise(noise), _open_initial(initial)
    if tensors is None and model == "persistence":
        tensors = _all_scalars(data)
    edges = Edges(periodic, walls, open_edges)
    given = Fields.of(data, model_for(tensors, model), edges, stored.sizes["component"], stored)
    step = duration(stored.attrs["interval"] if interval is None else interval, "interval")
    plan = _Plan.of(given, members, leads, step)
    state = plan.read().to(choose_device(device))

    dynamics = _in_precision_of(state, given.model)
    random = noise_file.decode(stored, given.layout, given.names).like(state)
    transport = Transport(random, dynamics, Folds(on_fold), scheme)
    often = count(maps_per_interval, "maps_per_interval")
    forecaster = Forecaster(dynamics, given.layout.grid, step, transport, often)
    cycle = noise_file.daily_cycle_of(stored, given.names, given.layout)
    states = plan.run(forecaster, state, cycle, seed_from(seed))
    transport.folds.report()
    return plan.labelled(states).assign_attrs(interval=step, **stamp())


@dataclass(frozen=True)
class _Plan:
    """Which forecasts are wanted."""

    given: Fields
    #: The dimension that counts the starts, if there is one.
    starts: Batch
    #: The initial state's own dimension of members, if it has one.
    member: Hashable | None
    members: int
    leads: Sequence[int]
    time: xr.Variable | None

    @staticmethod
    def of(given: Fields, members: int, leads: int | Iterable[int], interval: float) -> "_Plan":
        starts, member = given.batch(), find_dim(given.named, "member")
        size = count(members, "members") if member is None else starts.pop(member)
        if len(starts) > 1 or any(role_of(given.data, d) not in ("time", None) for d in starts):
            raise InputError(
                f"Expected an initial state over time, member and {given.layout.dims} at most, but "
                f"it is over {list(given.named.dims)}. Select one entry of any other dimension."
            )
        time = valid_time(given.named, interval)
        return _Plan(given, starts, member, size, _leads(leads), time)

    def read(self) -> Tensor:
        """The initial states as (start, member, channel, *space), where all share one member."""
        starts, dtype = next(iter(self.starts.values()), 1), precision(self.given.named)
        require_memory(
            self.given.nbytes(dtype)
            * self.members
            * (3 * starts * len(self.leads) + WORKING_COPIES),
            f"{self.members:,} members from {starts:,} starts at {len(self.leads):,} leads",
            "Ask for fewer members or leads, or use the command, which streams to disk.",
        )
        batch = self.starts if self.member is None else self.starts | {self.member: self.members}
        return self.given.read(batch, dtype).unflatten(0, (starts, -1))

    def run(
        self, forecaster: Forecaster, initial: Tensor, cycle: Tensor | None, seed: int
    ) -> Tensor:
        """(start, lead, member, channel, *space).

        One start runs at a time, because a model may choose its step from the whole batch, and a
        forecast must not depend on which others were asked for.
        """
        clock, parts = clock_of(self.time, self.starts, initial), []
        values = len(initial) * self.members * initial[0, 0].numel()
        with fusing(_PASSES * values * self.leads[-1]):
            for index, state in enumerate(initial):
                now = None if clock is None else clock[index].expand(len(state))
                start = Members.repeat(state, self.members // len(state), now)
                draws = GaussianDraws.seeded(seed, [index], self.members, state.device)
                parts.append(forecast(forecaster, start, draws, self.leads, cycle=cycle).states)
        return torch.cat(parts)

    def labelled(self, states: Tensor) -> xr.Dataset:
        data = self.given.data
        sizes: Batch = {"start": len(states)} if self.starts else {}
        sizes |= {"lead": len(self.leads), "member": self.members}
        result = self.given.dataset(states.flatten(0, 2), sizes)
        result["lead"] = ("lead", list(self.leads), {"long_name": "intervals since the start"})
        result["member"] = (
            np.arange(self.members) if self.member is None else data[self.member].data
        )
        time = self.time
        if self.starts and (time is None or time.dims != tuple(self.starts)):
            time = data[next(iter(self.starts))].variable
        if time is not None:
            result.coords["start"] = (("start",) * time.ndim, time.values, time.attrs)

        # What changes from one start or member to the next was not forecast, and would be stale.
        rest = data.drop_dims([dim for dim in (*self.starts, self.member) if dim is not None])
        rest = rest.drop_vars([*result.variables, time_name(data)], errors="ignore")
        coords = {name: c.variable for name, c in rest.coords.items()}
        others = {name: array.variable for name, array in rest.data_vars.items()}
        return result.assign_coords(coords).assign(others).assign_attrs(data.attrs | result.attrs)


def _open_initial(initial: Source) -> xr.Dataset:
    data = open_any(initial)
    kept = [d for d in data.dims if d == "start" or role_of(data, d) in ("time", "member")]
    return without_single(data, kept)


def _all_scalars(data: xr.Dataset) -> dict[str, str]:
    """The variables over the most dimensions, which leaves out bounds, masks and the like."""
    most = max((array.ndim for array in data.data_vars.values()), default=0)
    return {str(name): "scalar" for name, array in data.data_vars.items() if array.ndim == most}


def _leads(leads: int | Iterable[int]) -> Sequence[int]:
    if not isinstance(leads, Iterable):
        return range(1, count(leads, "leads") + 1)
    wanted = sorted({count(lead, "leads", 0) for lead in leads})
    if not wanted:
        raise InputError("`leads` is empty. Give a number of intervals, or list them.")
    return wanted


def _in_precision_of(state: Tensor, model: Model) -> Model:
    """`model` on the state's device too. `to` works in place, so it gets a copy."""
    tables = [t for t in (*model.parameters(), *model.buffers()) if t.is_floating_point()]
    if all((table.dtype, table.device) == (state.dtype, state.device) for table in tables):
        return model
    return copy.deepcopy(model).to(state)
