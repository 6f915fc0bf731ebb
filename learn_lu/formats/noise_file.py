"""noise.nc: the noise as plain arrays with CF units, and back."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.formats.noise_channels import (
    network_inputs,
    on_levels,
    require_same_layers,
    require_uncut,
)
from learn_lu.formats.stores import check_format, open_ours, stamp, write_netcdf
from learn_lu.noise.filters import FILTERS
from learn_lu.noise.hybrid import Hybrid, network_of
from learn_lu.noise.networks.base import Architecture
from learn_lu.noise.networks.flow import Network
from learn_lu.noise.noise import Noise
from learn_lu.noise.tail import Tail, bands
from learn_lu.reading.axes import role_of
from learn_lu.reading.edges import COMPONENTS, Edges
from learn_lu.reading.layout import Layout

Module = TypeVar("Module", bound=torch.nn.Module)
#: Ends the `long_name` of a variable with an entry for each channel, in that field's units.
IN_FIELD_UNITS = "in each field's units"
_HYBRID_PARTS = (
    *("moves", "corrects", "squarings"),
    *("latent_amplitude", "latent_correlation_time", "without_last_error", "without_change"),
)


class NoiseDataset(xr.Dataset):
    """An `xarray.Dataset` of `a`, `e` and `correlation_time` that can save itself."""

    __slots__ = ()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file. If that fails, an older file at `path` is left as it was."""
        if Path(path).is_dir():
            raise InputError(f"{path} is a folder. Give a file name such as noise.nc.")
        write_netcdf(self, Path(path))


def as_noise(source: Any) -> NoiseDataset:
    """A checked NoiseDataset, from a Dataset or from the path of a file."""
    if not isinstance(source, xr.Dataset | str | os.PathLike):
        raise InputError(
            "`noise` must come from fit_noise, make_noise or load_noise, or be a file's path; "
            f"got {type(source).__name__}."
        )
    data = source if isinstance(source, xr.Dataset) else open_ours(Path(source))
    label = "The noise" if data is source else str(source)
    check_format(data.attrs, label)
    needs = {"a": {"component"}, "e": {"mode", "component"}, "correlation_time": {"mode"}}
    for name, dims in needs.items():
        if name not in data.data_vars or not dims <= set(data[name].dims):
            raise InputError(
                f"{label} has no variable {name!r} over {sorted(dims)}, so it is not a noise "
                "file. Make one with fit_noise or make_noise."
            )
    interval = data.attrs.get("interval")
    if not isinstance(interval, int | float | np.number) or not 0 < interval < np.inf:
        raise InputError(f"{label} needs a positive attribute `interval`, but has {interval!r}.")
    return NoiseDataset(data.data_vars, data.coords, data.attrs)


def as_transport_noise(source: Any) -> NoiseDataset:
    """`as_noise`, for one that is to move fields. Its components then run x first."""
    data = as_noise(source)
    labels = list(map(str, data["component"].values))
    axes = list(COMPONENTS[: len(labels)])
    if sorted(labels) == axes:
        data = data if labels == axes else data.isel(component=np.argsort(labels))
    elif labels == ["pattern"] or set(labels) <= _trained_fields(data):
        raise InputError(
            f"{'The noise' if isinstance(source, xr.Dataset) else source} is a baseline's: its "
            f"components are {labels}, and no displacement. Give the run's own noise.nc. To run a "
            "baseline, name it in `baselines` (ensemble.baselines)."
        )
    if data["a"].ndim > 1 + len(labels):
        single = (dim for dim, size in data["a"].sizes.items() if size == 1)
        data = data.squeeze([dim for dim in single if role_of(data, dim) == "z"])
    return data


