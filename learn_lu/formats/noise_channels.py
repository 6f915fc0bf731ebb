"""The fields and levels that a noise.nc was trained on, and whether others match them."""

import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.layout import Layout
from learn_lu.reading.selection import listing
from learn_lu.reading.vertical import Vertical


def levels_of(noise: xr.Dataset) -> Vertical | None:
    """Inside are those on which it has values, in the order that its tail and network take."""
    if (own := Vertical.of(noise, ["a"])) is None:
        return None
    wet = noise["a"].notnull().any([dim for dim in noise["a"].dims if dim != own.dim]).values
    return replace(own, inward=own.inward[wet[own.inward]])


def surface_fields(noise: xr.Dataset) -> list[str]:
    """Those that had no levels when the noise was trained."""
    return list(json.loads(noise.attrs.get("surface_fields", "[]")))


def network_inputs(data: xr.Dataset) -> list[str]:
    """The fields that the network reads, in its order."""
    return list(json.loads(data.attrs.get("network_inputs", "[]")))


def on_levels(data: xr.Dataset, layout: Layout) -> xr.Dataset:
    """A noise of `a` and `e` alone, the same on each of the `layout`'s levels."""
    assert layout.vertical is not None
    if network_inputs(data) or {"tail_amplitude", "daily_cycle"} & set(data.variables):
        raise InputError(
            f"The noise was learnt on one level, but the fields have {layout.vertical.describe()}. "
            "Choose one with `level` (data.level), or train the noise on them all."
        )
    sizes = {layout.vertical.dim: layout.vertical.size}
    moving = (name for name in ("a", "e", "daily_drift") if name in data)
    spread = {name: data[name].variable.set_dims(sizes | dict(data[name].sizes)) for name in moving}
    return (
        data.drop_vars(list(sizes), errors="ignore")
        .assign(spread)
        .assign_coords(layout.vertical.coords)
    )


def require_same_layers(data: xr.Dataset, layout: Layout, inputs: Sequence[str]) -> None:
    """A tail and a network need every channel that they were trained with, in its place.

    `layout` has the noise's coordinates, and inside it the fields' levels.
    """
    if layout.vertical is None or not (inputs or "tail_amplitude" in data):
        return
    own = levels_of(data)
    assert own is not None
    if not np.array_equal(own.inward, inward := layout.vertical.inward):
        trained, given = (listing(own.axis.values[np.sort(x)]) for x in (own.inward, inward))
        raise InputError(
            f"The noise joins the levels {trained}, but the fields have them in another order, or "
            "without their values. Give the fields the noise's vertical coordinate."
            if trained == given
            else f"The noise joins the levels {trained}, but the fields have values on {given} "
            "alone. Give them all, or train the noise on these."
        )
    for name in inputs:
        if (flat := layout.dims_of(name) == layout.dims) != (name in surface_fields(data)):
            raise InputError(
                f"{name!r} has {'no ' * flat}levels, unlike when the noise was trained. Give it "
                "as it was then, or train the noise again."
            )


def require_uncut(data: xr.Dataset, parts: int, channels: int) -> None:
    """Selecting levels cuts `a` and `e`, but not the tables of a tail or a network."""
    needed = {"part": parts, "remainder_part": channels, "network_error_scale_axis0": channels}
    if any(data.sizes.get(dim, size) != size for dim, size in needed.items()):
        raise InputError(
            "The noise's tail or network was trained on other levels than its `a` and `e` now "
            "have. Give the whole noise, or train one on these levels with `level` (data.level)."
        )
