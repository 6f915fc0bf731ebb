"""Find the truth that belongs to each forecast: the same points, and the time it is valid."""

import logging
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from learn_lu.api.fields import require_aligned, without_single
from learn_lu.errors import InputError
from learn_lu.reading.axes import Role, find_dim, role_of
from learn_lu.reading.spacing import rounding_of
from learn_lu.reading.steps import find_later
from learn_lu.reading.times import format_time, usual_interval
from learn_lu.reading.valid_time import Timing, timing_names, timing_of

log = logging.getLogger(__name__)
_AXES: tuple[tuple[Role, ...], ...] = (("lon", "x"), ("lat", "y"))


def on_points_of(truths: xr.Dataset, forecasts: xr.Dataset) -> xr.Dataset:
    """The truth under the ensemble's names for space, and in its order. It may cover more."""
    for roles in _AXES:
        theirs, ours = find_dim(truths, *roles), find_dim(forecasts, *roles)
        if theirs is None or ours is None:
            continue
        if theirs != ours:
            truths = truths.drop_vars([ours], errors="ignore").rename({theirs: ours})
        labelled = ours in truths.coords and ours in forecasts.coords
        if labelled and not np.array_equal(truths[ours], forecasts[ours]):
            nearest = _nearest(truths[ours], forecasts[ours])
            truths = truths.isel({ours: nearest}).assign_coords({ours: forecasts[ours].variable})
    return truths


def at_lead(
    forecasts: xr.Dataset, truths: xr.Dataset, dim: str, index: int
) -> tuple[xr.Dataset, xr.Dataset]:
    """The forecasts at one lead, and the truth at that lead too if it is laid out as they are."""
    one = forecasts.isel({dim: [index]})
    if dim not in truths.dims:
        return one, truths
    if dim not in truths.coords or dim not in one.coords:
        require_aligned(forecasts, truths, "The ensemble and the truth")
        return one.isel({dim: 0}), truths.isel({dim: index})
    if one[dim].values[0] in truths[dim].values:
        return one, truths.sel({dim: one[dim].values})
    if truths.sizes[dim] > 1:
        raise InputError(f"The truth has no lead {one[dim].values[0]}. Select shared leads.")
    return one, truths.squeeze(dim)


def truths_for_scores(forecasts: xr.Dataset, truths: xr.Dataset) -> xr.Dataset:
    """The truth of forecasts at one lead, over their dimensions. It is NaN where there is none."""
    ours, theirs, interval = _timings(forecasts, truths)
    if ours.valid is not None and theirs.valid is not None and theirs.valid.ndim < 2:
        rows = _rows(ours, theirs, interval)
        # Our own ensembles may be measured against any one state, such as their start.
        static = theirs.valid.ndim == 0 and (ours.lead is None or ours.lead.name == "lead")
        if not static:
            if (rows < 0).all():
                raise _none_valid(forecasts, ours)
            truths = _taken(truths, theirs, rows)
        elif ours.lead is not None and (rows < 0).any():
            when = format_time(theirs.valid.values[()])
            log.warning("Forecasts valid at other times are scored against the truth of %s.", when)
    truths = without_single(truths, [dim for dim in forecasts.dims if dim != "member"])
    if extra := [dim for dim in truths.dims if dim not in forecasts.dims or dim == "member"]:
        raise InputError(
            f"The truth varies over {extra}, but the ensemble does not say which entry it is for. "
            "Select one, or give the ensemble the coordinate `start`."
        )
    require_aligned(forecasts, truths, "The ensemble and the truth")
    return truths


