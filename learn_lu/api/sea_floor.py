"""Move levels whose land differs, as it does above a sloping sea floor, each within its own."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import xarray as xr

from learn_lu.api.fields import Fields
from learn_lu.reading.axes import find_dim

#: Some levels' fields, and how to take the same levels from another Dataset → their result.
Work = Callable[[Fields, Callable[[xr.Dataset], xr.Dataset]], xr.Dataset]


def within_own_land(given: Fields, work: Work, written: Collection[str] = ()) -> xr.Dataset:
    """`work` on each group of levels that share their land. A level with no sea stays as it is."""
    dim, space = find_dim(given.named, "z"), given.layout.dims
    if dim is None or dim in space:
        return work(given, lambda data: data)
    land = xr.Variable(space, ~(given.layout.restore(given.layout.grid.wet) > 0))
    for field in given.named.data_vars.variables.values():
        land = land | field.isnull().all([d for d in field.dims if d not in (dim, *space)])
    masks = land.transpose(dim, *space).values
    groups: dict[bytes, list[int]] = {}
    for level, mask in enumerate(masks):
        groups.setdefault(mask.tobytes(), []).append(level)
    if len(groups) == 1:
        return work(given, lambda data: data)

    parts = []
    for levels in (levels for levels in groups.values() if not masks[levels[0]].all()):

        def pick(data: xr.Dataset, levels: list[int] = levels) -> xr.Dataset:
            return data.isel({dim: levels}, missing_dims="ignore")

        layout = given.layout.with_more_land(masks[levels[0]])
        some = replace(given, data=pick(given.data), named=pick(given.named), layout=layout)
        parts.append(work(some, pick).assign_coords({dim: levels}))
    joined = xr.concat(parts, dim, data_vars="minimal", coords="minimal", compat="override")
    result = joined.reindex({dim: np.arange(len(masks))}).drop_vars(dim)
    # Variables on levels come back as they were, but for the fields and what `work` has `written`.
    for name, old in given.data.variables.items():
        if name in given.names:
            result[name] = result[name].variable.fillna(old.compute())
        elif dim in old.dims and name not in written:
            (result.coords if name in given.data.coords else result)[name] = old
    return result
