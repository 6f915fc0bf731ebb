"""The fields' mean daily cycle, as pairs.zarr and noise.nc hold it."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.formats.noise_channels import surface_fields
from learn_lu.noise.noise import DAY
from learn_lu.reading.layout import Layout


def encode_daily_cycle(
    cycle: Tensor, names: Sequence[str], layout: Layout
) -> dict[str, xr.Variable]:
    seconds = np.arange(len(cycle)) * DAY / len(cycle)
    meaning = {"long_name": "mean daily cycle of each field, in the field's units"}
    return {
        "daily_cycle": xr.Variable(
            ("clock", "field", *layout.sizes), layout.restore(cycle, names, turn=False), meaning
        ),
        "clock": xr.Variable("clock", seconds, {"long_name": "since midnight", "units": "s"}),
        "field": xr.Variable("field", list(names)),
    }


def daily_cycle_of(data: xr.Dataset, names: Sequence[str], layout: Layout) -> Tensor | None:
    """The fields' stored daily cycle as (slot, channel, *space), with 0 for a field without one."""
    if "daily_cycle" not in data.variables:
        return None
    own = Layout.of(data, ndim=len(layout.dims)).with_levels(data, ["daily_cycle"])
    own = own.on_grid_of(layout, "the daily cycle", "the fields")
    cycle = data["daily_cycle"].reindex(field=list(names))
    if own.vertical is not None and (flat := surface_fields(data)):
        # Such a field is stored on one level, which the fields may lack.
        cycle = cycle.where(~cycle["field"].isin(flat), cycle.sum(own.vertical.dim))
    cycle = cycle.transpose("clock", "field", *own.sizes)
    return torch.from_numpy(own.as_channels(cycle.fillna(0).values.astype(np.float64), names))
