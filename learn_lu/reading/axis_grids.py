"""The grid of a plane or a sphere whose axes each have their own coordinate."""

import math
from collections.abc import Sequence
from typing import Any

import xarray as xr

from learn_lu.errors import InputError
from learn_lu.geometry.axis import Axis
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.sphere import Sphere
from learn_lu.reading.model_grids import require_circle, uneven_grid
from learn_lu.reading.spacing import Ordering, order_axis, order_longitudes
from learn_lu.units import conversion, stated


def orderings_of(data: xr.Dataset, dims: Sequence[str], spherical: bool) -> list[Ordering]:
    """x first, and all in its units."""
    if spherical:
        return [order_longitudes(data[dims[0]]), order_axis(data[dims[1]])]
    orderings = [order_axis(data[dim]) for dim in dims]
    units = [stated(data[dim].attrs) for dim in dims]
    for p in range(1, len(dims)):
        change = conversion(units[p], units[0], f"the axis {dims[p]!r}", repr(dims[0]))
        orderings[p] = orderings[p].scaled(change.scale)
    return orderings


def grid_along_axes(
    data: xr.Dataset,
    dims: Sequence[str],
    orderings: Sequence[Ordering],
    kinds: Sequence[str | None],
    spherical: bool,
) -> Grid:
    if uneven := [dim for dim, o in zip(dims, orderings, strict=True) if o.uneven is not None]:
        if len(dims) != 2:
            raise InputError(
                f"{uneven[0]!r} is unevenly spaced, which only a grid of two dimensions may be. "
                "Interpolate the data to an even grid first."
            )
        return uneven_grid(data, dims, orderings, kinds, spherical)
    if spherical:
        return _sphere(orderings[0], orderings[1], kinds)
    ends: list[Any] = [(kind or "wall",) * 2 for kind in kinds]
    return Grid([Axis(o.size, o.step, e, o.start) for o, e in zip(orderings, ends, strict=True)])


def _sphere(lon: Ordering, lat: Ordering, kinds: Sequence[str | None]) -> Sphere:
    full = abs(lon.size * lon.step - 360) < 0.1 * lon.step + 2 * lon.miss
    last = lat.start + (lat.size - 1) * lat.step
    if min(lat.start + 90, 90 - last) < -0.01 * lat.step:
        raise InputError(
            f"Latitudes run from {lat.start:g} to {last:g}. Give them in degrees north."
        )
    require_circle(kinds, full)
    across: Any = kinds[0] or ("periodic" if full else "open")
    edge = "wall" if kinds[1] == "wall" else "open"
    ends: Any = tuple(
        "pole" if across == "periodic" and gap < 0.9 * lat.step else edge
        for gap in (lat.start + 90, 90 - last)
    )
    east = 2 * math.pi / lon.size if full else math.radians(lon.step)
    return Sphere(
        Axis(lon.size, east, (across, across), math.radians(lon.start)),
        Axis(lat.size, math.radians(lat.step), ends, math.radians(lat.start)),
    )
