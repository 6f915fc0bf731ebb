"""Run an ensemble of the SPDE."""

import math
import sys
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.api.arguments import count, duration, model_for, seed_from
from learn_lu.api.fields import Batch, Fields, precision, without_single
from learn_lu.api.inflation import LAST_ERROR
from learn_lu.api.progress import ProgressLines
from learn_lu.ensemble.forecasts import WORKING_COPIES
from learn_lu.errors import InputError
from learn_lu.formats import noise_file
from learn_lu.formats.noise_channels import surface_fields
from learn_lu.formats.stores import stamp
from learn_lu.geometry.tensors import Tensors
from learn_lu.limits import require_memory
from learn_lu.models.persistence import Persistence
from learn_lu.reading.axes import find_dim, role_of
from learn_lu.reading.edges import Edges, Names
from learn_lu.reading.opening import open_any
from learn_lu.reading.sources import Source
from learn_lu.reading.steps import time_scale
from learn_lu.reading.valid_time import time_units_in, timing_names, timing_of
from learn_lu.steps.applying import daily_cycle_for, model_in_units, time_units_of
from learn_lu.steps.array_model import ArrayModel
from learn_lu.steps.checks import require_short
from learn_lu.steps.forecast import Forecasts
from learn_lu.steps.noise import perturbation_from
from learn_lu.steps.runtime import Runtime
from learn_lu.steps.starts import Initial, Starts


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
    last_error: Source | None = None,
    maps_per_interval: int = 1,
    scheme: str = "finite",
    on_fold: str = "split",
    periodic: Names = None,
    walls: Names = None,
    open_edges: Names = None,
    device: str = "auto",
    progress: bool = False,
) -> xr.Dataset:
    """Integrate the SPDE: in each interval the model's step, then a random pullback.

    Args:
        model: A name, a `Model`, an `ArrayModel`, or a callable (state, grid, dt) with `tensors`.
            "persistence" takes every field as a scalar unless `tensors` says otherwise.
        initial: One state, or one for each time. If it has members, they are the ensemble's.
        noise: A noise or the path of one. None gives the model's own forecast.
        leads: The intervals to return. A number n means 1 to n.
        interval: By default the noise's, or else the attribute `interval` of `initial`.
        last_error: Fields like `initial`: truth less forecast of the interval that ends at each
            start, such as the last analysis increment. A noise that reads it gains skill.
        maps_per_interval: Perturb more often than once an interval. The spread stays the same, but
            only roughly for a hybrid noise, which is best used as it was trained.

    Returns:
        Each field over `start` (if `initial` has times), `lead`, `member` and space.
    """
    stored = None if noise is None else noise_file.as_transport_noise(noise)
    data = _open_initial(initial)
    if tensors is None and model == "persistence":
        tensors = _all_scalars(data, stored)
    dynamics, edges = model_for(tensors, model), Edges(periodic, walls, open_edges)
    if stored is None:
        given = Fields.of(data, dynamics, edges, None)
    else:
        given = Fields.for_noise(data, dynamics, edges, stored)
    # The model and the noise step in the noise's unit of time, and the result is in the data's.
    own = time_units_in(given.named)
    units = own if stored is None or time_units_of(stored) == "1" else time_units_of(stored)
    step, scale = (
        _interval(interval, stored, given, units),
        time_scale(units, own, "the noise's time", "the data's"),
    )
    dynamics = model_in_units(dynamics, given.attributes, given.layout, units, data)
    plan = _Plan.of(given, members, leads, scale * (step or 1.0))
    often = count(maps_per_interval, "maps_per_interval")
    require_short("maps_per_interval", often)

    with ProgressLines(progress) as lines:
        runtime = Runtime(np.dtype(precision(given.named)), device, lines)
        dynamics, perturbation, cycle = runtime.place(dynamics), None, None
        if stored is not None:
            how = {"scheme": scheme, "on_fold": on_fold}
            perturbation = perturbation_from(stored, given.layout, dynamics, runtime.like, **how)
            cycle = daily_cycle_for(stored, given.attributes, given.layout)
        fields, read = given.attributes, plan.reader(last_error)
        starts = Starts(plan.times(), read, given.layout, fields, dynamics, step or 1.0, cycle)
        forecasts = Forecasts(
            starts, perturbation, plan.members, plan.leads, seed_from(seed), often
        )
        # A model may choose its step from the whole batch, and a forecast must not depend on which
        # others were asked for.
        chunks = forecasts.run(runtime, "forecast", together=1)
        states = torch.cat([chunk.forecast.states for chunk in chunks if chunk.forecast])
    return plan.labelled(states).assign_attrs(
        stamp() | ({"interval": scale * step} if step else {})
    )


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
                f"Expected an initial state over time, member and {tuple(given.layout.sizes)} at "
                f"most, but it is over {list(given.named.dims)}. Select one entry of any other "
                "dimension."
            )
        valid = timing_of(given.named, interval, "the initial state").valid
        time = None if valid is None else valid.variable
        return _Plan(given, starts, member, size, _leads(leads), time)

    def times(self) -> xr.DataArray:
        """Of each start, or its number if the times are unknown or differ among the members."""
        if self.time is None or not set(self.time.dims) <= set(self.starts):
            return xr.DataArray(np.arange(math.prod(self.starts.values())))
        return xr.DataArray(self.time.set_dims(self.starts).values.flatten())

    def reader(self, last_error: Source | None) -> Callable[[np.ndarray], Initial]:
        given, starts, dtype = (
            self.given,
            math.prod(self.starts.values()),
            precision(self.given.named),
        )
        require_memory(
            given.nbytes(dtype) * self.members * (3 * starts * len(self.leads) + WORKING_COPIES),
            f"{self.members:,} members from {starts:,} starts at {len(self.leads):,} leads",
            "Ask for fewer members or leads. `evaluate` and the command stream to disk.",
        )
        batch = self.starts if self.member is None else self.starts | {self.member: self.members}
        known = [given.read(batch, dtype)]
        if last_error is not None:
            known.append(given.read_beside(last_error, "last_error", batch, dtype, difference=True))
        return lambda rows: Initial(
            *(x.unflatten(0, (starts, -1))[rows].flatten(0, 1) for x in known)
        )

    def labelled(self, states: Tensor) -> xr.Dataset:
        data = self.given.data
        sizes: Batch = {"start": len(states)} if self.starts else {}
        sizes |= {"lead": len(self.leads), "member": self.members}
        result = self.given.dataset(states.flatten(0, 2), sizes)
        renamed: dict[Hashable, Hashable] = dict.fromkeys(self.starts, "start")
        faces = self.given.on_faces(result, renamed | {self.member: "member"})
        result = result.assign({name: x.transpose(*sizes, ...) for name, x in faces.items()})
        if isinstance(self.given.model, ArrayModel):
            # A run that goes on from this one must hand the step its arrays in the same order.
            for name in self.given.names:
                space = (dim for dim in data[name].dims if dim in self.given.layout.sizes)
                result[name] = result[name].transpose(*sizes, *space)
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
        rest = rest.drop_vars([*result.variables, *timing_names(data)], errors="ignore")
        coords = {name: c.variable for name, c in rest.coords.items()}
        others = {name: array.variable for name, array in rest.data_vars.items()}
        return result.assign_coords(coords).assign(others).assign_attrs(data.attrs | result.attrs)


