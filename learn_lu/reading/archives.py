"""Archived forecasts: fields over initial time and lead, as in WeatherBench 2."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.axes import role_of
from learn_lu.reading.backends import Part
from learn_lu.reading.dates import as_dates
from learn_lu.reading.merging import Piece, join_pieces, sort_unique
from learn_lu.reading.opening import (
    assemble,
    chosen_names,
    extract,
    obstacle_to_reading,
    open_centred,
)
from learn_lu.reading.selection import Level, listing
from learn_lu.reading.sources import Source
from learn_lu.reading.times import MONTH, MONTH_SLACK, calendar_of, elapsed
from learn_lu.reading.valid_time import timing_names, timing_of

# In intervals: above float32 rounding of long leads, and below a minute in a day.
_TOLERANCE = 2e-4
_LAYOUT = (
    "Archived forecasts need the initial time as `time` and the lead as `prediction_timedelta`, "
    "`step` or `lead_time`."
)


def open_forecasts(
    source: Source,
    variables: str | Iterable[str] | None,
    *,
    interval: float,
    level: Level = None,
    member: int | str | None = None,
    region: Mapping[str, Sequence[float]] | None = None,
    coarsen: int = 1,
    infer_missing: bool = True,
) -> xr.Dataset:
    """Open forecasts lazily, over (time, lead, lat, lon) or (time, lead, y, x).

    `time` is the initial time, and a field is valid at `time + lead * interval`. Only leads that
    are positive whole multiples of `interval` are kept; they need not be consecutive, but 1 is
    among them. A lead that only some starts or variables have is NaN in the others.

    Args:
        interval: The step of the analyses: seconds, or the time axis's own unit if it holds
            plain numbers.

    The other arguments and the grid are those of `open_data`.
    """
    if isinstance(interval, bool) or not isinstance(interval, Real) or not 0 < interval < math.inf:
        raise InputError(f"`interval` must be a positive number of seconds, not {interval!r}.")
    parts = open_centred(source, variables)
    arrays = [_gather(parts, name, float(interval)) for name in chosen_names(parts, variables)]
    choices = {"level": level, "member": member, "region": region, "coarsen": coarsen}
    data = assemble(arrays, **choices, infer_missing=infer_missing)
    return data.assign_attrs(interval=float(interval))


def _gather(parts: Sequence[Part], name: str, interval: float) -> xr.DataArray:
    """One variable from all files, with `lead` counting intervals."""
    pieces, offered, dated = [], set(), False
    for part in parts:
        if name not in part.data.data_vars:
            continue
        array = _on_start_and_lead(extract(part, name), part)
        offered.update(array["lead"].values.tolist())
        dated = calendar_of(array["time"]) is not None
        counts = array["lead"].values / interval
        whole = np.round(counts)
        tolerance = MONTH_SLACK / interval if dated and interval % MONTH == 0 else _TOLERANCE
        kept = np.flatnonzero((whole >= 1) & (np.abs(counts - whole) <= tolerance))
        if kept.size:
            array = array.isel(lead=kept).assign_coords(lead=whole[kept].astype(np.int64))
            for dim in ("time", "lead"):
                array = sort_unique(Piece(part.label, array), dim)
            pieces.append(Piece(part.label, array))
    if not any(1 in piece.array["lead"].values for piece in pieces):
        scale, unit = (3600, " h") if dated else (1, "")
        raise InputError(
            f"The forecasts of {name!r} lack lead 1, which is one interval of "
            f"{interval / scale:g}{unit}. Their leads are: "
            f"{listing(lead / scale for lead in sorted(offered))}{unit}. Give forecasts with that "
            "lead, or analyses whose interval is one of these."
        )
    return join_pieces(pieces)


def _on_start_and_lead(array: xr.DataArray, part: Part) -> xr.DataArray:
    """`array` with the dimensions `time` and `lead`, the latter in the units of `elapsed`."""
    where = f"{array.name!r} in {part.label}"
    # Our own ensembles count their leads in intervals.
    timing = timing_of(array, part.data.attrs.get("interval"), where)
    start, lead = timing.start, timing.lead
    if start is None and lead is None and timing.valid is not None:
        raise InputError(f"{where} has no lead axis among {array.dims}. {_LAYOUT}")
    if start is None or start.ndim > 1:
        raise InputError(f"{where} has no initial time among {list(array.coords)}. {_LAYOUT}")
    start = xr.DataArray(as_dates(start.variable, start.name, where))
    if lead is None or lead.ndim > 1:
        raise InputError(f"{where} has no lead axis among {array.dims}. {_LAYOUT}")
    if start.ndim and start.dims == lead.dims:
        raise InputError(f"{where} has a single lead for each initial time. {_LAYOUT}")
    if not start.size or start.isnull().any():
        raise InputError(f"{where} has missing initial times. Cut those forecasts from it.")
    elapsed(start)  # Refuses text before anything tries to sort it.
    spent = [
        name
        for name, coord in array.coords.items()
        if name in timing_names(array) or set(coord.dims) & {*start.dims, *lead.dims}
    ]
    array = array.drop_vars(spent)
    for new, axis in (("lead", lead), ("time", start)):
        # By way of a spare name, since the leads may lie along a dimension called `time`.
        array = (
            array.rename({axis.dims[0]: f"_{new}"}) if axis.ndim else array.expand_dims(f"_{new}")
        )
    array = array.rename(_time="time", _lead="lead")
    array = array.assign_coords(time=("time", np.atleast_1d(start.values), _units(start)))
    obstacle = obstacle_to_reading(array.isel(lead=slice(1)))
    if obstacle:
        raise InputError(f"{where} {obstacle}")
    array = array.squeeze([dim for dim in array.dims if role_of(array, dim) is None], drop=True)
    return array.assign_coords(lead=np.atleast_1d(lead.values)).transpose("time", "lead", ...)


def _units(time: xr.DataArray) -> dict[str, str]:
    return {key: value for key, value in time.attrs.items() if key == "units"}
