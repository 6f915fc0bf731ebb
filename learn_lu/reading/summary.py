"""What was understood of a user's files, in plain text, and a command to start from."""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.geometry.curvilinear import Curvilinear
from learn_lu.reading.axes import find_positions
from learn_lu.reading.backends import Part
from learn_lu.reading.commands import Value, command_line
from learn_lu.reading.coverage import Coverage
from learn_lu.reading.layout import Layout
from learn_lu.reading.opening import assemble, chosen_names, gather, open_centred
from learn_lu.reading.regions import is_full_circle
from learn_lu.reading.selection import Choice, Level, as_typed, listing, options
from learn_lu.reading.sources import Source
from learn_lu.reading.spacing import is_even
from learn_lu.reading.steps import follows
from learn_lu.reading.times import MONTH, calendar_of, format_span, format_time, usual_interval
from learn_lu.reading.vectors import stated_frame
from learn_lu.reading.vertical import Vertical, with_thickness
from learn_lu.units import stated

# Looking at years of data should take seconds, so larger archives are sampled.
_SCAN_BYTES = 256 * 2**20
_SCAN_WINDOWS = 4
_CHOICES: tuple[Choice, ...] = ("level", "member")

Row = tuple[str, str]
#: (fields, usable steps) → what else a run must be told. It raises if no run is possible.
Planner = Callable[[xr.Dataset, np.ndarray], dict[str, Value]]


def describe(
    source: Source,
    *,
    variables: str | Iterable[str] | None = None,
    level: Level = None,
    member: int | str | None = None,
    plan: Planner | None = None,
) -> str:
    """The variables, grid and times of `source`, and a command to start from or why none runs.

    Where a member must be chosen and is not, the first is described. Variables that
    cannot be read together with the first are listed with the reason, unless they were asked for.
    """
    parts = open_centred(source, variables)
    arrays = [gather(parts, name) for name in chosen_names(parts, variables)]
    given = {"level": level, "member": member}
    skipped: list[Row] = []
    if variables is None:
        arrays, skipped = _compatible(arrays, given)
    choices = _choices(arrays, given)
    data = with_thickness(assemble(arrays, **choices), (part.data for part in parts))
    steps = _steps_to_scan(data)
    scans = {str(n): Coverage.of(a.isel(time=steps), a.dims[1:]) for n, a in data.data_vars.items()}

    rows = [_variable_row(data[name], scan) for name, scan in scans.items()]
    rows += [*skipped, *_unused_rows(parts, arrays, skipped, variables)]
    rows += [
        *_grid_rows(data),
        *_time_rows(data["time"]),
        *_missing_rows(scans, data["time"][steps]),
    ]
    if steps.size < data.sizes["time"]:
        rows.append(("Sampled", f"values were read at {steps.size} of {data.sizes['time']} times"))
    rows += [row for key in _CHOICES for row in _choice_rows(arrays, key, choices[key])]

    rows += _vertical_rows(data)

    names = list(scans)
    if variables is None:
        names = [name for name, scan in scans.items() if scan.low < scan.high] or names
        names = _sharing_cells(names, scans)
    settings: dict[str, Value] = {
        "experiment": "reanalysis",
        "data.path": _path(source),
        "data.variables": names,
    }
    # A level that none of the suggested variables has would be refused.
    suggested = [array for array in arrays if array.name in names]
    for key, value in _choices(suggested, given).items():
        if value is not None and _axes(suggested, key):
            settings[f"data.{key}"] = value.item() if isinstance(value, np.generic) else value
    usable = np.ones(data.sizes["time"], bool)
    usable[steps] = np.all([scans[name].usable for name in names], 0)
    try:
        layout = Layout.of(data, ndim=2).with_levels(data, names)
        for name in names:
            layout = layout.with_more_land(scans[name].land)
        settings |= plan(data[names], usable) if plan else {}
    except InputError as error:
        return _table([*rows, ("Cannot run", str(error))])
    return f"{_table(rows)}\n\nStart from:\n{command_line(settings)}"


def _sharing_cells(names: Sequence[str], scans: dict[str, Coverage]) -> list[str]:
    """Without those that have no cell in common with the ones before, as soil has none with sea."""
    kept: list[str] = []
    for name in names:
        if not reduce(np.logical_or, (scans[other].land for other in (*kept, name))).all():
            kept.append(name)
    return kept or list(names)


def _axes(arrays: Sequence[xr.DataArray], key: Any) -> list[xr.DataArray]:
    """The different axes of levels, or of members."""
    found = (options(array, key) for array in arrays)
    unique = {(axis.name, str(axis.values.tolist())): axis for axis in found if axis is not None}
    return list(unique.values())


