"""ensemble.zarr: each variable over start, lead, member and space."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from learn_lu.fit.methods import OURS
from learn_lu.formats.stores import Blank, ZarrWriter
from learn_lu.reading.layout import Layout

DIMENSIONS = ("start", "lead", "member")
#: The forecast with no noise, against which skill is measured.
DETERMINISTIC = "deterministic"


def ensemble_path(folder: Path, method: str) -> Path:
    return folder / ("ensemble.zarr" if method == OURS else f"baselines/{method}.zarr")


def create_ensemble(
    path: Path,
    layout: Layout,
    fields: Mapping[str, Mapping[str, Any]],
    start: xr.DataArray,
    leads: Sequence[int],
    members: int,
    interval: float,
    dtype: np.dtype,
) -> ZarrWriter:
    """`fields` gives each variable's attributes. One chunk holds all members of one forecast."""
    coords = {
        "start": ("start", start.values, start.attrs),
        "lead": ("lead", list(leads), {"long_name": "intervals since the start"}),
        "member": np.arange(members),
    }
    frame = xr.Dataset(coords={**coords, **layout.coords})
    frame.attrs.update(interval=interval, **layout.attrs)
    sizes = {dim: frame.sizes[dim] for dim in DIMENSIONS} | layout.sizes
    variables = {
        name: Blank({dim: sizes[dim] for dim in (*DIMENSIONS, *layout.dims_of(name))}, dtype, attrs)
        for name, attrs in fields.items()
    }
    path.parent.mkdir(exist_ok=True)
    return ZarrWriter(path, frame, variables, {"start": 1, "lead": 1})
