"""Move fields by given maps, and invert those."""

from functools import partial
from typing import Any

import torch
import xarray as xr
from torch import Tensor

from learn_lu.api.arguments import model_for
from learn_lu.api.fields import Fields, displacements, precision
from learn_lu.fit.series import CHUNK_VALUES
from learn_lu.formats.maps_file import in_length_units
from learn_lu.geometry import pullback as geometry
from learn_lu.geometry.folds import Folds
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers, level_by_level
from learn_lu.geometry.maps import Map
from learn_lu.geometry.tensors import Schema, Tensors
from learn_lu.kernels.devices import choose_device
from learn_lu.models.base import Model
from learn_lu.reading.edges import Edges, Names
from learn_lu.reading.opening import open_any
from learn_lu.reading.sources import Source


def pullback(
    fields: Source,
    maps: Source,
    *,
    tensors: Tensors | None = None,
    model: Any = None,
    periodic: Names = None,
    walls: Names = None,
    open_edges: Names = None,
    on_fold: str = "split",
    device: str = "auto",
) -> xr.Dataset:
    """T*θ for each named field, with T = x + d from the `dx`, `dy` (and `dz`) of `maps`.

    A density keeps its total to round-off and stays positive. With a `model`, so do its
    invariants. A map that folds is split into sub-steps with a warning, or with
    `on_fold="refuse"` is an error. Other arguments are as for `estimate_maps`; boundaries that
    are not given are those that the maps were estimated with.
    """
    edges = Edges(periodic, walls, open_edges)
    return _move(fields, maps, model_for(tensors, model), edges, Folds(on_fold), device)


def pushforward(
    fields: Source,
    maps: Source,
    *,
    tensors: Tensors | None = None,
    model: Any = None,
    periodic: Names = None,
    walls: Names = None,
    open_edges: Names = None,
    device: str = "auto",
) -> xr.Dataset:
    """T_*θ = (T⁻¹)*θ, which undoes `pullback`. A map that folds has no inverse, and is refused."""
    edges = Edges(periodic, walls, open_edges)
    return _move(fields, maps, model_for(tensors, model), edges, Folds(), device, inverse=True)


def invert_maps(
    maps: Source,
    *,
    periodic: Names = None,
    walls: Names = None,
    open_edges: Names = None,
    device: str = "auto",
) -> xr.Dataset:
    """The `dx`, `dy` (and `dz`) of T⁻¹."""
    given = Fields.of_maps(maps, Edges(periodic, walls, open_edges))
    batch = given.batch()
    d = given.read(batch, precision(given.data), gaps=False)
    grid, place = given.layout.grid, choose_device(device)
    inverses = [_inverse(part.to(place), grid).cpu() for part in d.split(_chunk_size(d))]
    return given.replaced(torch.cat(inverses), batch)


@torch.no_grad()
def _move(
    fields: Source,
    maps: Source,
    model: Model,
    edges: Edges,
    folds: Folds,
    device: str,
    *,
    inverse: bool = False,
) -> xr.Dataset:
    shifts, place = displacements(maps), choose_device(device)
    given = Fields.of(open_any(fields), model, edges, len(shifts.data_vars), shifts)
    layout = given.layout
    shifts = in_length_units(given.beside(shifts, "the fields", "the maps"), layout)
    batch, dtype = given.batch(shifts), precision(given.named, shifts)
    state = given.read(batch, dtype)
    d = layout.read(shifts, layout.displacement_names, batch, dtype)

    moved, size, pull = [], _chunk_size(state), partial(_pull, model, folds)
    for part, shift in zip(state.split(size), d.split(size), strict=True):
        by = _inverse(shift.to(place), layout.grid) if inverse else shift.to(place)
        moved.append(Layers.of(layout.grid).map(pull, part.to(place), vectors=[by]).cpu())
    folds.report()
    coords = {name: c.variable for name, c in shifts.coords.items() if name not in given.data}
    return given.replaced(torch.cat(moved), batch).assign_coords(coords)


@level_by_level
def _inverse(d: Tensor, grid: Grid) -> Tensor:
    return Map(d, grid).inverse()


def _pull(model: Model, folds: Folds, grid: Grid, state: Tensor, d: Tensor) -> Tensor:
    def operation(fields: Tensor, schema: Schema) -> Tensor:
        return geometry.pullback(fields, d, schema, grid, folds)

    while True:
        moved = model.move(state, grid, operation)
        if not folds.replan():
            return moved


def _chunk_size(rows: Tensor) -> int:
    return max(1, CHUNK_VALUES // rows[0].numel())
