"""Noise in time: Gaussian increments whose correlation decays as exp(−lag / τ)."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from learn_lu.kernels import gpu
from learn_lu.kernels.draws import picked

# Beyond this lag-1 correlation, no record of ours could tell a mode from a constant.
MOST_CORRELATION = 0.995


def correlation(dt: float, tau: Tensor) -> Tensor:
    """Between increments `dt` apart. τ = 0 is white noise."""
    return torch.exp(-dt / tau.clamp(min=dt / 80))


def correlation_time(lag_one: Tensor, interval: float) -> Tensor:
    """The τ that gives this correlation one interval apart, or 0 if it is not positive."""
    return -interval / lag_one.nan_to_num(0).clamp(0, MOST_CORRELATION).log()


def variance_rate(dt: float, interval: float, tau: Tensor) -> Tensor:
    """Var(Δη) / dt for steps of `dt`. It is 1 for white noise, and at the fitted `interval`.

    A sum of many increments has the variance Var(Δη) coth(dt / 2τ) a step. This choice makes that
    independent of `dt`, and with it the spread of a forecast.
    """
    if dt == interval:
        # τ keeps a gradient of zero, since an optimiser treats a missing one otherwise.
        return 1 + 0 * tau.clamp(max=1) if tau.requires_grad else torch.ones_like(tau)
    tau = tau.clamp(min=min(dt, interval) / 80)
    return torch.tanh(dt / (2 * tau)) / torch.tanh(interval / (2 * tau))


def correlation_of_rates(dt: float, interval: float, tau: Tensor) -> Tensor:
    """The correlation `dt` apart, for rates that keep their size whatever the step.

    A sum of many steps then has the variance that it has at steps of `interval`, because
    dt (1 + ρ) / (1 − ρ) is the same for both.
    """
    span = interval / torch.tanh(interval / (2 * tau.clamp(min=interval / 80)))
    return (span - dt) / (span + dt)


def advance(memory: Tensor | None, draw: Tensor, correlation: Tensor) -> Tensor:
    """Take one step of a process of unit variance, from standard normal draws."""
    if memory is None:
        return draw
    if gpu.serves(memory, draw, correlation) and memory.shape == draw.shape == (
        len(draw),
        *correlation.shape,
    ):
        return gpu.run("memory", _advance, (memory, draw, correlation))
    return _advance(memory, draw, correlation)


def _advance(memory: Tensor, draw: Tensor, correlation: Tensor) -> Tensor:
    return torch.addcmul(correlation * memory, (1 - correlation * correlation).sqrt(), draw)


@cache
def _quantiles(device: torch.device, dtype: torch.dtype) -> Tensor:
    values = special.ndtri((np.arange(2**16) + 0.5) / 2**16)
    return torch.tensor(values / values.std(), dtype=torch.float32).to(device, dtype)


class GaussianDraws:
    """Standard normal numbers, from one generator for each group of `members` rows.

    A group's numbers do not depend on which other groups are drawn beside it.
    """

    def __init__(self, generators: Sequence[torch.Generator | None], members: int) -> None:
        self.generators, self.members = list(generators), members

    @classmethod
    def seeded(cls, seed: int, groups: Sequence[int], members: int, device: torch.device) -> Self:
        if device.type == "meta":
            return cls([None] * len(groups), members)
        seeds = (np.random.SeedSequence([seed, group]).generate_state(1)[0] for group in groups)
        return cls([torch.Generator(device).manual_seed(int(s)) for s in seeds], members)

    def draw(self, size: int, like: Tensor, *, tabulated: bool = False) -> Tensor:
        """(group × member, size). They are drawn in float32, so both precisions get the same.

        `tabulated` picks each among 65,536 quantiles, out to 4.3 deviations. That needs only one
        key a member from the generator, whose work no second thread can share.
        """
        shape = len(self.generators), self.members
        if not tabulated:
            out = like.new_empty(*shape, size, dtype=torch.float32)
            for rows, generator in zip(out, self.generators, strict=True):
                rows.normal_(generator=generator)
            return out.flatten(0, 1).to(like.dtype)
        keys = like.new_empty(*shape, dtype=torch.int64)
        for rows, generator in zip(keys, self.generators, strict=True):
            rows.random_(-(2**63), None, generator=generator)
        return picked(_quantiles(like.device, like.dtype), keys.flatten(), size)

    def bookmark(self, device: torch.device) -> Callable[[], None]:
        """A function that rewinds the generators to where they are now.

        None stands for torch's own generator on `device`. A replay must not draw afresh, or the
        large maps that called for it would be weeded out.
        """
        own = torch.cuda.default_generators[device.index] if device.type == "cuda" else None
        generators = [g or own or torch.default_generator for g in self.generators]
        states = [generator.get_state() for generator in generators]

        def rewind() -> None:
            for generator, state in zip(generators, states, strict=True):
                generator.set_state(state)

        return rewind