def _choices(arrays: Sequence[xr.DataArray], given: dict[str, Any]) -> dict[str, Any]:
    """The user's levels and member, or the first member where one is needed."""
    several = [axis for axis in _axes(arrays, "member") if axis.size > 1]
    if given["member"] is not None or not several:
        return given
    first = several[0].values[0]
    text: Any = as_typed(first)
    if several[0].dtype.kind in "fiu":
        text = int(text) if float(first).is_integer() else float(text)
    return given | {"member": text}


def _compatible(
    arrays: Sequence[xr.DataArray], given: dict[str, Any]
) -> tuple[list[xr.DataArray], list[Row]]:
    """The variables that open together, and why each of the others does not."""

    def problem(group: Sequence[xr.DataArray]) -> str | None:
        wanted = {key: value if _axes(group, key) else None for key, value in given.items()}
        try:
            assemble(group, **_choices(group, wanted))
        except InputError as error:
            return str(error)
        return None

    if problem(arrays) is None:
        return list(arrays), []
    kept: list[xr.DataArray] = []
    skipped = []
    for array in arrays:
        reason = problem([*kept, array])
        if reason is None:
            kept.append(array)
        else:
            skipped.append(("Left out", f"{array.name}: {reason}"))
    # A level or member that fits nothing is the user's mistake, and its message should be raised.
    mistaken = any(value is not None and not _axes(kept, key) for key, value in given.items())
    return (list(arrays), []) if mistaken or not kept else (kept, skipped)


