"""Perturb an ensemble once, as a filter does between its forecast and its analysis."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.api.arguments import duration, model_for_noise, seed_from
from learn_lu.api.fields import Batch, Fields
from learn_lu.api.perturbing import Part, Perturbing
from learn_lu.assimilation.position_inflation import inflate_positions
from learn_lu.assimilation.short_steps import perturb_without_memory
from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.ensemble.time_loop import Members, perturb_settled
from learn_lu.errors import InputError
from learn_lu.formats import noise_file
from learn_lu.formats.maps_file import labelled_maps
from learn_lu.geometry.folds import Folds
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.maps import composed
from learn_lu.geometry.tensors import Tensors
from learn_lu.noise.memory import GaussianDraws
from learn_lu.reading.axes import find_dim
from learn_lu.reading.edges import Edges, Names
from learn_lu.reading.opening import open_any
from learn_lu.reading.sources import Source
from learn_lu.steps.applying import time_units_of

MEMORY, MEMORY_DIM = "noise_memory", "noise_index"
#: With a field's name after it, this names the members' last perturbation of that field.
LAST_ERROR = "noise_last_error_"
# This attribute marks the maps of `parts=True`, which the next call replaces or drops.
_OWN_MAP = "drawn_by_inflate"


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
    parts: bool = False,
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
        tensors, model: The fields' types, or a model whose invariants are then kept too. By
            default, those that the noise was trained with.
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
        parts: Also return each member's map, as `dx` and `dy`. The remainder is what is left
            after `pullback` by that map. The maps of `stretch` are not part of it.
        scheme: "finite" is the pullback; "ito" is θ + M dt + N_i Δη_i.
    """
    if not (isinstance(stretch, Real) and 0 <= stretch <= 1):
        raise InputError(
            f"`stretch` is a share from 0 to 1, got {stretch!r}. For a factor of 1.05, give 0.05."
        )
    stored, data = noise_file.as_transport_noise(noise), open_any(ensemble)
    edges = Edges(periodic, walls, open_edges)
    given = Fields.for_noise(data, model_for_noise(stored, tensors, model), edges, stored)
    if last_error is None and memory is not False:
        last_error = last_perturbation(given)
    batch, layout = _members_last(given), given.layout
    member, size = list(batch.items())[-1]
    interval = float(stored.attrs["interval"])
    step = interval if dt is None else duration(dt, "dt", zero=True, units=time_units_of(stored))
    chosen, folds, known = seed_from(seed), Folds(on_fold), Perturbing(stored, given, batch)
    earlier_maps = [n for n in layout.displacement_names if _OWN_MAP in data.get(n, data).attrs]
    if parts and (
        taken := set(layout.displacement_names) & set(data.variables) - set(earlier_maps)
    ):
        raise InputError(
            f"The ensemble has a variable {min(taken)!r}, which `parts=True` would overwrite. "
            "Rename it."
        )

    def inflated(part: Part) -> Members:
        random, cycle = part.transport.noise, part.cycle
        transport = replace(part.transport, folds=folds)
        past = _recall(given.data, memory, (size, random.size), part.state)
        state = cycle.removed(part.state)
        earlier = None if part.before is None else cycle.removed(part.before, -step)
        if stretch:
            wider = _stretched(state, size, stretch, transport)
            # The network reads the model's change, of which the widening is no part.
            state, earlier = wider, None if earlier is None else earlier + (wider - state)
        members = Members(state, past, cycle.clock_at(-step), last_error=part.last_error)
        # Every group of members draws the same numbers, and so shares each member's map.
        draws = GaussianDraws.seeded(chosen, [0] * (len(state) // size), size, state.device)
        if step:
            perturb = perturb_without_memory if memory is False else perturb_settled
            members = perturb(transport, members, draws, step, centre=centre, before=earlier)
        nothing = state.new_zeros(len(state), *random.a.shape)
        maps = (composed(members.maps or (nothing,), random.grid),) if parts else ()
        later = transport.bounded(cycle.restored(members.state, part.state, None), part.state)
        return replace(members, state=later, maps=maps)

    outcomes = list(map(inflated, known.parts(before, last_error, device, scheme)))
    folds.report()

    layers = known.layers()
    result = given.replaced(layers.join([members.state for members in outcomes]), batch)
    result = result.drop_vars(earlier_maps)
    if parts:
        d = known.layers(of_vectors=True).join([members.maps[0] for members in outcomes])
        for name, values in labelled_maps(d, layout, batch).items():
            result[name] = values.dims, values.data, values.attrs | {_OWN_MAP: 1}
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


def last_perturbation(given: Fields) -> xr.Dataset | None:
    """What an earlier call left in the ensemble."""
    names = {LAST_ERROR + name: name for name in given.names}
    return given.data[list(names)].rename(names) if names.keys() <= given.data.keys() else None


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
