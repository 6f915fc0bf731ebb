"""Perturb an ensemble once, or run one."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.api.inputs import Fields, count, duration, model_for, precision, seed_from
from learn_lu.api.maps import require_finite
from learn_lu.ensemble.forecasts import WORKING_COPIES, forecast
from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.stepping import Forecaster, Members, perturb
from learn_lu.errors import InputError
from learn_lu.fit.series import CHUNK_VALUES
from learn_lu.geometry.folds import Folds
from learn_lu.geometry.tensors import Tensors
from learn_lu.io import noise_file
from learn_lu.io.axes import find_dim, role_of
from learn_lu.io.layout import Edges, Names
from learn_lu.io.reading import open_any
from learn_lu.io.sources import Source
from learn_lu.io.stores import require_memory, stamp
from learn_lu.io.times import time_of_day
from learn_lu.kernels.devices import choose_device
from learn_lu.kernels.fusion import fusing
from learn_lu.noise.memory import Shocks
from learn_lu.noise.noise import DAY, at_time_of_day

MEMORY = "noise_memory"


@torch.no_grad()
def inflate(
    ensemble: Source,
    noise: Any,
    *,
    tensors: Tensors | None = None,
    model: Any = None,
    dt: Any = None,
    seed: int | None = None,
    memory: bool | xr.DataArray = False,
    centre: bool = False,
    scheme: str = "finite",
    on_fold: str = "split",
    periodic: Names = None,
    walls: Names = None,
    open_edges: Names = None,
    device: str = "auto",
) -> xr.Dataset:
    """Pull each member back by its own random map x + a dt + Σ e_i Δη_i.

    Any other dimension, such as levels, shares the member's map.

    Args:
        ensemble: Fields with a dimension `member`.
        noise: From `fit_noise`, `make_noise` or `load_noise`, or the path of a noise.nc.
        tensors, model: The fields' types, or a model whose invariants are then kept too.
        dt: The time that the noise stands for. By default, the noise's interval.
        seed: Use a new one in each call. None draws one.
        memory: True continues from the ensemble's variable `noise_memory`, if it has one, and
            returns it updated. That variable can also be passed here.
        centre: Subtract the members' mean map, drift included, so that the mean is not displaced.
        scheme: "finite" is the pullback; "ito" is θ + M dt + N_i Δη_i.
    """
    stored, place = noise_file.as_noise(noise), choose_device(device)
    edges = Edges(periodic, walls, open_edges)
    given = Fields.of(
        open_any(ensemble), model_for(tensors, model), edges, stored.sizes["component"], stored
    )
    batch, member = given.batch(), find_dim(given.data[given.names], "member")
    if member is None:
        raise InputError(
            f"The ensemble has no dimension `member` among {list(given.data.dims)}. Rename one, "
            "or add it with `expand_dims(member=20)`."
        )
    batch[member] = size = batch.pop(member)
    state = given.layout.read(
        given.data, given.names, batch, precision(given.data[given.names])
    ).to(place)
    random = noise_file.decode(stored, given.layout, given.names).like(state)
    transport = Transport(random, given.model, Folds(on_fold), scheme)
    step = random.interval if dt is None else duration(dt, "dt", zero=True)

    groups = len(state) // size
    past = given.data.get(MEMORY) if memory is True else None if memory is False else memory
    recalled = (
        None if past is None else _recall(past, size, random.size).to(state).repeat(groups, 1)
    )
    clock = _clock(given.data, batch, state)
    cycle = _cycle_now(stored, given, clock, state)
    start = Members(state - cycle, recalled, None if clock is None else (clock - step) % DAY)
    members, entropy = start, seed_from(seed)
    while step:
        shocks = Shocks.seeded(entropy, [0] * groups, size, place)
        members = perturb(transport, start, start.state, shocks, step, centre=centre)
        if not transport.folds.replan():
            break
    transport.folds.report()
    require_finite(members.state)
    result = given.replaced(members.state + cycle, batch)
    if memory is not False and members.memory is not None:
        result[MEMORY] = ((member, "noise_index"), members.memory[:size].cpu().numpy())
    return result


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
    stored, data, place = noise_file.as_noise(noise), open_any(initial), choose_device(device)
    if tensors is None and model == "persistence":
        tensors = {str(name): "scalar" for name, array in data.data_vars.items() if array.ndim}
    edges = Edges(periodic, walls, open_edges)
    given = Fields.of(data, model_for(tensors, model), edges, stored.sizes["component"], stored)
    layout, names, batch = given.layout, given.names, given.batch()
    member = find_dim(data[names], "member")
    size = count(members, "members") if member is None else batch.pop(member)
    wanted = (
        sorted({count(lead, "leads", 0) for lead in leads})
        if isinstance(leads, Iterable)
        else list(range(1, count(leads, "leads") + 1))
    )
    if len(batch) > 1 or "lead" in batch or not wanted:
        raise InputError(
            f"Expected at least one lead, and an initial state over time and space; got {wanted} "
            f"and {list(data.dims)}. Select one entry of any other dimension."
        )
    rows = batch if member is None else {**batch, member: size}
    state = layout.read(data, names, rows, precision(data[names])).to(place)
    starts, one = next(iter(batch.values()), 1), state[0].nbytes * size
    require_memory(
        one * (3 * starts * len(wanted) + WORKING_COPIES),
        f"{size:,} members from {starts:,} starts at {len(wanted):,} leads",
        "Ask for fewer members or leads, or use the command, which streams to disk.",
    )

    random = noise_file.decode(stored, layout, names).like(state)
    transport = Transport(random, given.model, Folds(on_fold), scheme)
    step = random.interval if interval is None else duration(interval, "interval")
    forecaster = Forecaster(
        given.model, layout.grid, step, transport, count(maps_per_interval, "maps_per_interval")
    )
    cycle, clock = noise_file.daily_cycle_of(stored, names, layout), _clock(data, rows, state)
    entropy, each, parts = seed_from(seed), len(state) // starts, []
    chunk = max(1, CHUNK_VALUES * state.element_size() // one)
    with fusing(state[0].numel() * size * starts * wanted[-1] * 10):
        for first in range(0, starts, chunk):
            part = slice(first * each, (first + chunk) * each)
            start = Members.repeat(
                state[part], size // each, None if clock is None else clock[part]
            )
            shocks = Shocks.seeded(entropy, range(first, min(first + chunk, starts)), size, place)
            parts.append(forecast(forecaster, start, shocks, wanted, cycle=cycle).states)
    transport.folds.report()

    sizes = {
        **dict.fromkeys(["start"] if batch else [], starts),
        "lead": len(wanted),
        "member": size,
    }
    result = layout.dataset(torch.cat(parts).flatten(0, 2), names, sizes)  # type: ignore[arg-type]
    for name in names:
        result[name] = result[name].astype(precision(data[[name]])).assign_attrs(data[name].attrs)
    coords: dict[Hashable, Any] = {
        "lead": wanted,
        "member": np.arange(size) if member is None else data[member].values,
    }
    if (time := data[next(iter(batch))] if batch else _time_of(data)) is not None:
        coords["start"] = (("start",) * time.ndim, time.values, time.attrs)
    return result.assign_coords(coords).assign_attrs(interval=step, **stamp())


def _time_of(data: xr.Dataset) -> xr.DataArray | None:
    names = [name for name in data.coords if role_of(data, name) == "time" or name == "start"]
    return (
        data[next((n for n in ("valid_time", "time") if n in names), names[0])] if names else None
    )


def _clock(data: xr.Dataset, batch: dict[Hashable, int], like: Tensor) -> Tensor | None:
    """The time of day of each row of the flattened batch, where it is known."""
    time = _time_of(data)
    if time is None or "lead" in data.coords or not set(time.dims) <= set(batch):
        return None
    if (seconds := time_of_day(time)) is None:
        return None
    return like.new_tensor(xr.Variable(time.dims, seconds).set_dims(batch).values.ravel())


def _cycle_now(
    stored: xr.Dataset, given: Fields, clock: Tensor | None, like: Tensor
) -> Tensor | int:
    cycle = noise_file.daily_cycle_of(stored, given.names, given.layout)
    return 0 if cycle is None or clock is None else at_time_of_day(cycle.to(like), clock)


def _recall(past: xr.DataArray, members: int, size: int) -> Tensor:
    values = np.asarray(
        past.transpose(..., "noise_index") if "noise_index" in getattr(past, "dims", ()) else past
    )
    if values.shape != (members, size) or not np.isfinite(values).all():
        raise InputError(
            f"Expected a finite {MEMORY} of shape {(members, size)}, got {values.shape}. It belongs "
            "to another noise or ensemble: drop it to start afresh."
        )
    return torch.tensor(values)
