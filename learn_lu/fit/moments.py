"""a, e_i, their memory and the tail, from the first two moments of a series of increments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.fit import eof
from learn_lu.fit.diurnal import daily_drift
from learn_lu.fit.series import Series
from learn_lu.fit.spectra import fit_envelope, fit_tail
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.noise.memory import correlation_time
from learn_lu.noise.noise import Noise, at_time_of_day


@dataclass(frozen=True)
class Fit:
    noise: Noise
    #: (candidate mode,): each EOF's share of the variance in the training data.
    explained: Tensor
    #: The same in the validation data, if there are any.
    explained_held_out: Tensor | None
    #: (lead, channel): the CRPS of validation hindcasts before any refit, and of plain ones.
    validation: Tensor | None = None
    validation_reference: Tensor | None = None
    #: The last factor that was put on the random part.
    amplitude: float = 1.0


def fit_moments(
    training: Series,
    validation: Series | None,
    grid: Grid,
    interval: float,
    *,
    modes: int | None = None,
    max_modes: int = 64,
    tail: bool = False,
    memory: bool = True,
    vector: bool = True,
) -> Fit:
    """a = mean(d) / Δ, Δ Σ e_i e_iᵀ = Cov(d), and corr(Δη_i(t), Δη_i(t + Δ)) = exp(−Δ / τ_i).

    `validation` chooses the number of modes unless `modes` is given. With a `tail` it also gives
    the variances, because EOFs hold more of their own sample than of any other.
    Components that are no `vector` have their own units, and are weighted by their variance.
    """
    like = training[[0]]
    grid = grid.like(like.double())
    layers = Layers.of_noise(grid, vector)
    size = int(layers.wet.expand(like.shape[1:]).sum())
    count = _candidates(modes, max_modes, len(training), size)
    mean, cycle = training.mean(), daily_drift(training, interval, grid)

    def centred(series: Series) -> Series:
        def centre(rows: np.ndarray, chunk: Tensor) -> Tensor:
            clock = series.clock_at(rows, mean)
            daily = 0 if cycle is None or clock is None else interval * at_time_of_day(cycle, clock)
            return (chunk - mean - daily) * layers.wet

        return series.map(centre)

    local = centred(training).lagged_moments()[0]
    power = layers.mean(local)
    unit = grid.broadcast((power.mean(0, keepdim=True) if vector else power).sqrt())
    unit = unit.where(unit > 0, 1)
    anomalies = centred(training).map(lambda _, chunk: chunk / unit)
    patterns, fitted = eof.leading_eofs(anomalies, layers, count)
    amounts = anomalies.map(lambda _, chunk: eof.project(chunk, patterns, layers))
    _, products, both = amounts.lagged_moments()
    times = correlation_time(products / both, interval) * memory
    whole = float(layers.by_volume(local / unit**2).sum()) * len(training) / (len(training) - 1)

    variances, shares, rest = fitted, None, None
    if validation is not None:
        later = centred(validation).map(lambda _, chunk: chunk / unit)
        held_out = later.map(lambda _, chunk: eof.project(chunk, patterns, layers).square()).mean()
        local_later = later.lagged_moments()[0]
        whole_later = float(layers.by_volume(local_later).sum())
        shares = held_out / (whole_later or 1)
        if modes is None and tail:
            count = eof.modes_that_hold(fitted, held_out)
        elif modes is None:
            count = eof.modes_above_noise(held_out, whole_later, size)
        if tail:
            kept = patterns[:count]
            variances = fitted * (held_out[:count].sum() / fitted[:count].sum()).nan_to_num(
                0
            ).clamp(max=1)
            pooled = torch.lerp(
                local / unit**2, local_later, len(later) / (len(later) + len(training))
            )
            left = (pooled - torch.tensordot(variances[:count], kept.square(), 1)).maximum(
                pooled / 5
            )
            unexplained = later.map(
                lambda _, x: unit * (x - torch.tensordot(eof.project(x, kept, layers), kept, 1))
            )
            rest = fit_tail(unexplained, fit_envelope(left, grid, vector), grid, interval, vector)
            rest = replace(rest, correlation_time=rest.correlation_time * memory)

    e = patterns * unit * grid.broadcast((variances / interval).sqrt()[:, None])
    a = mean * layers.wet / interval
    noise = Noise(grid, a, e[:count], times[:count], interval, vector, cycle, rest)
    return Fit(noise.like(like), fitted / (whole or 1), shares)


def fit_mean(training: Series, grid: Grid, interval: float, vector: bool) -> Noise:
    """The drift alone, with no modes."""
    a = training.mean() * Layers.of_noise(grid, vector).wet / interval
    cycle = daily_drift(training, interval, grid.like(a))
    noise = Noise(grid.like(a), a, a[None][:0], a.new_zeros(0), interval, vector, cycle)
    return noise.like(training[[0]])


def refit_moments(tuned: Noise, increments: Sequence[Series]) -> Noise:
    """The mean and the EOFs of both periods, at the sizes that tuning gave the first one's."""
    grid, how = tuned.grid, {"modes": len(tuned.e), "vector": tuned.is_displacement}
    untuned, new = (
        fit_moments(series, None, grid, tuned.interval, **how).noise  # type: ignore[arg-type]
        for series in (increments[0], increments[0].then(increments[1]))
    )

    def ratio(top: Tensor, bottom: Tensor) -> Tensor:
        sizes = [
            grid.mean(x.double().square()).reshape(-1, len(tuned.a)).sum(0) for x in (top, bottom)
        ]
        return grid.broadcast((sizes[0] / sizes[1]).nan_to_num(1, 1).sqrt().to(top))

    longer = (tuned.correlation_time.sum() / untuned.correlation_time.sum()).nan_to_num(1)
    return replace(
        tuned,
        a=new.a * ratio(tuned.a, untuned.a),
        e=new.e * ratio(tuned.e, new.e),
        correlation_time=new.correlation_time * longer,
        daily_drift=new.daily_drift,
    )


def _candidates(modes: int | None, max_modes: int, samples: int, size: int) -> int:
    if samples < 3:
        raise InputError(
            f"A fit needs at least 3 training maps, but has {samples}. Give more times."
        )
    most = min(samples - 1, size)
    wanted = max_modes if modes is None else modes
    if not isinstance(wanted, int | np.integer) or wanted < 1:
        raise InputError(
            f"`modes` (noise.modes) must be a positive integer or 'auto', got {wanted!r}."
        )
    if modes is not None and modes > most:
        raise InputError(
            f"{modes} modes were asked for, but {samples} training maps of {size} values give at "
            f"most {most}. Lower `modes` (noise.modes), set it to 'auto', or give more times."
        )
    return min(int(wanted), most)