def truths_for_maps(forecasts: xr.Dataset, truths: xr.Dataset) -> xr.Dataset:
    """The truth at the time that each forecast is valid.

    Fields with no leads may be at any two times, as when one is the other's persistence forecast.
    """
    if (member := find_dim(truths, "member")) is not None and truths.sizes[member] == 1:
        truths = truths.squeeze(member, drop=True)
    ours, theirs, interval = _timings(forecasts, truths)
    if ours.valid is None or theirs.valid is None:
        return truths
    led = any(one.lead is not None and one.lead.any() for one in (ours, theirs))
    renamed = ours.valid.ndim and theirs.valid.ndim and ours.valid.dims != theirs.valid.dims
    if not (led or renamed) or ours.valid.variable.equals(theirs.valid.variable):
        return truths
    if theirs.valid.ndim > 1:
        raise InputError("The truth varies over both starts and leads. Give it one axis of time.")
    rows = _rows(ours, theirs, interval)
    if len(lacking := ours.valid.values[rows.values < 0]):
        raise InputError(
            f"The truth lacks {len(lacking)} of the times at which the forecasts are valid, which "
            f"are their starts plus their leads; first {format_time(lacking[0])}. Give a truth "
            "that has them, or select fewer forecasts."
        )
    return _taken(truths, theirs, rows)


def _nearest(known: xr.DataArray, wanted: xr.DataArray) -> np.ndarray:
    apart = wanted.values[:, None] - known.values.astype(float)
    if role_of(wanted, wanted.name) == "lon":
        apart = (apart + 180) % 360 - 180
    cell = np.median(np.abs(np.diff(known.values))) if known.size > 1 else 0
    rounding = rounding_of(known.values) + rounding_of(wanted.values)
    if np.abs(apart).min(1).max() > 0.02 * cell + rounding:
        raise InputError(
            f"The grid of the truth does not match that of the ensemble along {wanted.name!r}. "
            "Interpolate one to the other's coordinates."
        )
    return np.abs(apart).argmin(1)


def _timings(forecasts: xr.Dataset, truths: xr.Dataset) -> tuple[Timing, Timing, float]:
    """Leads that count intervals count the truth's steps, unless the forecasts say otherwise."""
    theirs = timing_of(truths, forecasts.attrs.get("interval", 1.0), "the truth")
    if theirs.valid is None:
        return Timing(), theirs, 1.0
    step = 1.0
    if np.unique(theirs.valid.values).size > 1:
        step = usual_interval(xr.DataArray(theirs.valid.values.ravel()))
    counted = "lead" in truths.coords and "interval" not in truths.attrs
    return timing_of(forecasts, 1.0 if counted else step, "the forecasts"), theirs, step


def _rows(ours: Timing, theirs: Timing, interval: float) -> xr.Variable:
    """For each forecast, the index of the truth at which it is valid, or −1."""
    assert ours.valid is not None
    assert theirs.valid is not None
    known = theirs.valid if theirs.valid.ndim else theirs.valid.expand_dims("time")
    rows = find_later(known, ours.valid, 0, interval)
    return xr.Variable(ours.valid.dims, rows.reshape(ours.valid.shape))


def _taken(truths: xr.Dataset, timing: Timing, rows: xr.Variable) -> xr.Dataset:
    assert timing.valid is not None
    dims: tuple[Hashable, ...] = timing.valid.dims
    spent = [name for name, coord in truths.coords.items() if set(coord.dims) & set(dims)]
    truths = truths.drop_vars({*spent, *timing_names(truths)})
    if dims:
        truths = truths.rename_dims({dims[0]: "_time"}).isel(_time=rows.clip(min=0))
    return truths.where(xr.DataArray(rows >= 0)) if (rows < 0).any() else truths


def _none_valid(forecasts: xr.Dataset, timing: Timing) -> InputError:
    name = None if timing.lead is None else timing.lead.name
    which = "the ensemble"
    if name in forecasts.coords and forecasts[name].size == 1:
        lead = forecasts[name].values.flat[0]
        which = f"lead {pd.Timedelta(lead) if isinstance(lead, np.timedelta64) else lead}"
    return InputError(
        f"The truth has none of the times at which {which} is valid. Give a longer truth, or "
        "select fewer leads."
    )
