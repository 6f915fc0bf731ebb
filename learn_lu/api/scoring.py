"""Score an ensemble against the truth."""

import math
from collections.abc import Hashable, Iterator

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.api.inputs import align
from learn_lu.errors import InputError
from learn_lu.io.axes import find_dim, role_of
from learn_lu.io.reading import open_any
from learn_lu.io.sources import Source
from learn_lu.io.spacing import cell_widths
from learn_lu.io.steps import find_later
from learn_lu.io.times import calendar_of, usual_interval
from learn_lu.verify.scores import METRICS, metrics, statistics

_HORIZONTAL = (("lon", "x"), ("lat", "y"))


def score(ensemble: Source, truth: Source) -> xr.Dataset:
    """Each shared variable over `metric` (and `lead`), area-weighted and averaged over the rest.

    The metrics are crps (the fair estimator), rmse and bias of the mean, spread, spread_skill
    (with the factor √((M + 1)/M)) and energy_score. Roots and ratios are taken after averaging.

    A truth over time is looked up at `start` + `lead` × interval, and forecasts that are valid
    where it has no values are left out. Any other truth is matched by its dimensions.
    """
    forecasts, truths = open_any(ensemble), open_any(truth)
    member = find_dim(forecasts, "member")
    names = [n for n, v in forecasts.data_vars.items() if n in truths and member in (None, *v.dims)]
    if not names:
        raise InputError(
            f"The ensemble holds {list(forecasts.data_vars)} and the truth "
            f"{list(truths.data_vars)}. Give them a variable in common."
        )
    forecasts = forecasts[names] if member else forecasts[names].expand_dims("member")
    forecasts = (
        forecasts.rename({member: "member"}) if member not in (None, "member") else forecasts
    )
    truths = _on_points_of(truths[names], forecasts)

    if "lead" not in forecasts.dims:
        return _score(*_matched(forecasts, truths))
    parts = []
    for index in range(forecasts.sizes["lead"]):
        one = forecasts.isel(lead=index)
        parts.append(_score(*_matched(one, _at_lead(truths, one, index))))
    result = xr.concat(parts, "lead").transpose("metric", "lead")
    return (
        result.assign_coords(lead=forecasts["lead"].variable)
        if "lead" in forecasts.coords
        else result
    )


def _at_lead(truths: xr.Dataset, forecasts: xr.Dataset, index: int) -> xr.Dataset:
    if "lead" not in truths.dims:
        return truths
    if "lead" not in truths.coords or "lead" not in forecasts.coords:
        return truths.isel(lead=index)
    if forecasts["lead"].values not in truths["lead"].values:
        raise InputError(f"The truth has no lead {forecasts['lead'].values}. Select shared leads.")
    return truths.sel(lead=forecasts["lead"].values)


def _on_points_of(truths: xr.Dataset, forecasts: xr.Dataset) -> xr.Dataset:
    """The truth under the ensemble's names for space, and in its order."""
    for roles in _HORIZONTAL:
        theirs, ours = find_dim(truths, *roles), find_dim(forecasts, *roles)  # type: ignore[arg-type]
        if theirs is None or ours is None:
            continue
        truths = truths.rename({theirs: ours}) if theirs != ours else truths
        if ours not in truths.coords or ours not in forecasts.coords:
            continue
        known = truths[ours].values.astype(float)
        apart = forecasts[ours].values[:, None] - known
        apart = np.abs((apart + 180) % 360 - 180 if role_of(forecasts, ours) == "lon" else apart)
        if apart.min(1).max() > 0.02 * np.ptp(known) / known.size:
            raise InputError(
                f"The grid of the truth does not match that of the ensemble along {ours!r}. "
                "Interpolate one to the other's coordinates."
            )
        if not np.array_equal(known, forecasts[ours].values):
            truths = truths.isel({ours: apart.argmin(1)}).assign_coords(
                {ours: forecasts[ours].variable}
            )
    return truths


