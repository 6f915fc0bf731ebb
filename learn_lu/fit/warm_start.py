"""The warm start: a network's drift from single pairs, and a random part from what that leaves."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from learn_lu.ensemble.hybrid_step import hybrid_step
from learn_lu.fit.drift import train_drift
from learn_lu.fit.moments import Fit, fit_mean, fit_moments
from learn_lu.fit.pairs import Pairs
from learn_lu.fit.problem import Problem
from learn_lu.fit.series import Series, total
from learn_lu.fit.spectra import fit_envelope, fit_tail
from learn_lu.fit.untrained import new_hybrid, new_network
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.lie import lie_derivative
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.volume import to_swept
from learn_lu.noise.noise import Noise
from learn_lu.noise.presets import constrain
from learn_lu.noise.tail import Tail, band_means

log = logging.getLogger(__name__)
# A hybrid's random part is fitted to at most this many values of each period.
_MOST_VALUES = 2**22


def warm_start(problem: Problem) -> Fit:
    options, grid, increments = problem.options, problem.forecaster.grid, problem.increments
    if problem.is_displacement:
        _warn_of_exact_fields(problem)
    if options.is_hybrid:
        return _hybrid(problem)
    if swept := _wants_swept(problem):
        increments = [series.map(lambda _, d: to_swept(d, grid)) for series in increments]
    fit = _moments(problem, *increments)
    noise = replace(fit.noise, swept=swept, non_negative=_never_negative(problem))
    return (
        _flow(noise, problem, increments) if options.flow_dependent else replace(fit, noise=noise)
    )


def sppt_start(problem: Problem) -> Fit:
    """SPPT has nothing to fit. Its pattern starts with a Gaussian spectrum and a short memory."""
    grid, interval, pairs = problem.forecaster.grid, problem.forecaster.interval, problem.training
    steps = pairs.forecast.map(lambda rows, x: x - pairs.initial[rows])
    errors, changes = (Layers.of(grid).mean(x.lagged_moments()[0]) for x in (pairs.errors(), steps))
    size = float((errors / changes).nan_to_num(0, 0).median().sqrt().clamp(1e-6, 0.5))
    power = torch.exp(-((basis_of(grid).wavenumber * grid.cell_size) ** 2))
    amplitude = (band_means(power, grid) * interval / power.sum()).sqrt()[None] * size
    nothing = torch.zeros_like(grid.wet)[None]
    tail = Tail(amplitude, torch.full_like(amplitude, 2 * interval), 1 + nothing)
    noise = Noise(grid, nothing, nothing[None][:0], amplitude[0, :0], interval, False, tail=tail)
    return Fit(replace(noise, non_negative=_never_negative(problem)), noise.correlation_time, None)


def _moments(problem: Problem, training: Series, validation: Series) -> Fit:
    options = problem.options
    return fit_moments(
        training,
        validation,
        problem.forecaster.grid,
        problem.forecaster.interval,
        modes=None if isinstance(options.modes, str) else options.modes,
        max_modes=options.max_modes,
        tail=options.tail,
        memory=options.memory,
        vector=problem.is_displacement,
    )


def _flow(first: Noise, problem: Problem, increments: Sequence[Series]) -> Fit:
    pairs, settings = problem.training, problem.options.network
    acting = problem.action(first)
    network = new_network(acting, increments[0], pairs.forecast, settings, problem.random)
    drift = replace(first, network=network)
    drift = train_drift("network", drift, problem, pairs, settings.steps or 0)

    def less_drift(series: Series, states: Series) -> Series:
        def rest(rows: np.ndarray, chunk: Tensor) -> Tensor:
            return chunk - drift.interval * drift.drift(states[rows], states.clock_at(rows, chunk))

        return series.map(torch.no_grad()(rest)).stored()

    states = pairs.forecast, problem.validation.forecast
    return _with_random_part(drift, _moments(problem, *map(less_drift, increments, states)))


def _hybrid(problem: Problem) -> Fit:
    options, pairs, increments = problem.options, problem.training, problem.increments[0]
    grid, interval = problem.forecaster.grid, problem.forecaster.interval
    noise = fit_mean(increments, grid, interval, problem.is_displacement)
    noise = replace(noise, non_negative=_never_negative(problem))
    hybrid = new_hybrid(problem.action(noise), increments, pairs, options, problem.random)
    noise = noise.without_drift() if noise.is_displacement and not hybrid.moves else noise
    noise = constrain(replace(noise, hybrid=hybrid), None, options.incompressible)
    if not options.network.frozen:
        noise = train_drift("network", noise, problem, pairs, options.network.steps or 0)
    return _hybrid_random_part(noise, problem)


def _hybrid_random_part(noise: Noise, problem: Problem) -> Fit:
    """Share what the drifts leave of the error between the modes e_i and the remainder's tail.

    The maps less the drift would change the fields by p, and the error that is left is r. The modes
    take β times those maps, from a regression of r on p, and the remainder takes r − β p.
    """
    perturbation, options, hybrid, grid = (
        problem.action(noise),
        problem.options,
        noise.hybrid,
        noise.grid,
    )
    assert hybrid is not None
    channels, schema = len(hybrid.network.error_scale), perturbation.model.schema(grid)
    layers = Layers.of(grid)
    sizes = [channels, channels, grid.ndim * layers.depth]

    def left(pairs: Pairs, increments: Series) -> Series:
        """r, p and the maps less the drift, as the channels of one series."""

        def read(rows: np.ndarray, truth: Tensor) -> Tensor:
            outcome = hybrid_step(perturbation, pairs.inputs(rows), None, noise.interval)
            r = pairs.masked(truth - outcome.state, rows) * layers.wet
            if outcome.displacement is None:
                return torch.cat([r, 0 * r, r.new_zeros(len(r), sizes[2], *grid.shape)], 1)
            d = increments[rows] - outcome.displacement
            p = pairs.masked(lie_derivative(outcome.moved, d, schema, grid), rows) * layers.wet
            return torch.cat([r, p, d], 1)

        count = len(pairs.truth)
        most = max(
            _MOST_VALUES // grid.mask.size,
            3 if isinstance(options.modes, str) else options.modes + 3,
        )
        return pairs.truth.map(read).part(max(0, count - most), count).stored()

    both = list(map(left, (problem.training, problem.validation), problem.increments))

    def part(series: Series, index: int, factor: float = 1.0) -> Series:
        return series.map(lambda _, x: factor * x.split(sizes, 1)[index])

    if not noise.is_displacement:
        return _with_random_part(noise, _moments(problem, *(part(series, 0) for series in both)))
    share = _regression(both[1], sizes, grid) if hybrid.corrects else 1.0
    fit = _moments(problem, *(part(series, 2, share) for series in both))
    rest = both[1].map(lambda _, x: x[:, :channels] - share * x[:, channels : 2 * channels])
    if hybrid.corrects and options.tail:
        rest, exact = rest.map(lambda _, x: x.double()), grid.like(noise.a.double())
        envelope = fit_envelope(rest.lagged_moments()[0], exact, False)
        # Where it has rained so far says little of where it will.
        envelope[list(hybrid.intermittent)] **= 0
        tail = fit_tail(rest, envelope, exact, noise.interval, False).like(noise.a)
        tail = replace(tail, correlation_time=tail.correlation_time * options.memory)
        noise = replace(noise, hybrid=replace(hybrid, tail=tail))
    return _with_random_part(noise, fit)


def _with_random_part(noise: Noise, fit: Fit) -> Fit:
    parts = {key: getattr(fit.noise, key) for key in ("e", "correlation_time", "tail")}
    return replace(fit, noise=replace(noise, **parts))


def _regression(left: Series, sizes: list[int], grid: Grid) -> float:
    """β, with each field in units of its own r.

    A map was fitted to the very error that it is regressed on, and mimics some of any error. So the
    slope is shrunk by the fraction of r's variance that it explains.
    """

    def products(chunk: Tensor) -> Tensor:
        r, p, _ = chunk.double().split(sizes, 1)
        return grid.mean(torch.stack([r * r, r * p, p * p])).sum(1)

    rr, rp, pp = total(products(chunk) for _, chunk in left.chunks())
    weights = torch.where(rr > 0, 1 / rr, 0)
    rr, rp, pp = ((x * weights).sum() for x in (rr, rp, pp))
    return float((rp / pp * rp**2 / (rr * pp)).nan_to_num(0).clamp(0, 1))


def _never_negative(problem: Problem) -> tuple[int, ...]:
    if not problem.options.bounds:
        return ()
    grid, periods = problem.forecaster.grid, (problem.training, problem.validation)
    series = [states for pairs in periods for states in (pairs.initial, pairs.truth)]
    layers = Layers.of(grid)
    chunks = (chunk * layers.wet for states in series for _, chunk in states.chunks())
    negative = total(layers.by_level(x.lt(0).sum(grid.dims)).sum((0, 1)) for x in chunks)
    # A vector's component has a sign only by the choice of axes.
    ranks = [f.kind.rank for f in problem.forecaster.model.schema(grid).fields for _ in f.names]
    return tuple(c for c, count in enumerate(negative.tolist()) if not count and not ranks[c])


def _warn_of_exact_fields(problem: Problem) -> None:
    """A map moves them with the others, and the loss then attends to nothing else."""
    grid, pairs = problem.forecaster.grid, problem.training
    sizes = pairs.error_size(grid)
    exact = (sizes <= pairs.as_unit(0 * sizes, grid)).tolist()
    if any(exact) and not all(exact):
        names = Layers.of(grid).per_channel(problem.forecaster.model.schema(grid).names)
        log.warning(
            "The model forecasts %s with no error, so every map makes it worse, and the other "
            "fields lose skill. Leave a fixed field, such as orography, out of data.variables.",
            ", ".join(dict.fromkeys(compress(names, exact))),
        )


def _wants_swept(problem: Problem) -> bool:
    """Only volumes feel the difference, and plain modes stay displacements for export."""
    options, forecaster = problem.options, problem.forecaster
    free = options.preset is None and not options.incompressible
    volumes = any(field.kind.weight for field in forecaster.model.schema(forecaster.grid).fields)
    return problem.is_displacement and free and volumes and (options.tail or options.flow_dependent)
