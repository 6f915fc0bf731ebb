"""Score an ensemble against the truth."""

from collections.abc import Hashable, Iterator

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.api.matching import at_lead, at_valid_times, on_points_of
from learn_lu.errors import InputError
from learn_lu.reading.axes import find_dim, role_of
from learn_lu.reading.opening import open_any
from learn_lu.reading.sources import Source
from learn_lu.reading.spacing import cell_widths
from learn_lu.verify.scores import METRICS, metrics, statistics

_HORIZONTAL = ("lon", "lat", "x", "y")


def score(ensemble: Source, truth: Source) -> xr.Dataset:
    """Each shared variable over `metric` (and `lead`), area-weighted and averaged over the rest.

    The metrics are crps (the fair estimator), rmse and bias of the mean, spread, spread_skill
    (with the factor √((M + 1)/M)) and energy_score. Roots and ratios are taken after averaging.

    A truth over time is looked up at `start` + `lead` × interval, and forecasts that are valid
    where it has no values are left out. Any other truth is matched by its dimensions.
    """
    forecasts, truths = _shared(open_any(ensemble), open_any(truth))
    truths = on_points_of(truths, forecasts)
    if "lead" not in forecasts.dims:
        return _score(*at_valid_times(forecasts, truths))
    leads = (at_lead(forecasts, truths, index) for index in range(forecasts.sizes["lead"]))
    result = xr.concat([_score(*at_valid_times(*pair)) for pair in leads], "lead")
    labels = {"lead": forecasts["lead"].variable} if "lead" in forecasts.coords else {}
    return result.transpose("metric", "lead").assign_coords(labels)


def _shared(forecasts: xr.Dataset, truths: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The variables of both, with a dimension `member`. A single forecast is one member."""
    member = find_dim(forecasts, "member")
    if member is None:
        forecasts = forecasts.drop_vars("member", errors="ignore").expand_dims("member")
    elif member != "member":
        forecasts = forecasts.rename({member: "member"})
    names = [n for n, v in forecasts.data_vars.items() if n in truths and "member" in v.dims]
    if not names:
        raise InputError(
            f"The ensemble holds {list(forecasts.data_vars)} and the truth "
            f"{list(truths.data_vars)}. Give them a variable in common."
        )
    return forecasts[names], truths[names]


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


def _areas(ensemble: xr.DataArray) -> xr.Variable:
    """The relative size of each cell. Levels count alike, as do points with no coordinates."""
    space = [dim for dim in ensemble.dims if role_of(ensemble, dim) in (*_HORIZONTAL, "z")]
    areas = xr.Variable((), 1.0)
    for dim in space or [dim for dim in ensemble.dims if dim not in ("member", "start")]:
        role, widths = role_of(ensemble, dim), np.ones(ensemble.sizes[dim])
        if dim in ensemble.coords and role in _HORIZONTAL:
            widths = cell_widths(ensemble[dim], str(role))
        areas = areas * xr.Variable(dim, widths)
    return areas


def _cases(
    name: Hashable, ensemble: xr.DataArray, truth: xr.DataArray
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """One field at a time, on the points that have a truth, so that memory stays small."""
    areas = _areas(ensemble)
    others = {d: size for d, size in ensemble.sizes.items() if d not in ("member", *areas.dims)}
    for index in np.ndindex(*others.values()):
        where = dict(zip(others, index, strict=True))
        actual = truth.variable.isel(where, missing_dims="ignore").set_dims(areas.sizes).values
        known = np.isfinite(actual)
        if not known.any():
            continue
        members = ensemble.variable.isel(where).transpose("member", *areas.dims).values[:, known]
        if not np.isfinite(members).all():
            raise InputError(
                f"The ensemble's {name!r} is NaN or infinite where the truth has values, so a "
                "member has blown up or the land masks differ. Drop it, or mask the truth alike."
            )
        weights = _tensor(areas.values[known])
        yield (
            _tensor(members)[None, :, None],
            _tensor(actual[known])[None, None],
            weights / weights.sum(),
        )


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(np.float64))
