"""Match the levels of forecasts with those of their truth."""

import logging

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.selection import listing, options
from learn_lu.units import conversion, stated

log = logging.getLogger(__name__)


def on_shared_levels(forecasts: xr.Dataset, truths: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Both on the levels that they share, under the forecasts' name and labels."""
    ours, theirs = options(forecasts, "level"), options(truths, "level")
    if ours is None or theirs is None:
        return forecasts, truths
    if ours.name not in forecasts.coords or theirs.name not in truths.coords:
        return forecasts, truths
    rows = matching_levels(ours, theirs)
    if (rows < 0).any():
        log.warning("The truth lacks the levels %s.", listing(ours.values[rows < 0]))
        forecasts, rows = forecasts.isel({ours.name: rows >= 0}), rows[rows >= 0]
    if theirs.ndim:
        truths = truths.isel({theirs.name: rows if ours.ndim else rows[0]})
    truths = truths.drop_vars([theirs.name])
    if theirs.name in truths.dims and theirs.name != ours.name:
        truths = truths.rename_dims({theirs.name: ours.name})
    return forecasts, truths


def matching_levels(ours: xr.DataArray, theirs: xr.DataArray) -> np.ndarray:
    """For each of the forecasts' levels, its index among the truth's or −1. One must match."""
    wanted, known = np.atleast_1d(ours.values), np.atleast_1d(theirs.values)
    if wanted.dtype.kind in "fiu" and known.dtype.kind in "fiu":
        units = stated(theirs.attrs), stated(ours.attrs)
        scale = conversion(*units, "the truth's levels", "the forecasts'").scale
        distance = np.abs(wanted[:, None] - scale * known.astype(float))
        same = distance <= np.minimum(1e-3 * np.abs(wanted[:, None]), distance.min(1)[:, None])
        # Fields near the surface are labelled 1.5 or 2 m high, and 0 or 0.5 m deep.
        if wanted.size == known.size == 1 and units[1] == "m":
            same = distance <= 1
    else:
        same = wanted.astype(str)[:, None] == known.astype(str)
    if not same.any():
        raise InputError(
            f"The forecasts are at {ours.name} {listing(wanted)}, but the truth at {theirs.name} "
            f"{listing(known)}. Give them a level in common."
        )
    return np.where(same.any(1), same.argmax(1), -1)
