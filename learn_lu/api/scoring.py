"""Score an ensemble against the truth."""

import xarray as xr

from learn_lu.api.matching import at_lead, at_valid_times, on_points_of
from learn_lu.errors import InputError
from learn_lu.reading.axes import find_dim
from learn_lu.reading.opening import open_any
from learn_lu.reading.sources import Source
from learn_lu.steps.scores import cell_areas, metrics_over, statistics_of
from learn_lu.verify.scores import METRICS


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
        found = statistics_of(array, truths[name], cell_areas(array))
        scores = metrics_over(found, array.sizes["member"])
        columns[name] = ("metric", [float(scores[metric]) for metric in METRICS])
    return xr.Dataset(columns, {"metric": list(METRICS)})
