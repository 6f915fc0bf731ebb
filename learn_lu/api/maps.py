"""Estimate maps, and move fields by them."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.api.inputs import Fields, align, model_for, precision, select
from learn_lu.errors import InputError
from learn_lu.fit.series import CHUNK_VALUES, evenly
from learn_lu.geometry import pullback as geometry
from learn_lu.geometry.folds import Folds
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.maps import Map
from learn_lu.geometry.tensors import Tensors
from learn_lu.io.layout import COMPONENTS, Edges, Layout, Names
from learn_lu.io.maps_file import encode_maps, warn_of_doubtful_maps
from learn_lu.io.reading import open_any
from learn_lu.io.sources import Source
from learn_lu.io.stores import stamp
from learn_lu.kernels.devices import choose_device
from learn_lu.transport.registry import TUNING_PAIRS, make_estimator


@torch.no_grad()
def estimate_maps(
    forecast: Source,
    truth: Source,
    *,
    tensors: Tensors | None = None,
    model: Any = None,
    method: str = "tensor",
    periodic: Names = None,
    walls: Names = None,
    open_edges: Names = None,
    device: str = "auto",
    **options: Any,
) -> xr.Dataset:
    """For each time, the map T = x + d with T*forecast = truth.

    d points from the true position to the forecast's: if a feature is truly east of where the
    forecast put it, `dx` is negative. It is in the units of x, or in metres on a sphere.

    Args:
        forecast, truth: The same fields, at the same valid times.
        tensors: Each field's type, as in `{"h": "density", ("u", "v"): "one_form"}`.
        model: A model or its name, in place of `tensors`.
        method: "tensor" fits all fields. "monge" and "pot" find Brenier's map of one density.
        periodic, walls, open_edges: Axes with that boundary. Others have walls on a plane, and
            open edges on a sphere, where a full circle of longitude is periodic.
        options: The method's own: `smoothness`, `field`, `blur`, `tolerance`, `iterations`.

    Returns:
        `dx`, `dy` (and `dz`), with `residual`, `explained`, `explained_by_field`, `converged`,
        `folded` and `mass_rescaled` for each map.
    """
    estimator = make_estimator(method, **options)
    edges, place = Edges(periodic, walls, open_edges), choose_device(device)
    first = Fields.of(open_any(forecast), model_for(tensors, model), edges, None)
    names, schema, layout = first.names, first.schema, first.layout
    forecasts, truths = first.data[names], select(open_any(truth), names, "The truths")
    second = Layout.of(truths, edges, len(layout.dims)).with_land_of(truths)
    layout.require_same(second, "the forecast", "the truth")
    truths = _on_layout(truths, second, layout)
    align(forecasts, truths, layout.dims, "The forecast and the truth")
    layout = layout.with_land_of(forecasts, truths)
    estimator.check(schema, layout.grid)

    batch, dtype = first.batch(truths), precision(forecasts, truths)
    outer, length = next(iter(batch.items()), (None, 1))

    def read(rows: np.ndarray) -> tuple[Tensor, Tensor]:
        sizes = batch if outer is None else {**batch, outer: len(rows)}
        parts = (data.isel({outer: rows}, missing_dims="ignore") for data in (forecasts, truths))
        left, right = (layout.read(part, names, sizes, dtype).to(place) for part in parts)
        return left, right

    sample = read(evenly(np.arange(length), TUNING_PAIRS))
    chosen = evenly(np.arange(len(sample[0])), TUNING_PAIRS)
    estimator = estimator.tuned(sample[0][chosen], sample[1][chosen], schema, layout.grid)
    size = max(1, CHUNK_VALUES * min(length, TUNING_PAIRS) // sample[0].numel() // 2)
    parts = [
        encode_maps(estimator(*read(rows), schema, layout.grid), layout, names)
        for rows in np.split(np.arange(length), range(size, length, size))
    ]
    maps = _unflatten(xr.concat(parts, "time"), batch)
    maps = maps.assign_coords({**forecasts.coords, **truths.coords})
    settings = {key: value for key, value in vars(estimator).items() if value is not None}
    warn_of_doubtful_maps(maps)
    return maps.assign_attrs(method=method, **settings, **stamp())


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
    return _move(fields, maps, model_for(tensors, model), edges, on_fold, device, lambda d, _: d)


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
    return _move(fields, maps, model_for(tensors, model), edges, "split", device, _inverse)


def invert_maps(
    maps: Source,
    *,
    periodic: Names = None,
    walls: Names = None,
    open_edges: Names = None,
    device: str = "auto",
) -> xr.Dataset:
    """The `dx`, `dy` (and `dz`) of T⁻¹."""
    given = map_fields(maps, Edges(periodic, walls, open_edges))
    batch = given.batch()
    d = given.layout.read(given.data, given.names, batch, precision(given.data))
    return given.replaced(_inverse(d.to(choose_device(device)), given.layout.grid), batch)


def displacements(maps: Source) -> xr.Dataset:
    data = open_any(maps)
    names = [f"d{letter}" for letter in COMPONENTS]
    present = max(
        (names.index(str(name)) + 1 for name in data.data_vars if name in names), default=1
    )
    if missing := [name for name in names[:present] if name not in data.data_vars]:
        raise InputError(
            f"The maps have no {missing[0]!r}; they hold {list(data.data_vars)}. Give the "
            "displacements as dx, dy (and dz), as estimate_maps does."
        )
    return data[names[:present]]


def map_fields(maps: Source, edges: Edges) -> Fields:
    """The displacements themselves as fields, with their grid and land."""
    data = displacements(maps)
    scalars = model_for(dict.fromkeys(map(str, data.data_vars), "scalar"), None)
    return Fields.of(data, scalars, edges, len(data.data_vars))


def _inverse(d: Tensor, grid: Grid) -> Tensor:
    return Map(d, grid).inverse()


@torch.no_grad()
def _move(
    fields: Source,
    maps: Source,
    model: Any,
    edges: Edges,
    on_fold: str,
    device: str,
    prepare: Callable[[Tensor, Grid], Tensor],
) -> xr.Dataset:
    shifts, folds, place = displacements(maps), Folds(on_fold), choose_device(device)
    given = Fields.of(open_any(fields), model, edges, len(shifts.data_vars), shifts)
    layout, grid = given.layout, given.layout.grid
    own = Layout.of(shifts, edges, grid.ndim)
    layout.require_same(own, "the fields", "the maps")
    shifts = _on_layout(shifts, own, layout)
    align(given.data[given.names], shifts, layout.dims, "The fields and the maps")
    batch, dtype = given.batch(shifts), precision(given.data[given.names], shifts)
    state = layout.read(given.data, given.names, batch, dtype)
    d = layout.read(shifts, layout.displacement_names, batch, dtype)

    def move(part: Tensor, shift: Tensor) -> Tensor:
        by = prepare(shift.to(place), grid)
        moved = model.move(
            part.to(place), grid, lambda x, s: geometry.pullback(x, by, s, grid, folds)
        )
        return move(part, shift) if folds.replan() else moved.cpu()

    size = max(1, CHUNK_VALUES // state[0].numel())
    moved = torch.cat(
        [move(*chunk) for chunk in zip(state.split(size), d.split(size), strict=True)]
    )
    folds.report()
    require_finite(moved)
    coords = {name: c for name, c in shifts.coords.items() if name not in given.data.coords}
    return given.replaced(moved, batch).assign_coords(coords)


def require_finite(state: Tensor) -> None:
    if not state.isfinite().all():
        raise InputError(
            "The moved fields are not finite. A model that moves its conserved variables needs a "
            "valid state: thermal shallow water, for one, needs h > 0. Check the fields."
        )


def _on_layout(data: xr.Dataset, own: Layout, layout: Layout) -> xr.Dataset:
    """`data` with the names and the order of another layout of the same grid."""
    picks = {
        dim: mine.inward[theirs.outward]
        for dim, mine, theirs in zip(own.dims, own.orderings, layout.orderings, strict=True)
    }
    data = data.drop_vars([n for n, c in data.coords.items() if set(c.dims) & set(own.dims)])
    data = data.isel(
        {d: i for d, i in picks.items() if not np.array_equal(i, range(data.sizes[d]))}
    )
    return data.rename_dims({a: b for a, b in zip(own.dims, layout.dims, strict=True) if a != b})


def _unflatten(maps: xr.Dataset, batch: dict[Hashable, int]) -> xr.Dataset:
    arrays = {
        name: (
            (*batch, *array.dims[1:]),
            array.values.reshape((*batch.values(), *array.shape[1:])),
            array.attrs,
        )
        for name, array in maps.data_vars.items()
    }
    return xr.Dataset(arrays, maps.coords, maps.attrs)
