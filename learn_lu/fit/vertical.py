"""Give a forecast's perturbations the correlation between levels that its errors have.

The tails are fitted to the errors of one interval. Those that last are deeper, and the CRPS of
single points cannot see that.
"""

import contextlib
from dataclasses import replace

import torch
from torch import Tensor

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.errors import BlowUp
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.options import Calibration
from learn_lu.fit.problem import Problem
from learn_lu.fit.series import total
from learn_lu.geometry.layers import Layers
from learn_lu.noise.memory import MOST_CORRELATION
from learn_lu.noise.noise import Noise
from learn_lu.noise.tail import Tail
from learn_lu.verify.diagnostics import vertical_moments

_ROUNDS, _TOLERATED = 4, 0.03
# A tail carries only part of the spread, and is taken to carry at least this.
_LEAST_SHARE = 0.1


def fit_vertical_correlation(noise: Noise, problem: Problem) -> Noise:
    """Match the errors' correlations between levels, on average over two leads."""
    best, perturbation = noise, problem.action(noise)
    if _tail_of(noise) is None:
        return noise
    validation, settings = problem.held_out, problem.options.calibration
    leads = [replace(validation, leads=lead) for lead in sorted({1, validation.leads})]

    def gaps_of(noise: Noise) -> Tensor:
        tried = replace(perturbation, noise=noise)
        return total(correlation_gaps(tried, each, settings) for each in leads) / len(leads)

    with contextlib.suppress(BlowUp):
        least = gaps = first = gaps_of(noise)
        shifts, share = torch.zeros_like(gaps), gaps.new_ones(())
        for _ in range(_ROUNDS):
            if gaps.abs().max() < _TOLERATED:
                break
            shifts = shifts + gaps / share
            gaps = gaps_of(tried := _deepened(noise, shifts))
            share = ((first - gaps) @ shifts / (shifts @ shifts)).clamp(_LEAST_SHARE, 1)
            if gaps.norm() < least.norm():
                best, least = tried, gaps
    return best


def _deepened(noise: Noise, shifts: Tensor) -> Noise:
    """With `shifts` (channel,) added to each channel's correlation with the level before."""
    tail = _tail_of(noise)
    assert tail is not None
    assert tail.vertical_correlation is not None
    if tail is noise.tail and noise.is_displacement:
        # One map moves all the fields of a level.
        layers = Layers.of(noise.grid)
        layered = shifts.new_tensor(list(noise.grid.levels.fields.values()))  # type: ignore[union-attr]
        by_level = layers.by_level(shifts[None])[0] @ layered / layered.sum()
        shifts = by_level.repeat(noise.grid.ndim)
    correlation = tail.vertical_correlation + shifts[:, None].to(tail.amplitude)
    new = replace(tail, vertical_correlation=correlation.clamp(-MOST_CORRELATION, MOST_CORRELATION))
    if noise.hybrid is not None and tail is noise.hybrid.tail:
        return replace(noise, hybrid=replace(noise.hybrid, tail=new))
    return replace(noise, tail=new)


def _tail_of(noise: Noise) -> Tail | None:
    """The remainder's if there is one, since it can serve each field on its own."""
    tail = (noise.hybrid and noise.hybrid.tail) or noise.tail
    return None if tail is None or tail.vertical_correlation is None else tail


def correlation_gaps(
    perturbation: Perturbation, hindcasts: Hindcasts, settings: Calibration
) -> Tensor:
    """(channel,): at the last lead, the errors' correlation less the perturbations'."""
    rows, count = hindcasts.whole_starts(settings.validation_starts), settings.validation_members
    grid, pairs, sums = perturbation.noise.grid, hindcasts.pairs, []
    ends = hindcasts.final_states(perturbation, rows, count)
    for last, members in zip(rows[:, None] + hindcasts.leads - 1, ends, strict=True):
        mean, seen = members.mean(0), None if pairs.observed is None else pairs.observed[last]
        spread, error = (
            vertical_moments(x - mean, grid, seen) for x in (members, pairs.truth[last])
        )
        # The mean of a few members is itself perturbed, which is no error of the ensemble.
        sums.append(torch.stack([spread, error - spread / (count - 1)]))
    products, here, before = total(sums).unbind(-1)
    ours, theirs = (products / (here.clamp(min=0) * before.clamp(min=0)).sqrt()).clamp(-1, 1)
    return (theirs - ours).nan_to_num(0)
