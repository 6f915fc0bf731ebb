"""State a noise outright, or load one."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.api.arguments import count, duration, seed_from
from learn_lu.errors import InputError
from learn_lu.formats import noise_file
from learn_lu.formats.noise_file import NoiseDataset
from learn_lu.limits import require_memory
from learn_lu.noise.noise import Noise
from learn_lu.noise.presets import constrain, draw_modes
from learn_lu.reading.axes import find_axes
from learn_lu.reading.edges import Edges, Names
from learn_lu.reading.faces import on_centres
from learn_lu.reading.layout import Layout
from learn_lu.reading.opening import open_any
from learn_lu.reading.sentinels import fields_without_sentinels
from learn_lu.reading.sources import Source
from learn_lu.reading.valid_time import time_units_in

# For each value of e, while it is drawn.
_WORKING_BYTES = 64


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
    size = count(modes, "modes") * layout.grid.ndim * layout.grid.mask.size
    require_memory(_WORKING_BYTES * size, f"{modes:,} modes", "Ask for fewer.")
    e = draw_modes(
        layout.grid,
        torch.Generator().manual_seed(seed_from(seed)),
        modes=modes,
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
    data = on_centres(open_any(like))
    layout, units = Layout.of(data, edges), time_units_in(data)
    fields = [name for name, array in data.data_vars.items() if set(layout.dims) <= set(array.dims)]
    if fields:
        layout = layout.with_land_of(fields_without_sentinels(data[fields], layout.dims))
    timed = find_axes(data).time is not None
    return layout, "s" if units == "1" and layout.spherical and not timed else units


def _vectors(given: Any, name: str, leading: Sequence[str], layout: Layout) -> Tensor:
    """(*leading, component, *space) on the grid, from that shape or one without space."""
    dims, ndim = (*leading, "component", *layout.dims), len(layout.dims)
    if isinstance(given, xr.DataArray) and set(dims) == set(given.dims):
        points = {dim: c.values for dim, c in layout.coords.items() if dim in given.indexes}
        given = given.transpose(*dims).reindex(points, method="nearest", tolerance=1e-4)
    try:
        values = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be an array of numbers over {dims}: {error}") from error
    if values.ndim == len(leading) + 1:
        values = np.multiply.outer(values, np.ones(layout.shape))
    if values.shape[len(leading) :] != (ndim, *layout.shape):
        raise InputError(
            f"Expected `{name}` over {dims}, with {ndim} components and space {layout.shape} "
            f"or none; got the shape {np.shape(given)}."
        )
    vectors = layout.tensor(values, [name] * ndim) * layout.grid.wet
    return layout.along_axes(vectors, layout.displacement_names)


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
    times = [
        duration(t, "correlation_time", zero=True, units=units)
        for t in np.atleast_1d(correlation_time)
    ]
    if len(times) not in (1, len(e)):
        raise InputError(f"Expected 1 or {len(e)} correlation times, got {len(times)}.")
    tau = layout.grid.table(np.broadcast_to(times, len(e)))
    noise = Noise(layout.grid, a, e, tau, duration(interval, "interval", units=units))
    return noise_file.encode(constrain(noise, preset, incompressible), layout, units)