def encode(
    noise: Noise,
    layout: Layout,
    time_units: str,
    *,
    components: Sequence[str] | None = None,
    inputs: Sequence[str] = (),
) -> NoiseDataset:
    """`inputs` are the fields that the network reads. `components` name those of no vector."""
    length = layout.length_units if noise.is_displacement else "1"
    rate, root = rate_units(length, time_units), rate_units(length, time_units, "-1/2")

    own = layout.displacement_names if noise.is_displacement else components or inputs
    if not noise.is_displacement and list(own) != list(inputs):
        # One pattern serves every field and level.
        layout = layout.horizontal()

    def field(dims: tuple[str, ...], values: Tensor, name: str, units: str) -> xr.Variable:
        names = inputs if dims == ("remainder_envelope",) else own
        restored = layout.restore(
            values, names, turn=noise.is_displacement and dims[-1] == "component"
        )
        return xr.Variable((*dims, *layout.sizes), restored, _named(name, units))

    def table(dims: tuple[str, ...], values: Tensor, name: str, units: str | None) -> xr.Variable:
        return xr.Variable(dims, values.detach().cpu().numpy(), _named(name, units))

    arrays = {
        "a": field(("component",), noise.a, "drift", rate),
        "e": field(("mode", "component"), noise.e, "noise mode", root),
        "correlation_time": table(
            ("mode",), noise.correlation_time, "correlation time", time_units
        ),
    }
    attrs = {"Conventions": "CF-1.11", "interval": float(noise.interval), **stamp(), **layout.attrs}
    attrs |= {"preset": noise.preset or "none", "incompressible": int(noise.incompressible)}
    attrs["swept"] = int(noise.swept)
    if noise.daily_drift is not None:
        arrays["daily_drift"] = field(("slot", "component"), noise.daily_drift, "daily drift", rate)
    hybrid = noise.hybrid
    for prefix, tail in (("", noise.tail), ("remainder_", hybrid.tail if hybrid else None)):
        if tail is None:
            continue
        dims, key = (f"{prefix}part", "band"), f"{prefix}tail_"
        size = None if prefix else root
        arrays[f"{key}amplitude"] = table(dims, tail.amplitude, "size of one wave", size)
        times = table(dims, tail.correlation_time, "its memory", time_units)
        envelope = field((f"{prefix}envelope",), tail.envelope, "local size of the tail", "1")
        arrays |= {f"{key}correlation_time": times, f"{key}envelope": envelope}
        if (kept := tail.vertical_correlation) is not None:
            meaning = "its correlation with the level before"
            arrays[f"{key}vertical_correlation"] = table(dims, kept, meaning, "1")
    if (network := hybrid.network if hybrid else noise.network) is not None:
        for key, weights in network.state_dict().items():
            name = _stored_name(key)
            sides = tuple(f"{name}_axis{axis}" for axis in range(weights.ndim))
            arrays[name] = table(sides, weights, "network parameter", "1")
        attrs["network_inputs"] = json.dumps(list(inputs))
    if hybrid is not None:
        for each in hybrid.filters:
            for key, values in each.tensors().items():
                name, axes, meaning, units = each.TABLES[key]
                arrays[name] = table(axes, values, meaning, units)
        if (weight := hybrid.last_map_weight) is not None:
            arrays["last_map_weight"] = table(
                (), weight, "weight of the last map in the drift", "1"
            )
        parts = {key: getattr(hybrid, key) for key in (*_HYBRID_PARTS, "intermittent")}
        parts["variables"] = [n for n in arrays if not n.startswith(("network_", "daily_"))]
        attrs["hybrid"] = json.dumps(parts | {"network": asdict(hybrid.network.shape)})
    if noise.non_negative:
        attrs["non_negative"] = json.dumps([inputs[channel] for channel in noise.non_negative])
    if layout.vertical is not None and inputs:
        attrs["surface_fields"] = json.dumps(
            [n for n in inputs if layout.dims_of(n) == layout.dims]
        )
    coords = {**layout.coords, "component": list(components or layout.components)}
    return NoiseDataset(arrays, coords | {"mode": np.arange(len(noise.e))}, attrs)


