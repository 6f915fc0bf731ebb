"""Run one fast path beside plain torch, and time both."""

import os
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from unittest import mock

import torch
from torch import Tensor

from learn_lu.doctor.fast_paths import FastPath
from learn_lu.kernels import usage
from learn_lu.kernels.fusion import fusing

#: The largest difference allowed, as a share of the largest value.
TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-10}


@dataclass(frozen=True)
class Finding:
    #: The back ends that ran. With none, plain torch ran both times.
    back_ends: tuple[str, ...]
    difference: float
    agrees: bool
    seconds: float
    plain_seconds: float


def check(path: FastPath, like: Tensor, size: int, *, backward: bool, rounds: int) -> Finding:
    """On the device and in the precision of `like`. Times are medians of `rounds` after a first."""
    usage.used.clear()
    with fusing():
        fast, seconds = _timed(_prepared(path, like, size, backward), rounds, like.device)
    back_ends = tuple(sorted(usage.used))
    with mock.patch.dict(os.environ, LEARN_LU_BACKEND="torch"):
        plain, plain_seconds = _timed(_prepared(path, like, size, backward), rounds, like.device)
    shares = [(a - b).abs().max() / b.abs().max() for a, b in zip(fast, plain, strict=True)]
    # torch's maximum keeps a NaN, which then fails the comparison.
    difference = float(torch.stack(shares).max())
    agrees = difference <= TOLERANCE[like.dtype]
    return Finding(back_ends, difference, agrees, seconds, plain_seconds)


def _prepared(
    path: FastPath, like: Tensor, size: int, backward: bool
) -> Callable[[], list[Tensor]]:
    torch.manual_seed(0)
    function, arguments = path.prepare(like, size)

    @torch.no_grad()
    def values() -> list[Tensor]:
        return [function(*arguments)]

    @torch.enable_grad()
    def gradients() -> list[Tensor]:
        inputs = [argument.detach().requires_grad_() for argument in arguments]
        out = function(*inputs)
        weights = torch.arange(out.numel(), dtype=out.dtype, device=out.device).sin()
        return [out.detach(), *torch.autograd.grad(out, inputs, weights.view(out.shape))]

    return gradients if backward else values


def _timed(
    work: Callable[[], list[Tensor]], rounds: int, device: torch.device
) -> tuple[list[Tensor], float]:
    times = []
    for _ in range(rounds + 1):
        began = time.perf_counter()
        result = work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - began)
    return result, statistics.median(times[1:])
