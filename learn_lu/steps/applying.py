"""Where a stored noise or a model meets fields: whose units and whose land count."""

import json
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.formats.daily_cycle import daily_cycle_of
from learn_lu.formats.noise_channels import network_inputs, surface_fields
from learn_lu.formats.noise_file import IN_FIELD_UNITS, layout_of, rate_units
from learn_lu.geometry.tensors import DENSITY
from learn_lu.models.base import Model
from learn_lu.reading.edges import Edges, Names
from learn_lu.reading.layout import Layout
from learn_lu.reading.own_axes import OwnAxes
from learn_lu.reading.sources import Source
from learn_lu.steps.array_model import ArrayModel
from learn_lu.units import Conversion, StateUnits, conversion, stated

log = logging.getLogger(__name__)
#: Each field's attributes, in the order of the channels.
Attributes = Mapping[str, Mapping[str, Any]]
# The parts of a noise that mean the same in any units of the fields, and their daily cycle.
_CONVERTIBLE = ("a", "e", "correlation_time", "daily_drift", "daily_cycle")
_CONVERTIBLE_GROUPS = ("tail_", "explained_", "validation_")


def model_in_units(
    model: Model, fields: Attributes, layout: Layout, time_units: str, source: Source
) -> Model:
    """`model` for these fields and axes from `source`, and for steps that count `time_units`."""
    if isinstance(model, ArrayModel):
        model = model.on(layout, fields, OwnAxes.of(source, list(fields), layout))
    time_units = "s" if time_units == "1" and layout.spherical else time_units
    length, time = (None if text == "1" else text for text in (layout.length_units, time_units))
    return model.in_units(StateUnits(_units_of(fields), length, time))


def with_field_units(noise: xr.Dataset, fields: Attributes) -> Any:
    """`noise` with a record of the units that it was trained in.

    A table with an entry for each field gets the attribute `units` if they all have the same.
    """
    noise = noise.assign_attrs(field_units=json.dumps(_units_of(fields)))
    units, *others = set(_units_of(fields).values())
    for name, array in noise.items() if units and not others else ():
        if array.attrs.get("long_name", "").endswith(IN_FIELD_UNITS):
            time = time_units_of(noise) if name == "remainder_tail_amplitude" else "1"
            array.attrs["units"] = rate_units(str(units), time, "-1/2")
    return noise


def time_units_of(noise: xr.Dataset) -> str:
    """Those of its interval, its rates and its correlation times."""
    return stated(noise["correlation_time"].attrs) or "1"


def field_conversions(noise: xr.Dataset, fields: Attributes) -> list[Conversion]:
    """From each field's units in training to its units now, if the noise can serve both."""
    trained, found = json.loads(noise.attrs.get("field_units", "{}")), []
    convertible = all(
        name in _CONVERTIBLE or str(name).startswith(_CONVERTIBLE_GROUPS) for name in noise
    )
    # A field that is never negative in kelvin may well be in degrees Celsius.
    bounded = json.loads(noise.attrs.get("non_negative", "[]"))
    for name, units in _units_of(fields).items():
        found.append(conversion(trained.get(name), units, f"{name!r} in training", "the fields"))
        if (found[-1].changes and not convertible) or (found[-1].offset and name in bounded):
            raise InputError(
                f"The noise was trained on {name!r} in {trained[name]!r}, and depends on its "
                f"values, but the fields have it in {units!r}. Convert it, or train again."
            )
    return found


def daily_cycle_for(noise: xr.Dataset, fields: Attributes, layout: Layout) -> Tensor | None:
    """The stored daily cycle in the fields' units. Refuses fields that the noise cannot serve."""
    scales = [change.scale for change in field_conversions(noise, fields)]
    cycle = daily_cycle_of(noise, list(fields), layout)
    scales = layout.layers(list(fields)).per_channel(scales)
    return None if cycle is None else cycle * layout.grid.broadcast(cycle.new_tensor(scales))


def layout_of_arrays(noise: xr.Dataset, model: Model, edges: Edges, surface: Names) -> Layout:
    """For a model's bare arrays: the noise's own grid and land, with vectors along its axes.

    `surface` names the fields that have no levels; by default, those that had none in training.
    """
    layout = layout_of(noise, edges)
    schema = model.schema(layout.grid)
    flat = [name for name in surface_fields(noise) if name in schema.names]
    flat = flat if surface is None else [surface] if isinstance(surface, str) else list(surface)
    if not set(flat) <= set(schema.names):
        raise InputError(f"`surface` is {flat}, but the fields are {schema.names}.")
    layout = layout.with_fields({name: name not in flat for name in schema.names})
    return replace(layout, along_grid=schema.fields)


def with_land_of_noise(layout: Layout, noise: xr.Dataset) -> Layout:
    """The noise knows nothing of its own land, so fields that have values there keep them."""
    own = layout_of(noise, ndim=len(layout.dims))
    own.require_same(layout, "the noise", "the fields")
    lacking = own.arrange(own.land.values)
    if own.vertical is not None:
        matched = own.on_grid_of(layout, "the noise", "the fields").vertical
        assert matched is not None
        lacking = lacking[matched.inward]
        flat = [name for name in surface_fields(noise) if layout.dims_of(name) == layout.dims]
        if flat and own.vertical.inward[own.vertical.surface] not in matched.inward:
            text = "The fields lack the noise's level nearest the surface, so another moves %s."
            log.warning(text, ", ".join(flat))
    land = lacking & layout.sea()
    if not land.any():
        return layout
    if np.array_equal(land, layout.sea()):
        raise InputError("The noise has values only where the fields have none. Fit it again.")
    log.warning("%d cells have values but are land to the noise, and are left alone.", land.sum())
    return layout.with_mask(layout.sea() & ~land)


def _units_of(fields: Attributes) -> dict[str, str | None]:
    return {name: stated(attrs) for name, attrs in fields.items()}


def stored_types(noise: xr.Dataset) -> dict[str, str] | None:
    """The types of the fields that the noise was trained on, if it was."""
    return json.loads(noise.attrs.get("tensors", "null"))


def lost_invariants(noise: xr.Dataset, model: Model) -> list[str]:
    """The fields that the noise's remainder conserved in training, and would not with `model`."""
    if "hybrid" not in noise.attrs or type(model).move is not Model.move:
        return []
    layout, names = layout_of(noise), network_inputs(noise)
    layout = layout.with_fields({name: name not in surface_fields(noise) for name in names})
    fields = model.schema(layout.grid).fields
    densities = {name for field in fields if field.kind == DENSITY for name in field.names}
    fluxes = json.loads(noise.attrs["hybrid"])["network"]["fluxes"]
    conserved = (
        name for (name, _), flux in zip(layout.channels(names), fluxes, strict=False) if flux
    )
    return [name for name in dict.fromkeys(conserved) if name not in densities]
