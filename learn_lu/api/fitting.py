"""Fit a noise to maps."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.api.arguments import count, duration
from learn_lu.api.fields import Fields, precision, without_single
from learn_lu.errors import InputError, NumericalWarning
from learn_lu.fit.moments import fit_moments
from learn_lu.fit.series import Series
from learn_lu.formats import noise_file
from learn_lu.formats.noise_file import NoiseDataset
from learn_lu.kernels.devices import choose_device
from learn_lu.noise.presets import constrain
from learn_lu.reading import steps
from learn_lu.reading.axes import find_dim
from learn_lu.reading.edges import Edges, Names
from learn_lu.reading.opening import open_any
from learn_lu.reading.sources import Source
from learn_lu.reading.times import time_of_day, usual_interval
from learn_lu.reading.valid_time import timing_of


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

    a = mean(d) / Δ, and Δ Σ e_i e_iᵀ is the covariance of d, by area-weighted EOFs. Maps on levels
    give one noise for them all, weighted by any `level_thickness`.

    Args:
        maps: `dx`, `dy` (and `dz`) over time, as from `estimate_maps`.
        modes: The number of EOFs, or "auto" to choose up to `max_modes` on validation data.
        tail: Add a spectral tail for the variance that the EOFs miss out of sample.
        memory: Fit correlation times. False gives white noise.
        validation: The share of the maps, at the end, that "auto" and `tail` hold back.
        interval: The forecast length Δ behind each map. By default their lead, or else the
            step between them.
        preset: "salt" or "lu" sets a from e_i instead.
        incompressible: Keep the noise divergence-free, and volumes unchanged.
    """
    if not 0 < validation < 1:
        raise InputError(f"`validation` must be a share between 0 and 1, got {validation}.")
    wanted = None if modes in ("auto", None) else count(modes, "modes")
    given, time, lead = _in_order(open_any(maps), Edges(periodic, walls, open_edges))
    step = (
        duration(interval, "interval", units=steps.time_units(time))
        if interval is not None
        else lead or usual_interval(time)
    )
    series = _series(given, time, step, choose_device(device))
    if memory and len(series) > 1 and not series.follows.any():
        _warn(f"No two maps are one interval ({step:g}) apart, so the noise has no memory.")

    grid, most = given.layout.grid, count(max_modes, "max_modes")
    moments = partial(fit_moments, grid=grid, interval=step, max_modes=most, memory=memory)
    if wanted is not None and not tail:
        fit = moments(series, None, modes=wanted)
    else:
        border = len(series) - max(1, round(validation * len(series)))
        earlier, later = series.part(0, border), series.part(border, len(series))
        fit = moments(earlier, later, modes=wanted, tail=tail)
        if not tail:
            # The later maps have chosen the number of modes, and can now improve them.
            fit = replace(fit, noise=moments(series, None, modes=len(fit.noise.e)).noise)

    noise = constrain(fit.noise, preset, incompressible)
    result = noise_file.encode(noise, given.layout, steps.time_units(time))
    return result.assign(noise_file.explained_variance(fit.explained, fit.explained_held_out))


def _in_order(maps: xr.Dataset, edges: Edges) -> tuple[Fields, xr.DataArray, float]:
    """The displacements over ascending times, when each is valid, and their lead or else 0."""
    dim = find_dim(maps, "time")
    maps = without_single(maps, [dim])
    given = Fields.of_maps(maps.sortby(dim) if dim in maps.coords else maps, edges)
    if list(given.batch()) != [dim]:
        raise InputError(
            f"fit_noise needs maps over time and space, but they are over {list(given.data.dims)}. "
            "Select one entry of any other dimension, or name the one that counts them `time`."
        )
    if "converged" in maps and (failed := int((~maps["converged"].astype(bool)).sum())):
        _warn(f"{failed} of the maps did not converge, and are fitted with the rest.", depth=5)
    timing = timing_of(given.data, label="the maps")
    if timing.valid is None or timing.valid.dims != (dim,):
        return given, given.data[dim], 0.0
    leads = np.unique(timing.lead) if timing.lead is not None else np.empty(0)
    return given, timing.valid, max(float(leads[0]), 0.0) if len(leads) == 1 else 0.0


def _series(given: Fields, time: xr.DataArray, interval: float, device: torch.device) -> Series:
    dtype, dim = precision(given.data), time.dims[0]

    def read(rows: np.ndarray) -> Tensor:
        part = given.data.isel({dim: rows})
        return given.layout.read(part, given.names, {dim: len(rows)}, dtype).to(device)

    # Maps with no times are taken to follow one another.
    timed = time.name in given.data.coords
    follows = steps.follows(time, interval) if timed else np.arange(time.size) > 0
    return Series(read, follows, time_of_day(time)).stored()


def _warn(message: str, depth: int = 4) -> None:
    warnings.warn(message, NumericalWarning, stacklevel=depth)
