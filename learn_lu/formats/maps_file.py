"""Maps as a Dataset: displacements, and how far to trust each."""

import warnings
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr
from torch import Tensor

from learn_lu.errors import NumericalWarning
from learn_lu.reading.converting import in_units
from learn_lu.reading.layout import Layout
from learn_lu.transport.base import Estimate

_MEANINGS = {
    "residual": "misfit left in the fitted fields, as a share of the forecast's",
    "explained": "share of the forecast's squared error that the map explains",
    "explained_by_field": "the same for each field",
    "converged": "whether the solver met its tolerance with a map that does not fold",
    "folded": "whether the map folds",
    "mass_rescaled": "share by which the forecast's mass was changed to match the truth's",
}


def labelled_maps(d: Tensor, layout: Layout, batch: Mapping[Hashable, int]) -> xr.Dataset:
    """`dx` and the others, from displacements (batch, axis, *space)."""
    names = layout.displacement_names
    maps = layout.dataset(d, names, batch)
    directions = ("east", "north") if layout.spherical else layout.components
    for name, direction in zip(names, directions, strict=True):
        meaning = f"displacement from the true position to the forecast's, {direction}"
        maps[name].attrs.update(long_name=meaning, units=layout.length_units)
    return maps


def encode_maps(estimate: Estimate, layout: Layout, fields: Sequence[str]) -> xr.Dataset:
    """Over the dimension `time`, which has no coordinate yet."""
    maps = labelled_maps(estimate.displacement, layout, {"time": len(estimate.residual)})
    diagnostics = {
        "residual": estimate.residual,
        "explained": estimate.explained.nanmean(-1),
        "explained_by_field": estimate.explained,
        "converged": estimate.converged,
        "folded": estimate.folded,
        "mass_rescaled": estimate.rescaled,
    }
    for name, values in diagnostics.items():
        array, dims = values.cpu().numpy(), ["time", "field"]
        if layout.vertical is not None:
            # A level with no sea has no map that could fail.
            fill = name == "converged" if array.dtype == bool else np.nan
            array, dims = (
                layout.vertical.outward(array, 1, fill),
                ["time", layout.vertical.dim, "field"],
            )
        maps[name] = xr.Variable(dims[: array.ndim], array, {"long_name": _MEANINGS[name]})
    return maps.assign_coords(field=list(fields))


def in_length_units(maps: xr.Dataset, layout: Layout) -> xr.Dataset:
    """`maps` with their displacements in the units of the grid's x, or metres on a sphere."""
    units, converted = layout.length_units, {}
    for name in layout.displacement_names:
        if "1" not in (units, maps[name].attrs.get("units")):
            converted[name] = in_units(maps[name], units, f"the maps' {name}", "the grid").variable
    return maps.assign(converted)


def warn_of_doubtful_maps(maps: xr.Dataset) -> None:
    failed, folded = int((~maps["converged"]).sum()), int(maps["folded"].sum())
    if failed:
        warnings.warn(
            f"{failed} of {maps['converged'].size} maps did not converge, and {folded} of those "
            "fold; see `converged`. Allow more `iterations`, or use a shorter interval.",
            NumericalWarning,
            stacklevel=3,
        )
    if (rescaled := float(np.abs(maps["mass_rescaled"]).max())) > 1e-4:
        warnings.warn(
            f"Forecast and truth differ in mass, so the forecast was rescaled by up to "
            f"{100 * rescaled:.3g}%; see `mass_rescaled`.",
            NumericalWarning,
            stacklevel=3,
        )
