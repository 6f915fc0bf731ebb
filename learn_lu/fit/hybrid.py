"""Fit the hybrid noise: its drifts on single pairs, then its random part to what they leave."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from learn_lu.ensemble.exchange import Inputs, Outcome
from learn_lu.ensemble.hybrid import hybrid_step
from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.ensemble.remainder import conserved_fields
from learn_lu.fit.drift import error_size, standardise
from learn_lu.fit.hindcasts import Pairs
from learn_lu.fit.moments import Fit
from learn_lu.fit.options import NoiseOptions
from learn_lu.fit.series import Series, sample_rows, total
from learn_lu.fit.spectra import fit_envelope, fit_tail
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.lie import lie_derivative
from learn_lu.geometry.spectral import basis_of
from learn_lu.kernels.devices import upload
from learn_lu.models.base import Model
from learn_lu.noise.architecture import Architecture
from learn_lu.noise.hybrid import Hybrid, network_of
from learn_lu.noise.noise import Noise
from learn_lu.noise.tail import band_means

log = logging.getLogger(__name__)
# Maps whose root mean square is over this many cells are composed from shorter ones.
_LONG_MAP = 0.2
# Errors whose correlation between neighbours is below 1 minus this lie at the grid scale.
_ROUGH = 0.25
_FEW_FIELDS = 8
# The random part is fitted to at most this many values of each period.
_MOST_VALUES = 2**22


def new_hybrid(
    perturbation: Perturbation,
    increments: Series,
    pairs: Pairs,
    options: NoiseOptions,
    random: np.random.Generator,
) -> Hybrid:
    """Untrained, and scaled to the `pairs` that it reads and the `increments` of their noise."""
    noise, grid, settings = perturbation.noise, perturbation.noise.grid, options.network
    rows = sample_rows(len(pairs.truth), 32, grid.mask.size)
    layers, unit = Layers.of(grid), error_size(pairs, grid)
    found = pairs.forecast[rows], _changes(pairs, rows), pairs.errors()[rows]
    states, changes, errors = map(layers.extended, found)
    dynamic = bool(changes.any())
    fluxes = conserved_fields(states[:1], perturbation.model, grid)
    scales = network_scales(pairs, grid, settings.scales)
    shape = Architecture(
        ndim=grid.ndim,
        fluxes=fluxes if noise.vector else (False,) * len(fluxes),
        width=_width(settings.width, len(fluxes), scales),
        scales=scales,
        blocks=settings.blocks,
        # The errors of a dynamical model are largest at the grid scale.
        fine_blocks=int(dynamic) if scales > 1 else max(1, settings.blocks - 1),
        climate=settings.climate,
        reads_change=dynamic and options.model_change,
        reads_last_error=options.last_error,
        maps=layers.depth if noise.vector else 1,
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(random.integers(2**31)))
        climate = layers.extended(pairs.forecast.mean()) if settings.climate else None
        network = network_of(shape, climate).to(states)
    features = network.features(states.double(), changes.double(), errors.double(), grid)
    standardise(network, features, states, grid)
    network.error_scale.copy_(unit)
    if not noise.vector:
        return Hybrid(network, moves=False)
    maps, vectors = increments[rows], Layers.of_vectors(grid)
    squares = vectors.by_level(vectors.mean((maps - noise.interval * noise.a).square()))
    sizes = squares.mean((0, 2)).sqrt()
    network.map_scale.copy_(
        sizes[0] if len(sizes) == 1 else grid.broadcast(sizes.repeat(grid.ndim))
    )
    long = vectors.mean(maps.square()).mean().sqrt() > _LONG_MAP * grid.cell_size
    # A remainder would change the densities that an incompressible map leaves alone.
    corrects = options.remainder and not (options.incompressible and options.map)
    if corrects:
        _warn_of_lost_invariants(layers.split(states[:1])[0], perturbation.model, layers.grids[0])
    return Hybrid(network, options.map, corrects, squarings=int(long))


def _warn_of_lost_invariants(state: Tensor, model: Model, grid: Grid) -> None:
    fluxes = conserved_fields(state[:1], model, grid)
    free = grid.broadcast(state.new_tensor([not flux for flux in fluxes]))
    before, after = (model.invariants(x, grid) for x in (state, state + free * (1 + state.abs())))
    if lost := [name for name in before if not torch.equal(before[name], after[name])]:
        log.warning(
            "The remainder will not keep %s, since the model does not move it as a density. "
            "Override the model's `move` to do so, or choose noise=flow.",
            ", ".join(lost),
        )


def drift_misfits(
    perturbation: Perturbation, pairs: Pairs, rows: np.ndarray, shown: np.ndarray | None
) -> list[Tensor]:
    """The drifts' outcome for `train_drift`. In training, inputs are left out at times."""
    hybrid, given = perturbation.noise.hybrid, _inputs(pairs, rows)
    assert hybrid is not None
    if shown is not None:
        kept = upload(shown, given.state)
        change, error = perturbation.noise.grid.broadcast(kept.unsqueeze(2))
        given = replace(given, change=change * given.change, last_error=error * given.last_error)
    outcome = _drift(perturbation, given)
    both = hybrid.moves and hybrid.corrects and shown is not None
    return [outcome.state, outcome.moved] if both else [outcome.state]


