"""The part of diagnostics.nc that splits the model's error into position and amplitude."""

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.fit.series import evenly
from learn_lu.formats.pairs_file import PairsStore
from learn_lu.geometry.layers import Layers
from learn_lu.verify.decomposition import CAUSES, decompose

# The sample holds about this many cells in all, so a larger grid gives fewer pairs.
_CELLS, _FEWEST_PAIRS, _MOST_PAIRS = 2**16, 3, 8


def position_and_amplitude(pairs: PairsStore) -> xr.Dataset:
    """From an even sample of the training pairs, less any daily cycle.

    `variable` and `wavelength` are those of the other diagnostics, which give their coordinates.
    """
    layout, wanted = pairs.layout, _CELLS // pairs.layout.sea().size
    rows = evenly(np.arange(*pairs.span("training")), min(max(wanted, _FEWEST_PAIRS), _MOST_PAIRS))
    forecast, truth = (pairs.series(role)[rows] for role in ("forecast", "truth"))
    seen = pairs.observed()
    observed = None if seen is None else seen[rows]
    parts, order = [], []
    for grid, schema, own in Layers.of(pairs.grid).levels(pairs.schema):
        known = None if observed is None else observed[:, own]
        parts.append(decompose(forecast[:, own], truth[:, own], schema, grid, observed=known))
        order += own

    def joined(name: str, axis: int) -> Tensor:
        values = torch.cat([getattr(part, name).cpu() for part in parts], axis)
        return values.index_select(axis, torch.tensor(order).argsort())

    by_region = joined("by_region", 1).masked_fill(~torch.tensor(layout.sea(pairs.names)), np.nan)
    dims, sample = ("cause", "variable"), {"pairs": len(rows)}
    arrays = {
        "error_split": (dims, joined("total", 1).numpy(), sample),
        "error_split_by_scale": ((*dims, "wavelength"), joined("by_scale", 1).numpy()),
        "error_split_by_region": ((*dims, *layout.dims), layout.restore(by_region)),
        "error_shift": ("variable", joined("shift", 0).numpy(), {"units": layout.length_units}),
        "error_split_converged": ("variable", joined("converged", 0).numpy()),
    }
    return xr.Dataset(arrays, {"cause": list(CAUSES), **layout.horizontal().coords})