def _steps_to_scan(data: xr.Dataset) -> np.ndarray:
    count = data.sizes["time"]
    affordable = max(1, _SCAN_BYTES * count // data.nbytes)
    if affordable >= count:
        return np.arange(count)
    # Runs of steps, since a chunk is read whole however little of it is wanted.
    windows = min(_SCAN_WINDOWS, affordable)
    width = affordable // windows
    starts = np.linspace(0, count - width, windows).astype(int)
    return np.unique(starts[:, None] + np.arange(width))


def _variable_row(array: xr.DataArray, scan: Coverage) -> Row:
    if scan.low > scan.high:
        values = "no values"
    elif scan.low == scan.high:
        values = f"constant at {scan.low:g}"
    else:
        values = f"{scan.low:g} to {scan.high:g}"
    title = f" ({array.attrs['long_name']})" if array.attrs.get("long_name") else ""
    return "Variables", f"{array.name}{title}: {values} [{array.attrs.get('units', 'no units')}]"


def _unused_rows(
    parts: Sequence[Part], arrays: Sequence[xr.DataArray], skipped: Sequence[Row], variables: Any
) -> list[Row]:
    used = {array.name for array in arrays}
    names = dict.fromkeys(name for part in parts for name in part.data.data_vars)
    rest = [
        name
        for name in names
        if name not in used and not any(text.startswith(f"{name}: ") for _, text in skipped)
    ]
    return [("Not fields" if variables is None else "Not chosen", listing(rest))] if rest else []


def _curvilinear_rows(data: xr.Dataset) -> list[Row]:
    rows = [("Grid", f"{data.sizes['y']} × {data.sizes['x']}, curvilinear")]
    try:
        layout = Layout.of(data, ndim=2).with_land_of(data.isel(time=[0]))
    except InputError:
        return rows
    grid = layout.grid
    assert isinstance(grid, Curvilinear)
    sea = layout.restore(grid.wet) > 0
    for name in ("lat", "lon"):
        rows.append(
            ("Grid", f"{name} {data[name].values[sea].min():g} to {data[name].values[sea].max():g}")
        )
    widths = grid.metric.widths[:, grid.mask] / 1000
    rows.append(("Grid", f"cells {widths.min():.3g} to {widths.max():.3g} km wide"))
    if grid.periodic[0]:
        repeated = layout.shape[1] - grid.shape[1]
        fold = ", with a northern fold" * (grid.north_fold is not None)
        rows.append(
            ("Grid", f"periodic in x{f', {repeated} columns repeated' * bool(repeated)}{fold}")
        )
    for frame, words in (("grid", "along the grid"), ("east_north", "east and north")):
        if names := [n for n, a in data.data_vars.items() if stated_frame(n, a.attrs) == frame]:
            rows.append(("Vectors", f"{words}: {listing(names)}"))
    return rows


def _grid_rows(data: xr.Dataset) -> list[Row]:
    if find_positions(data):
        return _curvilinear_rows(data)
    y, x = ("lat", "lon") if "lat" in data.dims else ("y", "x")
    kind = "plane"
    if y == "lat":
        lat = data["lat"].values
        # Gaussian and cell-centred grids stop short of the poles, by less than one row.
        reach = 90 - 1.01 * np.abs(np.diff(lat)).max(initial=0)
        if not is_full_circle(data["lon"].values):
            kind = "latitude-longitude, regional"
        elif lat.min() <= -reach and lat.max() >= reach:
            kind = "latitude-longitude, global"
        else:
            kind = "latitude-longitude, a band that is periodic in longitude"
    rows = [("Grid", f"{data.sizes[y]} × {data.sizes[x]}, {kind}")]
    for dim in (y, x):
        points = data[dim].values.astype(float)
        text = f"{dim} {points[0]:g} to {points[-1]:g}"
        if dim not in data.coords:
            text = f"{dim} has no coordinate values"
        elif points.size > 1:
            steps = np.abs(np.diff(points))
            uneven = f", uneven steps of {steps.min():.4g} to {steps.max():.4g}"
            text += f" by {steps.mean():.4g}" if is_even(points) else uneven
        rows.append(("Grid", f"{text} {data[dim].attrs.get('units', '')}".rstrip()))
    return rows


def _time_rows(time: xr.DataArray) -> list[Row]:
    calendar = calendar_of(time)
    rows = [
        ("Times", f"{time.size}, from {format_span(time)}"),
        ("Calendar", calendar or "none: the times are plain numbers"),
    ]
    if time.size < 2:
        return [*rows, ("Interval", "none: learning needs many more times than one")]
    interval = usual_interval(time)
    text = _duration(interval) if calendar else f"{interval:g} {time.attrs.get('units', '')}"
    odd = np.flatnonzero(~follows(time, interval)[1:])
    gaps = "none"
    if odd.size:
        after = listing(map(format_time, time.values[odd]), limit=5)
        gaps = f"{odd.size} of {time.size - 1} steps differ from the interval, after {after}"
    return [*rows, ("Interval", text.strip()), ("Gaps", gaps)]


def _duration(seconds: float) -> str:
    for unit, length in (
        ("year", 12 * MONTH),
        ("month", MONTH),
        ("d", 86400),
        ("h", 3600),
        ("min", 60),
    ):
        if seconds % length == 0:
            return f"{seconds / length:g} {unit}"
    return f"{seconds:g} s"


def _missing_rows(scans: dict[str, Coverage], time: xr.DataArray) -> list[Row]:
    shares: dict[str, list[str]] = {}
    steps = []
    for name, scan in scans.items():
        land = scan.land.mean()
        percent = f"{land:.0%}" if 0.01 <= land <= 0.99 else f"{100 * land:.3g}%"
        stored = "" if scan.constant is None else f", stored as {scan.constant:g}"
        shares.setdefault(f"{percent} of points{stored}" if land else "none", []).append(name)
        if len(empty := time.values[~scan.usable]):
            times = listing(map(format_time, empty), limit=5)
            steps.append(f"{name} is empty at {empty.size} of the times: {times}")
        if patchy := np.count_nonzero(scan.gaps[scan.usable]):
            steps.append(f"{name} lacks points other than land at {patchy} of the times")
    rows = [
        ("Land", share if len(shares) == 1 else f"{share} in {listing(names)}")
        for share, names in shares.items()
    ]
    return rows + [("Missing", text) for text in steps or ["none"]]


def _choice_rows(arrays: Sequence[xr.DataArray], key: Choice, chosen: Any) -> list[Row]:
    rows = []
    for axis in _axes(arrays, key):
        units = axis.attrs.get("units", "1")
        text = f"{axis.name}: {listing(np.atleast_1d(axis.values))}"
        text += "" if units == "1" else f" {units}"
        if axis.size > 1:
            described = "all" if chosen is None else listing(np.atleast_1d(chosen))
            text += f". Described: {described}; choose with data.{key}"
        rows.append((f"{key.title()}s", text))
    return rows


def _vertical_rows(data: xr.Dataset) -> list[Row]:
    if (vertical := Vertical.of(data, data.data_vars)) is None:
        return []
    surface = as_typed(vertical.axis.values[vertical.inward[vertical.surface]])
    flat = [name for name, array in data.data_vars.items() if vertical.dim not in array.dims]
    moving = f", which moves {listing(flat)} too" if flat else ""
    thickness = "not given, so the levels count alike"
    if (given := vertical.thickness) is not None:
        thickness = f"{listing(given.values, 8)} {stated(given.attrs) or ''}".rstrip()
    return [("Surface", f"{vertical.dim} {surface}{moving}"), ("Thickness", thickness)]


def _path(source: Source) -> str | list[str]:
    """The source as the command takes it. Data in memory must be saved to a file first."""
    items = source if isinstance(source, Sequence) and not isinstance(source, str) else [source]
    paths = [os.fspath(item) if isinstance(item, str | os.PathLike) else "FILE" for item in items]
    return paths[0] if len(paths) == 1 else paths


def _table(rows: Sequence[Row]) -> str:
    lines, previous = [], ""
    for heading, text in rows:
        # Names and attributes come from the file, and must not steer the terminal.
        shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
        lines.append(f"{'' if heading == previous else heading:<12}{shown}")
        previous = heading
    return "\n".join(lines)