def _matched(forecasts: xr.Dataset, truths: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Forecasts at one lead, and the truth that each is valid for."""
    time = find_dim(truths, "time")
    own = "start" if "start" in forecasts.coords else find_dim(forecasts, "time")
    if time is not None and own is not None and time in truths.coords and own in forecasts.coords:
        axis = truths[time]
        if (calendar_of(axis) is None) != (calendar_of(forecasts[own]) is None):
            raise InputError("One of the ensemble and the truth has dates, and the other numbers.")
        interval = forecasts.attrs.get("interval") or (usual_interval(axis) if axis.size > 1 else 1)
        lead = (
            forecasts["lead"].values
            if "lead" in forecasts.coords and own == "start"
            else np.array(0)
        )
        span = lead / np.timedelta64(1, "s") if lead.dtype.kind == "m" else lead * interval
        rows = find_later(axis, forecasts[own], float(span), float(interval))
        if (rows < 0).all():
            raise InputError(
                f"The truth has none of the times at which lead {lead} is valid. Give a longer "
                "truth, or select fewer leads."
            )
        forecasts = forecasts if own in forecasts.dims else forecasts.expand_dims(own)
        forecasts = forecasts.isel({own: rows >= 0})
        truths = truths.isel({time: rows[rows >= 0]}).drop_vars([time, own], errors="ignore")
        truths = truths.rename_dims({time: own}) if time != own else truths
    if extra := [dim for dim in truths.dims if dim not in forecasts.dims or dim == "member"]:
        raise InputError(
            f"The truth varies over {extra}, but the ensemble does not say which entry it is for. "
            "Select one, or give the ensemble the coordinate `start`."
        )
    align(forecasts, truths, (), "The ensemble and the truth")
    return forecasts, truths


def _score(forecasts: xr.Dataset, truths: xr.Dataset) -> xr.Dataset:
    columns = {}
    for name, array in forecasts.data_vars.items():
        cases = [statistics(*case) for case in _cases(name, array, truths[name])]
        if not cases:
            raise InputError(f"The truth of {name!r} is NaN wherever the ensemble has values.")
        means = {key: torch.stack([case[key] for case in cases]).mean() for key in cases[0]}
        scores = metrics(means, array.sizes["member"])
        columns[name] = ("metric", [float(scores[metric]) for metric in METRICS])
    return xr.Dataset(columns, {"metric": list(METRICS)})


def _cases(
    name: Hashable, ensemble: xr.DataArray, truth: xr.DataArray
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """One field at a time, on the points that have a truth, so that memory stays small."""
    space = [
        dim for dim in ensemble.dims if role_of(ensemble, dim) in ("lon", "lat", "x", "y", "z")
    ]
    space = space or [dim for dim in ensemble.dims if dim not in ("member", "start")]
    areas = xr.Variable((), 1.0)
    for dim in space:
        role = role_of(ensemble, dim)
        weighted = dim in ensemble.coords and role in ("lon", "lat", "x", "y")
        areas = areas * xr.Variable(
            dim, cell_widths(ensemble[dim], str(role)) if weighted else np.ones(ensemble.sizes[dim])
        )
    others = {dim: size for dim, size in ensemble.sizes.items() if dim not in ("member", *space)}
    for index in np.ndindex(*others.values()):
        where = dict(zip(others, index, strict=True))
        members = ensemble.variable.isel(where).transpose("member", *space).values
        members = members.reshape(len(members), math.prod(areas.shape)).astype(np.float64)
        actual = truth.variable.isel(where, missing_dims="ignore").set_dims(areas.sizes)
        values = actual.transpose(*space).values.ravel().astype(np.float64)
        known = np.isfinite(values)
        if not np.isfinite(members[:, known]).all():
            raise InputError(
                f"The ensemble's {name!r} is NaN or infinite where the truth has values, so a "
                "member has blown up or the land masks differ. Drop it, or mask the truth alike."
            )
        if known.any():
            weights = areas.values.ravel()[known]
            arrays = (
                members[None, :, None, known],
                values[None, None, known],
                weights / weights.sum(),
            )
            yield tuple(map(torch.from_numpy, arrays))  # type: ignore[misc]
