"""Bring fields and axes to the units of those that they meet."""

import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.axes import find_dim, find_positions
from learn_lu.reading.vectors import stated_frame
from learn_lu.units import Conversion, conversion, stated


def in_units(
    array: xr.DataArray, wanted: str | None, mine: str, theirs: str, *, difference: bool = False
) -> xr.DataArray:
    """`array` in the units `wanted`, lazily. Without units on either side, values stay as they are.

    `mine` and `theirs` name the two sides, for the refusal. A `difference` of 1 K is one of 1 °C.
    """
    change = conversion(stated(array.attrs), wanted, mine, theirs)
    change = Conversion(change.scale) if difference else change
    if change.changes:
        values = array.variable.to_base_variable() * change.scale + change.offset
        array = xr.DataArray(values, array.coords, name=array.name).assign_attrs(array.attrs)
    return array if wanted is None else array.assign_attrs(units=wanted)


def in_units_of(
    data: xr.Dataset, other: xr.Dataset, mine: str, theirs: str, *, difference: bool = False
) -> xr.Dataset:
    """`data` with its fields, and the axes of a plane, in the units that they have in `other`."""
    fields = {}
    for name in data.data_vars.keys() & other.data_vars.keys():
        frames = {stated_frame(name, one[name].attrs) for one in (data, other)}
        if frames == {"grid", "east_north"} and find_positions(data):
            raise InputError(
                f"Of {mine} and {theirs}, one has {name!r} along the grid and the other towards "
                "east or north. Rotate one to match the other."
            )
        units, label = stated(other[name].attrs), f"{name!r} in {mine}"
        fields[name] = in_units(data[name], units, label, theirs, difference=difference).variable
    axes = {}
    for role in ("x", "y"):
        own, wanted = find_dim(data, role), find_dim(other, role)
        labelled = own in data.coords and wanted in other.coords
        if labelled and "1" not in (stated(data[own].attrs), stated(other[wanted].attrs)):
            units = stated(other[wanted].attrs)
            axes[own] = in_units(data[own], units, f"{own!r} in {mine}", theirs).variable
    return data.assign(fields).assign_coords(axes)
