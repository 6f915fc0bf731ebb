"""Score an ensemble against the truth."""

import xarray as xr

from learn_lu.api.matching import at_lead, on_points_of, truths_for_scores
from learn_lu.errors import InputError
from learn_lu.reading.axes import find_dim, role_of
from learn_lu.reading.cells import require_same_places
from learn_lu.reading.converting import in_units_of
from learn_lu.reading.coverage import Coverage
from learn_lu.reading.faces import on_centres
from learn_lu.reading.levels import on_shared_levels
from learn_lu.reading.opening import open_any
from learn_lu.reading.sentinels import fields_without_sentinels
from learn_lu.reading.sources import Source
from learn_lu.steps.scores import cell_areas, metrics_over, statistics_of
from learn_lu.verify.scores import METRICS


def score(ensemble: Source, truth: Source) -> xr.Dataset:
    """Each shared variable over `metric` (and its leads), area-weighted and averaged over the rest.

    The metrics are crps (the fair estimator), rmse and bias of the mean, spread, spread_skill
    (with the factor √((M + 1)/M)) and energy_score. Roots and ratios are taken after averaging.

    The truth is looked up at the time that each forecast is valid, which is its start plus its
    lead, and on the levels that both have. It is converted to the forecasts' units. Times and
    cells where it has no value have no weight. A truth without times is matched by its dimensions.
    """
    forecasts, truths = on_shared_levels(
        *_shared(on_centres(open_any(ensemble)), on_centres(open_any(truth)))
    )
    truths = on_points_of(in_units_of(truths, forecasts, "the truth", "the ensemble"), forecasts)
    require_same_places(forecasts, truths, "The ensemble", "the truth")
    forecasts, truths = _with_missing_as_nan(forecasts, truths)
    lead = find_dim(forecasts, "lead")
    if lead is None:
        return _score(forecasts, truths)
    columns = [_score(*at_lead(forecasts, truths, lead, i)) for i in range(forecasts.sizes[lead])]
    labels = {lead: forecasts[lead].variable} if lead in forecasts.coords else {}
    return xr.concat(columns, lead).transpose("metric", lead).assign_coords(labels)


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


def _with_missing_as_nan(
    forecasts: xr.Dataset, truths: xr.Dataset
) -> tuple[xr.Dataset, xr.Dataset]:
    """Sentinels in either, and land that the truth stores as a constant."""
    space = [dim for dim in forecasts.dims if role_of(forecasts, dim) in ("lon", "lat", "x", "y")]
    forecasts, truths = (fields_without_sentinels(data, space) for data in (forecasts, truths))
    for name, array in truths.data_vars.items():
        if space and {*space, find_dim(array, "time")} == set(array.dims):
            coverage = Coverage.of(array, space)
            coverage.report(name)
            if coverage.constant is not None:
                truths[name] = array.where(xr.DataArray(~coverage.land, dims=space))
    return forecasts, truths


def _score(forecasts: xr.Dataset, truths: xr.Dataset) -> xr.Dataset:
    truths, columns = truths_for_scores(forecasts, truths), {}
    for name, array in forecasts.data_vars.items():
        found = statistics_of(array, truths[name], cell_areas(array))
        if found["crps"].isnan().all():
            raise InputError(f"The truth of {name!r} is NaN wherever the ensemble has values.")
        scores = metrics_over(found, array.sizes["member"])
        columns[name] = ("metric", [float(scores[metric]) for metric in METRICS])
    return xr.Dataset(columns, {"metric": list(METRICS)})
