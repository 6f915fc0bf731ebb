"""Score labelled ensembles: statistics for each forecast, and metrics from their means."""

import logging
from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.reading.axes import role_of
from learn_lu.reading.cells import varying_dims
from learn_lu.reading.layout import Layout
from learn_lu.reading.spacing import cell_widths
from learn_lu.reading.vertical import THICKNESS
from learn_lu.verify.scores import STATISTICS, metrics, statistics

log = logging.getLogger(__name__)
#: Each statistic, with one value for each forecast. It is NaN where there is no truth.
Statistics = dict[str, Tensor]
_HORIZONTAL = ("lon", "lat", "x", "y")


def cell_areas(ensemble: xr.DataArray) -> xr.Variable:
    """The relative size of each cell. Levels count alike unless they have a `level_thickness`."""
    areas = _horizontal_areas(ensemble)
    if THICKNESS in ensemble.coords and ensemble[THICKNESS].ndim == 1:
        thickness = ensemble[THICKNESS].variable
        # A level with no sea has none.
        return areas * thickness.where(thickness > 0, thickness.max() or 1.0)
    return areas


def _horizontal_areas(ensemble: xr.DataArray) -> xr.Variable:
    """Points with no coordinates count alike."""
    space = [dim for dim in ensemble.dims if role_of(ensemble, dim) in (*_HORIZONTAL, "z")]
    if varying_dims(ensemble):
        areas = Layout.of(xr.Dataset(coords=ensemble.coords), ndim=2).areas
        return areas.set_dims({d: ensemble.sizes[d] for d in dict.fromkeys([*space, *areas.dims])})
    areas = xr.Variable((), 1.0)
    for dim in space or [dim for dim in ensemble.dims if dim not in ("member", "start")]:
        role, widths = role_of(ensemble, dim), np.ones(ensemble.sizes[dim])
        if dim in ensemble.coords and role in _HORIZONTAL:
            widths = cell_widths(ensemble[dim], str(role))
        areas = areas * xr.Variable(dim, widths)
    return areas


def statistics_of(ensemble: xr.DataArray, truth: xr.DataArray, areas: xr.Variable) -> Statistics:
    """Means by `areas` over the points that have a truth, along the other dimensions but `member`.

    One field is read at a time, so that memory stays small.
    """
    others = {d: size for d, size in ensemble.sizes.items() if d not in ("member", *areas.dims)}
    shape, masked = tuple(others.values()), 0
    found = {key: np.full(shape, np.nan) for key in STATISTICS}
    for index in np.ndindex(*shape):
        where = dict(zip(others, index, strict=True))
        actual = truth.variable.isel(where, missing_dims="ignore").set_dims(areas.sizes).values
        known = np.isfinite(actual)
        if not known.any():
            continue
        members = ensemble.variable.isel(where).transpose("member", *areas.dims).values[:, known]
        # A cell that every member lacks is masked. One that only some lack has blown up.
        kept = ~np.isnan(members).all(0)
        if not (kept.any() and np.isfinite(members[:, kept]).all()):
            raise InputError(
                f"The ensemble's {ensemble.name!r} is NaN or infinite where the truth has values, "
                "so a member has blown up or a forecast is missing. Drop it, or mask the truth "
                "alike."
            )
        masked += int((~kept).sum())
        fields = _tensor(members[:, kept])[None, :, None], _tensor(actual[known][kept])[None, None]
        weights = _tensor(areas.values[known][kept])
        for key, value in statistics(*fields, weights / weights.sum()).items():
            found[key][index] = float(value)
    if masked:
        text = "All members lack %d values of %r that the truth has. Those are not scored."
        log.warning(text, masked, ensemble.name)
    return {key: torch.from_numpy(values) for key, values in found.items()}


def stacked(parts: Sequence[Statistics], dim: int) -> Statistics:
    return {key: torch.stack([part[key] for part in parts], dim) for key in parts[0]}


def metrics_over(found: Statistics, members: int, dim: int | None = None) -> dict[str, Tensor]:
    """The metrics of the forecasts along `dim`, or of them all."""
    return metrics({key: values.nanmean(dim) for key, values in found.items()}, members)


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(np.float64))
