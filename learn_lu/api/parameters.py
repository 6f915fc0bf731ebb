"""The drift and the variance of the map that a noise gives a state."""

import math
from collections.abc import Iterator
from typing import Any

import torch
import xarray as xr
from torch import Tensor

from learn_lu.api.arguments import count, model_for_noise
from learn_lu.api.fields import Fields
from learn_lu.api.inflation import last_perturbation
from learn_lu.api.perturbing import Part, Perturbing
from learn_lu.ensemble.proposal import Inputs
from learn_lu.formats import noise_file
from learn_lu.formats.stores import stamp
from learn_lu.geometry.tensors import Tensors
from learn_lu.reading.edges import Edges, Names
from learn_lu.reading.opening import open_any
from learn_lu.reading.sources import Source
from learn_lu.steps.sampled_maps import sampled_maps
from learn_lu.steps.transport_parameters import moments_of


@torch.no_grad()
def transport_parameters(
    noise: Any,
    state: Source,
    *,
    tensors: Tensors | None = None,
    model: Any = None,
    before: Source | None = None,
    last_error: Source | None = None,
    draws: int = 2048,
    seed: int = 0,
    periodic: Names = None,
    walls: Names = None,
    open_edges: Names = None,
    device: str = "auto",
) -> xr.Dataset:
    """The `a` and Σ e_i e_iᵀ of the map T = x + a Δt + Σ e_i Δη_i that `inflate` gives this state.

    They are the mean and the covariance of drawn maps, each divided by the noise's interval. For
    plain modes that is exact. With a tail or a network, each cell's variance has a sampling error
    of about √(2 / draws), which is 3% by default.

    Args:
        noise: From `train_noise`, or any other, or the path of a noise.nc.
        state: The fields after the model's step. Any further dimension is kept in the result.
        tensors, model: The fields' types. By default, those that the noise was trained with.
        before, last_error: As in `inflate`. `before` is one interval earlier.

    Returns:
        `a` over (component, *space), in length/time, and `variance` over (component,
        other_component, *space), in length²/time. Features move along −a.
    """
    stored, data = noise_file.as_transport_noise(noise), open_any(state)
    how = count(draws, "draws"), count(seed, "seed", 0)
    edges = Edges(periodic, walls, open_edges)
    given = Fields.for_noise(data, model_for_noise(stored, tensors, model), edges, stored)
    known = Perturbing(stored, given, given.batch())
    last_error = last_perturbation(given) if last_error is None else last_error
    parts, vectors = list(known.parts(before, last_error, device)), known.layers(of_vectors=True)

    inputs = [(part.transport, _inputs(part)) for part in parts]

    def maps(row: int) -> Iterator[Tensor]:
        chosen = torch.tensor([row], device=parts[0].state.device)
        levels = (sampled_maps(transport, own.rows(chosen), *how) for transport, own in inputs)
        return map(vectors.join, zip(*levels, strict=True))

    rows = [
        moments_of(maps(row), given.layout, stored)
        for row in range(math.prod(known.batch.values()))
    ]
    result = rows[0].assign_attrs(stamp())
    for name, first in rows[0].items():
        values = xr.Variable.concat([row[name].variable for row in rows], "row").values
        shape = *known.batch.values(), *first.shape
        result[name] = (*known.batch, *first.dims), values.reshape(shape), first.attrs
    labels = {
        n: c.variable for n, c in given.named.coords.items() if set(c.dims) <= set(known.batch)
    }
    return result.assign_coords(labels)


def _inputs(part: Part) -> Inputs:
    state, interval = part.cycle.removed(part.state), part.transport.noise.interval
    before = state if part.before is None else part.cycle.removed(part.before, -interval)
    error = torch.zeros_like(state) if part.last_error is None else part.last_error
    return Inputs(state, state - before, error, part.cycle.clock)
