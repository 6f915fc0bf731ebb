"""Fit noise to maps, state it outright, or load it."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.api.inputs import count, duration, precision, seed_from
from learn_lu.api.maps import map_fields
from learn_lu.errors import InputError, NumericalWarning
from learn_lu.fit.moments import fit_moments
from learn_lu.fit.series import Series
from learn_lu.io import noise_file, steps
from learn_lu.io.axes import find_axes
from learn_lu.io.layout import Edges, Layout, Names
from learn_lu.io.noise_file import NoiseDataset
from learn_lu.io.reading import open_any
from learn_lu.io.sources import Source
from learn_lu.io.times import time_of_day, usual_interval
from learn_lu.kernels.devices import choose_device
from learn_lu.noise.noise import Noise
from learn_lu.noise.presets import constrain, draw_modes


@torch.no_grad()
def fit_noise(
    maps: Source,
    *,
    modes: int | str | None = "auto",
    max_modes: int = 64,
    tail: bool = False,
    memory: bool = True,
    validation: float = 0.2,
    interval: Any = None,
    preset: str | None = None,
    incompressible: bool = False,
    periodic: Names = None,
    walls: Names = None,
    open_edges: Names = None,
    device: str = "auto",
) -> NoiseDataset:
    """The drift a, the modes e_i and their correlation times, from maps over time.

    a = mean(d) / Δ, and Δ Σ e_i e_iᵀ is the covariance of d, by area-weighted EOFs.

    Args:
        maps: `dx`, `dy` (and `dz`) over time, as from `estimate_maps`.
        modes: The number of EOFs, or "auto" to choose up to `max_modes` on validation data.
        tail: Add a spectral tail for the variance that the EOFs miss out of sample.
        memory: Fit correlation times. False gives white noise.
        validation: The share of the maps, at the end, that "auto" and `tail` hold back.
        interval: The forecast length Δ behind each map. By default, the step between maps.
        preset: "salt" or "lu" sets a from e_i instead.
        incompressible: Keep the noise divergence-free, and volumes unchanged.
    """
    source = open_any(maps)
    given = map_fields(source, Edges(periodic, walls, open_edges))
    layout, dim = given.layout, find_axes(given.data).time
    if dim is None or list(given.batch()) != [dim]:
        raise InputError(
            f"fit_noise needs maps over time and space, but they are over {list(given.data.dims)}. "
            "Select one entry of any other dimension, or name the one that counts them `time`."
        )
    if not 0 < validation < 1:
        raise InputError(f"`validation` must be a share between 0 and 1, got {validation}.")
    if "converged" in source and (failed := int((~source["converged"].astype(bool)).sum())):
        message = f"{failed} of the maps did not converge, and are fitted with the rest."
        warnings.warn(message, NumericalWarning, stacklevel=3)
    data = given.data.sortby(dim) if dim in given.data.coords else given.data
    time, dtype, place = data[dim], precision(data), choose_device(device)
    step = usual_interval(time) if interval is None else duration(interval, "interval")

    def read(rows: np.ndarray) -> Tensor:
        return layout.read(data.isel({dim: rows}), given.names, {dim: len(rows)}, dtype).to(place)

    linked = steps.follows(time, step) if dim in data.coords else np.arange(time.size) > 0
    series = Series(read, linked, time_of_day(time)).stored()
    chosen: Any = None if modes == "auto" else modes
    border = len(series) - max(1, round(validation * len(series))) * (tail or chosen is None)
    later = series.part(border, len(series)) if border < len(series) else None
    options: dict[str, Any] = {
        "modes": chosen,
        "max_modes": max_modes,
        "tail": tail,
        "memory": memory,
    }
    fit = fit_moments(series.part(0, border), later, layout.grid, step, **options)
    noise = constrain(fit.noise, preset, incompressible)
    result = noise_file.encode(noise, layout, steps.time_units(time))
    return result.assign(noise_file.explained_variance(fit.explained, fit.explained_held_out))


@torch.no_grad()
def make_noise(
    like: Source,
    *,
    a: Any = None,
    e: Any = None,
    correlation_time: Any = 0.0,
    interval: Any = 1.0,
    preset: str | None = None,
    incompressible: bool = False,
    periodic: Names = None,
    walls: Names = None,
    open_edges: Names = None,
) -> NoiseDataset:
    """Noise from given arrays, on the grid and land of the fields `like`.

    Args:
        a: (component, *space) or a uniform (component,), in length/time. By default zero.
        e: (mode, component, *space) or uniform (mode, component), in length/√time. Components run
            x first, and space as (z, y, x). A DataArray is matched by the names of its dimensions.
        correlation_time: One value, or one a mode. Zero is white noise.
        interval: The step at which Var(Δη) = Δt, and the default step of ensembles.
        preset: "salt" (a = c/2) or "lu" (a = c), with c = Σ (e_i·∇) e_i, in place of `a`.
    """
    if a is not None and preset is not None:
        raise InputError("A preset sets the drift from e. Give `a` or `preset`, not both.")
    layout, units = _layout_of(like, Edges(periodic, walls, open_edges))
    ndim = layout.grid.ndim
    drift = _vectors(np.zeros(ndim) if a is None else a, "a", (), layout)
    modes = _vectors(np.zeros((1, ndim)) if e is None else e, "e", ("mode",), layout)
    return _stated(layout, units, drift, modes, correlation_time, interval, preset, incompressible)


@torch.no_grad()
def spectral_noise(
    like: Source,
    *,
    amplitude: float,
    slope: float = -3.0,
    wavelengths: tuple[float, float] | None = None,
    divergent_share: float = 0.0,
    modes: int = 64,
    seed: int | None = 0,
    correlation_time: Any = 0.0,
    interval: Any = 1.0,
    preset: str | None = None,
    incompressible: bool = False,
    periodic: Names = None,
    walls: Names = None,
    open_edges: Names = None,
) -> NoiseDataset:
    """Noise whose e_i are drawn from a stated spectrum. The rest is as for `make_noise`.

    Args:
        amplitude: The root of the mean of Σ |e_i|², in length/√time.
        slope: The energy per unit wavenumber goes as k to this power.
        wavelengths: The shortest and the longest. By default, all from four cells up.
        divergent_share: The share of the energy in divergent waves.
    """
    layout, units = _layout_of(like, Edges(periodic, walls, open_edges))
    e = draw_modes(
        layout.grid,
        torch.Generator().manual_seed(seed_from(seed)),
        modes=count(modes, "modes"),
        amplitude=amplitude,
        slope=slope,
        wavelengths=wavelengths,
        divergent_share=divergent_share,
    )
    return _stated(layout, units, 0 * e[0], e, correlation_time, interval, preset, incompressible)


def load_noise(path: str | os.PathLike[str]) -> NoiseDataset:
    """Read a noise.nc into memory. It holds arrays alone, and nothing in it is executed."""
    return noise_file.as_noise(path)


def _layout_of(like: Source, edges: Edges) -> tuple[Layout, str]:
    data = open_any(like)
    layout, time = Layout.of(data, edges), find_axes(data).time
    fields = [name for name, array in data.data_vars.items() if set(layout.dims) <= set(array.dims)]
    units = "s" if layout.spherical else "1" if time is None else steps.time_units(data[time])
    return (layout.with_land_of(data[fields]) if fields else layout), units


def _vectors(given: Any, name: str, leading: Sequence[str], layout: Layout) -> Tensor:
    dims = (*leading, "component", *layout.dims)
    space = tuple(len(ordering.outward) for ordering in layout.orderings)
    if isinstance(given, xr.DataArray) and set(dims) == set(given.dims):
        given = given.transpose(*dims).reindex(
            {d: c.values for d, c in layout.coords.items() if d in given.coords}, "nearest", 1e-4
        )
    values = np.asarray(given, dtype=np.float64)
    front = values.shape[: len(leading) + 1]
    if (
        len(front) <= len(leading)
        or front[-1] != len(space)
        or values.shape[len(front) :] not in ((), space)
    ):
        raise InputError(
            f"Expected `{name}` over {dims}, with {len(space)} components and space {space} "
            f"or none; got the shape {values.shape}."
        )
    if values.shape == front:
        values = np.broadcast_to(values.reshape(*front, *[1] * len(space)), (*front, *space))
    return layout.tensor(values, [name] * len(space)) * layout.grid.wet


def _stated(
    layout: Layout,
    units: str,
    a: Tensor,
    e: Tensor,
    correlation_time: Any,
    interval: Any,
    preset: str | None,
    incompressible: bool,
) -> NoiseDataset:
    times = [duration(t, "correlation_time", zero=True) for t in np.atleast_1d(correlation_time)]
    if len(times) not in (1, len(e)):
        raise InputError(f"Expected 1 or {len(e)} correlation times, got {len(times)}.")
    tau = layout.grid.table(np.broadcast_to(times, len(e)))
    noise = Noise(layout.grid, a, e, tau, duration(interval, "interval"))
    return noise_file.encode(constrain(noise, preset, incompressible), layout, units)
