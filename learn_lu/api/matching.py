"""Find the truth that belongs to each forecast: the same points, and the time it is valid."""

import numpy as np
import xarray as xr

from learn_lu.api.clock import lead_span
from learn_lu.api.fields import require_aligned, without_single
from learn_lu.errors import InputError
from learn_lu.reading.axes import Role, find_dim, role_of
from learn_lu.reading.steps import find_later
from learn_lu.reading.times import calendar_of, usual_interval

_AXES: tuple[tuple[Role, ...], ...] = (("lon", "x"), ("lat", "y"))


def on_points_of(truths: xr.Dataset, forecasts: xr.Dataset) -> xr.Dataset:
    """The truth under the ensemble's names for space, and in its order. It may cover more."""
    for roles in _AXES:
        theirs, ours = find_dim(truths, *roles), find_dim(forecasts, *roles)
        if theirs is None or ours is None:
            continue
        if theirs != ours:
            truths = truths.rename({theirs: ours})
        labelled = ours in truths.coords and ours in forecasts.coords
        if labelled and not np.array_equal(truths[ours], forecasts[ours]):
            nearest = _nearest(truths[ours], forecasts[ours])
            truths = truths.isel({ours: nearest}).assign_coords({ours: forecasts[ours].variable})
    return truths


def at_lead(forecasts: xr.Dataset, truths: xr.Dataset, index: int) -> tuple[xr.Dataset, xr.Dataset]:
    """The forecasts at one lead, and the truth at that lead too if it has leads."""
    one = forecasts.isel(lead=index)
    if "lead" not in truths.dims:
        return one, truths
    if "lead" in truths.coords and "lead" in one.coords:
        if one["lead"].values not in truths["lead"].values:
            raise InputError(f"The truth has no lead {one['lead'].values}. Select shared leads.")
        return one, truths.sel(lead=one["lead"].values)
    require_aligned(forecasts, truths, "The ensemble and the truth")
    return one, truths.isel(lead=index)


def at_valid_times(forecasts: xr.Dataset, truths: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The forecasts of one lead that have a truth, and those truths over the same dimensions."""
    time = find_dim(truths, "time")
    own = "start" if "start" in forecasts.coords else find_dim(forecasts, "time") or "time"
    if time is not None and time in truths.coords and own in forecasts.coords:
        rows = _rows(truths[time], forecasts, own)
        forecasts = forecasts if own in forecasts.dims else forecasts.expand_dims(own)
        forecasts = forecasts.isel({own: rows >= 0})
        truths = truths.isel({time: rows[rows >= 0]}).drop_vars([time, own], errors="ignore")
        truths = truths.rename_dims({time: own}) if time != own else truths
    truths = without_single(truths, [dim for dim in forecasts.dims if dim != "member"])
    if extra := [dim for dim in truths.dims if dim not in forecasts.dims or dim == "member"]:
        raise InputError(
            f"The truth varies over {extra}, but the ensemble does not say which entry it is for. "
            "Select one, or give the ensemble the coordinate `start`."
        )
    require_aligned(forecasts, truths, "The ensemble and the truth")
    return forecasts, truths


def _nearest(known: xr.DataArray, wanted: xr.DataArray) -> np.ndarray:
    apart = wanted.values[:, None] - known.values.astype(float)
    if role_of(wanted, wanted.name) == "lon":
        apart = (apart + 180) % 360 - 180
    cell = np.median(np.abs(np.diff(known.values))) if known.size > 1 else 0
    if np.abs(apart).min(1).max() > 0.02 * cell:
        raise InputError(
            f"The grid of the truth does not match that of the ensemble along {wanted.name!r}. "
            "Interpolate one to the other's coordinates."
        )
    return np.abs(apart).argmin(1)


def _rows(time: xr.DataArray, forecasts: xr.Dataset, own: str) -> np.ndarray:
    """For each forecast, the index in `time` at which it is valid, or −1."""
    starts = forecasts[own]
    kinds = {(calendar_of(axis), axis.dtype.kind == "O") for axis in (time, starts)}
    if len(kinds) > 1:
        raise InputError(
            "The ensemble and the truth count time differently: by dates and by numbers, or in two "
            "calendars. Give them times of one kind, for example with `convert_calendar`."
        )
    interval = forecasts.attrs.get("interval") or (usual_interval(time) if time.size > 1 else 1)
    # Only `start` is where a forecast began. Any other time is the one at which it is valid.
    led = own == "start" and "lead" in forecasts.coords
    span = float(lead_span(forecasts["lead"], interval)) if led else 0.0
    rows = find_later(time, starts, span, float(interval))
    if (rows < 0).all():
        which = f"lead {forecasts['lead'].values}" if led else "the ensemble"
        raise InputError(
            f"The truth has none of the times at which {which} is valid. Give a longer truth, or "
            "select fewer leads."
        )
    return rows
