"""Fair timings on a noisy machine."""

import statistics
import time
from collections.abc import Callable

import torch

#: `--cpu-time` puts the process's own clock here.
clock = time.perf_counter


def once(work: Callable[[], object]) -> float:
    wait = torch.cuda.synchronize if torch.cuda.is_available() else lambda: None
    wait()
    began = clock()
    work()
    wait()
    return clock() - began


def side_by_side(*works: Callable[[], object], rounds: int = 7) -> list[float]:
    """Each one's median time in seconds. They take turns, after one round to warm up."""
    times = [[once(work) for work in works] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]
