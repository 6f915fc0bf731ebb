"""The part of diagnostics.nc that splits the model's error into position and amplitude."""

import numpy as np
import xarray as xr

from learn_lu.fit.series import evenly
from learn_lu.formats.pairs_file import PairsStore
from learn_lu.verify.decomposition import CAUSES, decompose

# The sample holds about this many cells in all, so a larger grid gives fewer pairs.
_CELLS, _FEWEST_PAIRS, _MOST_PAIRS = 2**16, 3, 8


def position_and_amplitude(pairs: PairsStore) -> xr.Dataset:
    """From an even sample of the training pairs, less any daily cycle.

    `variable` and `wavelength` are those of the other diagnostics, which give their coordinates.
    """
    layout, wanted = pairs.layout, _CELLS // pairs.grid.mask.size
    rows = evenly(np.arange(*pairs.span("training")), min(max(wanted, _FEWEST_PAIRS), _MOST_PAIRS))
    forecast, truth = (pairs.series(role)[rows] for role in ("forecast", "truth"))
    seen = pairs.observed()
    observed = None if seen is None else seen[rows]
    found = decompose(forecast, truth, pairs.schema, pairs.grid, observed=observed)
    dims, sample = ("cause", "variable"), {"pairs": len(rows)}
    arrays = {
        "error_split": (dims, found.total.cpu().numpy(), sample),
        "error_split_by_scale": ((*dims, "wavelength"), found.by_scale.cpu().numpy()),
        "error_split_by_region": ((*dims, *layout.dims), layout.restore(found.by_region)),
        "error_shift": ("variable", found.shift.cpu().numpy(), {"units": layout.length_units}),
        "error_split_converged": ("variable", found.converged.numpy()),
    }
    return xr.Dataset(arrays, {"cause": list(CAUSES), **layout.coords})