def decode(
    data: xr.Dataset, layout: Layout, fields: Sequence[str], *, vector: bool = True
) -> Noise:
    """The noise in float64, for a state with these `fields` on its own grid, in any order."""
    inputs = network_inputs(data)
    if not set(inputs) <= set(fields):
        raise InputError(
            f"The noise depends on the fields {inputs}, but was given {list(fields)}. Name them "
            "all in `tensors`, or use noise that does not depend on the flow (noise=tail)."
        )
    own = Layout.of(data[["a"]], ndim=len(layout.dims)).with_levels(data, ["a"])
    grid, stated = layout.grid, own.attrs["boundaries"]
    if own.vertical is None and layout.vertical is not None:
        # Such a noise acts alike on every level.
        data, layout = (on_levels(data, layout), layout) if vector else (data, layout.horizontal())
        own = own.with_levels(data, ["a"])
    own = own.on_grid_of(layout, "the noise", "the fields")
    parts = layout.displacement_names if vector else list(map(str, data["component"].values))
    require_same_layers(data, own, inputs)
    require_uncut(data, len(layout.channels(parts)), len(layout.channels(inputs)))

    def field(name: str, *dims: str) -> Tensor:
        names = inputs if dims == ("remainder_envelope",) else parts
        values = own.as_channels(data[name].transpose(*dims, *own.sizes).values, names)
        sea = layout.sea(names)
        if lost := int((~np.isfinite(values) & sea).reshape(-1, *grid.shape).any(0).sum()):
            raise InputError(
                f"The noise's {name!r} is NaN or infinite in {lost:,} cells where the fields have "
                "values, so their land masks differ. Mask the fields there, or fit the noise again."
            )
        moves = vector and dims[-1] == "component"
        found = grid.table(np.where(sea, values, 0))
        return layout.along_axes(found, layout.displacement_names if moves else ())

    def table(name: str, least: float = -np.inf) -> Tensor:
        values = data[name].values
        if not (np.isfinite(values) & (values >= least)).all():
            raise InputError(
                f"The noise's {name!r} holds NaN or values out of range. Fit it again."
            )
        return grid.table(values)

    def read_tail(prefix: str) -> Tail | None:
        key = f"{prefix}tail_"
        if f"{key}amplitude" not in data:
            return None
        times = table(f"{key}correlation_time", 0)
        if times.shape[1] != int(bands(grid).max()) + 1:
            raise InputError(
                f"The noise's tail was fitted with the boundaries {stated!r}, "
                f"and does not suit {layout.attrs['boundaries']!r}. Use the same ones."
            )
        envelope, kept = field(f"{key}envelope", f"{prefix}envelope"), f"{key}vertical_correlation"
        vertical = table(kept, -1).clamp(max=1) if kept in data else None
        return Tail(table(f"{key}amplitude"), times, envelope, vertical)

    def loaded(network: Module) -> Module:
        network.double().load_state_dict({k: table(_stored_name(k)) for k in network.state_dict()})
        return network.requires_grad_(False)

    def read_hybrid(settings: dict[str, Any], climate: Tensor | None) -> Hybrid:
        for name in _needed_variables(settings, data, vector):
            if name not in data:
                raise KeyError(name)
        filters = []
        for kind in FILTERS:
            if held := {k: table(t.name, 0) for k, t in kind.TABLES.items() if t.name in data}:
                filters.append(kind(**held))
        return Hybrid(
            loaded(network_of(_architecture(settings["network"], data), climate)),
            tail=read_tail("remainder_"),
            filters=tuple(filters),
            last_map_weight=table("last_map_weight") if "last_map_weight" in data else None,
            intermittent=tuple(settings.get("intermittent", ())),
            **{key: settings[key] for key in _HYBRID_PARTS},
        )

    try:
        tail, network, hybrid = read_tail(""), None, None
        climate = table("network_climate") if "network_climate" in data else None
        if "hybrid" in data.attrs:
            hybrid = read_hybrid(json.loads(data.attrs["hybrid"]), climate)
        elif "network_inputs" in data.attrs:
            blocks = sum(str(name).startswith("network_first_") for name in data) // 2
            sizes = len(layout.channels(inputs)), len(layout.channels(parts))
            width = data["network_first_0_bias"].size
            network = loaded(
                Network(grid.ndim, *sizes, width=width, blocks=blocks, climate=climate)
            )
        bounded = json.loads(data.attrs.get("non_negative", "[]"))
    except (KeyError, RuntimeError, TypeError, json.JSONDecodeError) as error:
        raise InputError(
            f"The noise's tail or network is incomplete ({error}). Fit it again."
        ) from error
    preset = data.attrs.get("preset", "none")
    return Noise(
        grid,
        field("a", "component"),
        field("e", "mode", "component"),
        table("correlation_time", 0),
        float(data.attrs["interval"]),
        is_displacement=vector,
        daily_drift=field("daily_drift", "slot", "component") if "daily_drift" in data else None,
        tail=tail,
        network=network,
        inputs=None if inputs in ([], list(fields)) else tuple(map(fields.index, inputs)),
        preset=preset if preset in ("salt", "lu") else None,
        incompressible=bool(data.attrs.get("incompressible", 0)),
        swept=bool(data.attrs.get("swept", 0)),
        hybrid=hybrid,
        non_negative=tuple(channel for channel, name in enumerate(fields) if name in bounded),
    )