def with_taken_back(perturbation: Perturbation, pairs: Pairs) -> Perturbation:
    """Regress the error that the drifts leave on the map's change, for each field and band."""
    noise, hybrid, grid = perturbation.noise, perturbation.noise.hybrid, perturbation.noise.grid
    if hybrid is None or not (hybrid.moves and hybrid.corrects and hybrid.conserved):
        return perturbation

    wet = Layers.of(grid).wet

    def products(rows: np.ndarray) -> Tensor:
        given = _inputs(pairs, rows)
        outcome = _drift(perturbation, given)
        both = torch.stack([outcome.state - pairs.truth[rows], outcome.moved - given.state])
        waves = basis_of(grid).analyse((pairs.masked(both, rows) * wet)[:, :, hybrid.conserved])
        return band_means((waves.double() * waves[1]).sum(1), grid)

    rows = sample_rows(len(pairs.truth), 48, grid.mask.size)
    along, whole = total(map(products, rows[:, None]))
    shares = (along / whole).nan_to_num(0).clamp(0, 1).to(noise.a)
    return replace(perturbation, noise=replace(noise, hybrid=replace(hybrid, taken_back=shares)))


def fit_random_part(
    perturbation: Perturbation,
    increments: Sequence[Series],
    periods: Sequence[Pairs],
    moments: Callable[[Series, Series], Fit],
    options: NoiseOptions,
) -> Fit:
    """Share what the drifts leave of the error between the modes e_i and the remainder's tail.

    The maps less the drift would change the fields by p, and the error that is left is r. The modes
    take β times those maps, where β p is closest to r, and the remainder takes r − β p.
    """
    noise, hybrid, grid = perturbation.noise, perturbation.noise.hybrid, perturbation.noise.grid
    assert hybrid is not None
    channels, schema = len(hybrid.network.error_scale), perturbation.model.schema(grid)
    layers = Layers.of(grid)
    sizes = [channels, channels, grid.ndim * layers.depth]

    def left(pairs: Pairs, increments: Series) -> Series:
        """r, p and the maps less the drift, as the channels of one series."""

        def read(rows: np.ndarray, truth: Tensor) -> Tensor:
            outcome = _drift(perturbation, _inputs(pairs, rows))
            r = pairs.masked(truth - outcome.state, rows) * layers.wet
            if outcome.displacement is None:
                return torch.cat([r, 0 * r, r.new_zeros(len(r), sizes[2], *grid.shape)], 1)
            d = increments[rows] - outcome.displacement
            p = pairs.masked(lie_derivative(outcome.moved, d, schema, grid), rows) * layers.wet
            return torch.cat([r, p, d], 1)

        count = len(pairs.truth)
        most = max(_MOST_VALUES // grid.mask.size, 3, _modes_asked(options) + 1)
        return pairs.truth.map(read).part(max(0, count - most), count).stored()

    both = [left(*period) for period in zip(periods, increments, strict=True)]

    def part(series: Series, index: int, factor: float = 1.0) -> Series:
        return series.map(lambda _, x: factor * x.split(sizes, 1)[index])

    if not noise.vector:
        fit = moments(*(part(series, 0) for series in both))
        return replace(fit, noise=_with_random_part(noise, fit.noise))
    share = _regression(both[1], sizes, grid) if hybrid.corrects else 1.0
    fit = moments(*(part(series, 2, share) for series in both))
    rest = both[1].map(lambda _, x: x[:, :channels] - share * x[:, channels : 2 * channels])
    if hybrid.corrects and options.tail:
        rest, exact = rest.map(lambda _, x: x.double()), grid.like(noise.a.double())
        envelope = fit_envelope(rest.lagged_moments()[0], exact, False)
        tail = fit_tail(rest, envelope, exact, noise.interval, False).like(noise.a)
        tail = replace(tail, correlation_time=tail.correlation_time * options.memory)
        noise = replace(noise, hybrid=replace(hybrid, tail=tail))
    return replace(fit, noise=_with_random_part(noise, fit.noise))


def _modes_asked(options: NoiseOptions) -> int:
    return 0 if isinstance(options.modes, str) else options.modes


def _with_random_part(noise: Noise, fitted: Noise) -> Noise:
    return replace(noise, e=fitted.e, correlation_time=fitted.correlation_time, tail=fitted.tail)


def _regression(left: Series, sizes: list[int], grid: Grid) -> float:
    """β, with each field in units of its own r."""

    def products(chunk: Tensor) -> Tensor:
        r, p, _ = chunk.double().split(sizes, 1)
        return grid.mean(torch.stack([r * r, r * p, p * p])).sum(1)

    rr, rp, pp = total(products(chunk) for _, chunk in left.chunks())
    weights = torch.where(rr > 0, 1 / rr, 0)
    return float(((rp * weights).sum() / (pp * weights).sum()).nan_to_num(0).clamp(0, 1))


def _changes(pairs: Pairs, rows: np.ndarray) -> Tensor:
    """The model's change, or 0 where that is round-off, as it is after persistence."""
    forecast = pairs.forecast[rows]
    change = forecast - pairs.initial[rows]
    rounding = 8 * torch.finfo(change.dtype).eps * forecast.abs().flatten(2).amax(2)
    moved = (change.abs().flatten(2).amax(2) > rounding).any()
    return change * moved


def _inputs(pairs: Pairs, rows: np.ndarray) -> Inputs:
    forecast = pairs.forecast[rows]
    clock = pairs.truth.clock_at(rows, forecast)
    return Inputs(forecast, forecast - pairs.initial[rows], pairs.last_errors(rows), clock)


def _drift(perturbation: Perturbation, given: Inputs) -> Outcome:
    return hybrid_step(perturbation, given, None, perturbation.noise.interval)


def _roughness(errors: Tensor, grid: Grid) -> float:
    """1 less the correlation between neighbouring cells, for the median field."""
    squares = grid.mean(grid.face_slopes(errors).square()).mean((0, 2))
    return float((squares / (2 * grid.mean(errors.square()).mean(0))).nanmedian())


def network_scales(pairs: Pairs, grid: Grid, asked: int | None) -> int:
    """One, for the local network, if a model's errors lie at the grid scale.

    A U-Net goes down to about eight cells a side, but has three scales if the last keeps three.
    """
    halvings, rows = math.log2(min(grid.shape)), sample_rows(len(pairs.truth), 32, grid.mask.size)
    if asked is not None:
        return min(asked, max(2, int(halvings - 0.1)))
    errors = Layers.of(grid).extended(pairs.errors()[rows])
    if _changes(pairs, rows).any() and _roughness(errors, grid) > _ROUGH:
        return 1
    return max(2, min(5, max(int(halvings) - 2, min(3, int(halvings - 0.1)))))


def _width(width: int, fields: int, scales: int) -> int:
    """Many fields need more channels, up to twice the setting."""
    if scales > 1:
        return width if fields <= _FEW_FIELDS else 2 * width
    # The local network's blocks double their channels.
    return max(1, width // 2, min(5 * fields, 2 * width))
