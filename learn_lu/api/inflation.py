"""Perturb an ensemble once, as a filter does between its forecast and its analysis."""

import logging
from dataclasses import replace
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.api.arguments import duration, model_for, seed_from
from learn_lu.api.fields import Batch, Fields, precision
from learn_lu.assimilation.position_inflation import inflate_positions
from learn_lu.ensemble.forecasts import WORKING_COPIES
from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.ensemble.stepping import Members, perturb_settled
from learn_lu.errors import InputError
from learn_lu.formats import noise_file
from learn_lu.geometry.folds import Folds
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.tensors import Tensors
from learn_lu.kernels.devices import choose_device
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.noise import DAY, at_time_of_day
from learn_lu.reading.axes import find_dim
from learn_lu.reading.edges import Edges, Names
from learn_lu.reading.opening import open_any
from learn_lu.reading.sources import Source
from learn_lu.reading.times import time_of_day
from learn_lu.reading.valid_time import timing_of
from learn_lu.reading.vertical import Vertical
from learn_lu.steps.applying import daily_cycle_for, time_units_of
from learn_lu.steps.noise import perturbation_from

log = logging.getLogger(__name__)
MEMORY, MEMORY_DIM = "noise_memory", "noise_index"
#: With a field's name after it, this names the members' last perturbation of that field.
LAST_ERROR = "noise_last_error_"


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
    last_error: Source | None = None,
    before: Source | None = None,
    centre: bool = False,
    stretch: float = 0.0,
    scheme: str = "finite",
    on_fold: str = "split",
    periodic: Names = None,
    walls: Names = None,
    open_edges: Names = None,
    device: str = "auto",
) -> xr.Dataset:
    """Pull each member back by its own random map x + a dt + Σ e_i Δη_i.

    A noise with levels gives each its own map. Otherwise the levels, like any other dimension,
    share the member's random numbers, and so its map unless that depends on the flow. Each level
    keeps its own land, and surface fields move with the level nearest the surface.

    Args:
        ensemble: Fields with a dimension `member`.
        noise: From `fit_noise`, `make_noise` or `load_noise`, or the path of a noise.nc.
        tensors, model: The fields' types, or a model whose invariants are then kept too.
        dt: The time that the noise stands for. By default, the noise's interval.
        seed: Use a new one in each call. None draws one.
        memory: True continues from the ensemble's variable `noise_memory`, if it has one, and
            returns it updated. That variable can also be passed here. A noise that reads the
            last error also carries each field's last perturbation on, as `noise_last_error_NAME`.
        last_error: Fields like the ensemble's, with or without members: the model's error over
            the interval before this one, such as the increment of an accurate analysis. It takes
            the place of the last perturbation.
        before: The members as they were `dt` earlier, before the model's step. A noise that reads
            the model's own change gains skill from it.
        centre: Subtract the members' mean map, drift included, so that the mean is not displaced.
        stretch: First widen the ensemble by about this share, such as 0.05, with maps that move
            each member's features away from the mean's. Each level gets maps of its own.
        scheme: "finite" is the pullback; "ito" is θ + M dt + N_i Δη_i.
    """
    if not (isinstance(stretch, Real) and 0 <= stretch <= 1):
        raise InputError(
            f"`stretch` is a share from 0 to 1, got {stretch!r}. For a factor of 1.05, give 0.05."
        )
    stored, data = noise_file.as_transport_noise(noise), open_any(ensemble)
    edges = Edges(periodic, walls, open_edges)
    given = Fields.for_noise(data, model_for(tensors, model), edges, stored)
    if last_error is None and memory is not False:
        last_error = _last_perturbation(given)
    batch, dtype = _members_last(given), precision(given.named)
    member, size = list(batch.items())[-1]
    state = given.read(batch, dtype, copies=WORKING_COPIES).to(choose_device(device))
    interval = float(stored.attrs["interval"])
    step = interval if dt is None else duration(dt, "dt", zero=True, units=time_units_of(stored))
    clock = _clock(given.named, stored, batch, state)
    began = None if clock is None else (clock - step) % DAY
    chosen, folds = seed_from(seed), Folds(on_fold)

    def beside(fields: Source | None, argument: str, *, difference: bool = False) -> Tensor | None:
        if fields is None:
            return None
        return given.read_beside(fields, argument, batch, dtype, difference=difference).to(state)

    @cache
    def prepared(grid: Grid) -> tuple[Perturbation, Tensor | None]:
        """The perturbation and the daily cycle, on the whole grid or on one level's."""
        layout = given.layout if grid.levels else given.layout.horizontal(grid)
        noise = _same_maps(stored, given.layout.grid, grid)
        transport = perturbation_from(noise, layout, given.model, state, scheme=scheme)
        random = transport.noise
        if random.hybrid and memory is False and 0 < step < interval:
            # Its short steps count on the memory to add up. Without, each must have more variance.
            random = random.scaled((interval / step) ** 0.5)
        cycle = daily_cycle_for(stored, given.attributes, layout)
        return replace(transport, noise=random, folds=folds), cycle

    def inflated(
        grid: Grid, whole: Tensor, earlier: Tensor | None, error: Tensor | None
    ) -> Members:
        transport, cycle = prepared(grid)

        def daily(time: Tensor | None) -> Tensor | int:
            return 0 if cycle is None or time is None else at_time_of_day(cycle.to(whole), time)

        past = _recall(given.data, memory, (size, transport.noise.size), whole)
        state, earlier = whole - daily(clock), None if earlier is None else earlier - daily(began)
        if stretch:
            wider = _stretched(state, size, stretch, transport)
            # The network reads the model's change, of which the widening is no part.
            state, earlier = wider, None if earlier is None else earlier + (wider - state)
        members = Members(state, past, began, last_error=error)
        # Every group of members draws the same numbers, and so shares each member's map.
        draws = GaussianDraws.seeded(chosen, [0] * (len(state) // size), size, state.device)
        if step:
            members = perturb_settled(
                transport, members, draws, step, centre=centre, before=earlier
            )
        return replace(members, state=transport.bounded(members.state + daily(clock), whole))

    known = state, beside(before, "before"), beside(last_error, "last_error", difference=True)
    # A noise with no levels of its own acts on each alone.
    joint, grid = Vertical.of(stored, ["a"]) is not None, given.layout.grid
    layers = Layers(grid) if joint else Layers.of(grid, apart=True)
    parts = ([None] * len(layers.grids) if x is None else layers.split(x) for x in known)
    outcomes = [inflated(*arguments) for arguments in zip(layers.grids, *parts, strict=True)]
    folds.report()

    result = given.replaced(layers.join([members.state for members in outcomes]), batch)
    if memory is not False and outcomes[0].memory is not None:
        result[MEMORY] = ((member, MEMORY_DIM), outcomes[0].memory[:size].cpu().numpy())
    errors = [members.last_error for members in outcomes if members.last_error is not None]
    if memory is not False and errors:
        carried = given.dataset(layers.join(errors), batch)
        result = result.assign({LAST_ERROR + name: carried[name].variable for name in given.names})
    return result


def _stretched(state: Tensor, size: int, share: float, transport: Perturbation) -> Tensor:
    """Each group of `size` members on its own, and each level."""

    def widened(grid: Grid, rows: Tensor) -> Tensor:
        widening = share, transport.model, grid, transport.folds
        return torch.cat([inflate_positions(group, *widening) for group in rows.split(size)])

    return Layers.of(transport.noise.grid, apart=True).map(widened, state)


def _same_maps(noise: xr.Dataset, whole: Grid, part: Grid) -> xr.Dataset:
    """A noise whose tails are as large on the smaller sea of one level as on the `whole`."""
    tails = [name for name in noise.data_vars if str(name).endswith("tail_amplitude")]
    if not tails or np.array_equal(whole.mask, part.mask):
        return noise
    factor = basis_of(whole).height / basis_of(part).height
    return noise.assign({name: factor * noise[name] for name in tails})


def _last_perturbation(given: Fields) -> xr.Dataset | None:
    """What an earlier call left in the ensemble."""
    names = {LAST_ERROR + name: name for name in given.names}
    return given.data[list(names)].rename(names) if names.keys() <= given.data.keys() else None


def _clock(fields: xr.Dataset, noise: xr.Dataset, batch: Batch, like: Tensor) -> Tensor | None:
    """The time of day at which each row of the flat batch is valid, where it is known."""
    daily = "daily_cycle" in noise or "daily_drift" in noise
    try:
        time = timing_of(fields, noise.attrs["interval"], "the ensemble").valid
    except InputError:
        if daily:
            raise
        return None
    seconds = None if time is None else time_of_day(time)
    if time is None or seconds is None:
        if daily:
            log.warning("The ensemble has no dates, so the noise's daily cycle is left out.")
        return None
    return like.new_tensor(xr.Variable(time.dims, seconds).set_dims(batch).values.flatten())


def _members_last(given: Fields) -> Batch:
    batch, member = given.batch(), find_dim(given.named, "member")
    if member is None:
        raise InputError(
            f"The ensemble has no dimension `member` among {list(given.named.dims)}. Rename one, "
            "or add it with `expand_dims(member=20)`."
        )
    size = batch.pop(member)
    return batch | {member: size}


def _recall(
    data: xr.Dataset, memory: bool | xr.DataArray, shape: tuple[int, int], state: Tensor
) -> Tensor | None:
    """The memory of each row of `state`, or None to start afresh."""
    past = data.get(MEMORY) if memory is True else memory
    if past is None or past is False:
        return None
    if isinstance(past, xr.DataArray):
        past = past.transpose(..., MEMORY_DIM, missing_dims="ignore")
    values = np.asarray(past)
    if values.shape != shape or not np.isfinite(values).all():
        raise InputError(
            f"Expected a finite {MEMORY} of shape {shape}, got {values.shape}. It belongs to "
            "another noise or ensemble: drop it to start afresh."
        )
    return state.new_tensor(values).repeat(len(state) // len(values), 1)