def layout_of(noise: xr.Dataset, edges: Edges | None = None, ndim: int | None = None) -> Layout:
    """The noise's own grid, levels and land."""
    layout = Layout.of(noise[["a"]], edges, ndim or noise.sizes["component"]).with_levels(
        noise, ["a"]
    )
    land = noise["a"].isnull().all("component") & noise["e"].isnull().all(["mode", "component"])
    if land.all():
        raise InputError("The noise is NaN everywhere. Fit it again.")
    return layout.with_land(land)


def _trained_fields(noise: xr.Dataset) -> set[str]:
    return {name for key in json.loads(noise.attrs.get("tensors", "{}")) for name in key.split(",")}


def _needed_variables(settings: dict[str, Any], data: xr.Dataset, vector: bool) -> list[str]:
    """Format version 2 lists none, but says in the attribute `settings` whether it has tails."""
    if "variables" in settings:
        return list(settings["variables"])
    if not json.loads(data.attrs.get("settings", "{}")).get("noise", {}).get("tail"):
        return []
    return ["tail_amplitude", *["remainder_tail_amplitude"] * (vector and settings["corrects"])]


def _architecture(stated: dict[str, Any], data: xr.Dataset) -> Architecture:
    """Checked against the stored weights, so that a damaged file cannot ask for a huge network."""
    shape = replace(Architecture(**stated), fluxes=tuple(stated["fluxes"]))
    layers = shape.scales + shape.blocks + shape.fine_blocks
    late = data["network_after_stem" if shape.scales == 1 else "network_late_weight"]
    if shape.width != late.shape[0] or layers > len(data.data_vars):
        raise KeyError("its weights are not those that the attribute `hybrid` states")
    return shape


def explained_variance(training: Tensor, validation: Tensor | None) -> dict[str, xr.Variable]:
    shares = {"training": training, "validation": validation}
    return {
        f"explained_{period}": xr.Variable(
            "eof", values.cpu().numpy(), _named(f"share of the {period} variance in each EOF", "1")
        )
        for period, values in shares.items()
        if values is not None
    }


def _stored_name(key: str) -> str:
    # Released files gave these two their names.
    key = key.replace("largest", "reach").replace("error_autocorrelation", "persistence")
    return "network_" + key.replace(".", "_")


def _named(name: str, units: str | None) -> dict[str, str]:
    """With no `units`, each entry has those of its field."""
    if units is None:
        return {"long_name": f"{name}, {IN_FIELD_UNITS}"}
    return {"long_name": name, "units": units}


def rate_units(length: str, time: str, power: str = "-1") -> str:
    return (
        length if time == "1" else f"{time}{power}" if length == "1" else f"{length} {time}{power}"
    )