def _open_initial(initial: Source) -> xr.Dataset:
    data = open_any(initial)
    kept = [d for d in data.dims if d == "start" or role_of(data, d) in ("time", "member")]
    return without_single(data, kept)


def _interval(interval: Any, noise: xr.Dataset | None, given: Fields, units: str) -> float | None:
    """None where nothing states it and nothing depends on it, as for persistence with no noise."""
    if interval is None:
        interval = (given.data if noise is None else noise).attrs.get("interval")
    if interval is not None:
        return duration(interval, "interval", units=units)
    if not isinstance(given.model, Persistence) or "lead" in given.data.coords:
        raise InputError(
            "With no noise, nothing says how long an interval is. Give `interval`, as a timedelta "
            "or as a number in the model's units of time."
        )
    return None


def _all_scalars(data: xr.Dataset, noise: xr.Dataset | None) -> dict[str, str]:
    """The variables over the most dimensions, which leaves out bounds, masks and the like."""
    most = max((array.ndim for array in data.data_vars.values()), default=0)
    names = [str(name) for name, array in data.data_vars.items() if array.ndim == most]
    surface = [] if noise is None else surface_fields(noise)
    dims = {dim for name in names for dim in data[name].dims}
    flat = {dim for dim in dims if dim == "z" or role_of(data, dim) != "z"}
    # Only what varies in time can be told from a mask.
    timed = any(role_of(data, dim) in ("time", "member") for dim in flat)
    for name, array in data.data_vars.items():
        if name in surface or (timed and flat != dims and set(array.dims) == flat):
            names.append(str(name))
    return {name: "scalar" for name in names if not name.startswith(LAST_ERROR)}


def _leads(leads: int | Iterable[int]) -> Sequence[int]:
    if not isinstance(leads, Iterable):
        return range(1, min(count(leads, "leads"), sys.maxsize - 1) + 1)
    wanted = sorted({count(lead, "leads", 0) for lead in leads})
    if not wanted:
        raise InputError("`leads` is empty. Give a number of intervals, or list them.")
    return wanted
