"""Share each batch among the processes that `torchrun` has started.

Every process runs the whole fit with the same random numbers, and computes only its own samples.
Our losses are functions L(Σ s_i) of sums over the samples, and no plain means. So the processes
first add up the s_i, each then differentiates L through its own samples, and the gradients add up.

Each exchange opens with a short message on the CPU. A process that has failed says so there, and
nobody waits on a GPU, where waits time out.
"""

import atexit
import contextlib
import json
import logging
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from datetime import timedelta
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from learn_lu.errors import BlowUp, InputError

log = logging.getLogger(__name__)
# The others wait while the first makes the pairs and the maps. A process that dies closes its
# connections, which ends the wait at once.
_LONGEST_WAIT = timedelta(days=20)
_MESSAGE_BYTES, _LONGEST_ERROR = 8192, 600
_SILENT_SECONDS = 60.0


class ProcessFailed(InputError):
    """Another of the processes has failed, or cannot be reached."""


class Processes:
    """This process among all of them."""

    def __init__(self) -> None:
        self.rank, self.count = dist.get_rank(), dist.get_world_size()
        self._on_cpus = dist.new_group(backend="gloo", timeout=_LONGEST_WAIT)

    def gather(self, topic: str, value: Any = None) -> list[Any]:
        """Every process's `value`, which is a little JSON. All must have reached this `topic`."""
        text = json.dumps([topic, value]).encode().ljust(_MESSAGE_BYTES)
        assert len(text) == _MESSAGE_BYTES
        own = torch.frombuffer(bytearray(text), dtype=torch.uint8)
        received = [torch.empty_like(own) for _ in range(self.count)]
        with _connected():
            dist.all_gather(received, own, self._on_cpus)
        topics, values = zip(*(json.loads(x.numpy().tobytes()) for x in received), strict=True)
        if "failure" in topics:
            rank = topics.index("failure")
            raise ProcessFailed(f"Process {rank} of {self.count} failed: {values[rank]}")
        if len(set(topics)) > 1:
            raise ProcessFailed(
                f"The processes are out of step, at: {', '.join(topics)}. Each must make the same "
                "calls, with the same versions of learn_lu and torch."
            )
        return list(values)

    def add(self, values: Tensor) -> None:
        """Replace `values` by their sum over the processes, which must just have met."""
        with _connected():
            dist.all_reduce(values, group=self._on_gpus if values.is_cuda else self._on_cpus)

    def bytes_of_first(self, content: bytes) -> bytes:
        size = self.gather("bytes", len(content))[0]
        if not size:
            return b""
        buffer = bytearray(size if self.rank else content)
        with _connected():
            dist.broadcast(torch.frombuffer(buffer, dtype=torch.uint8), 0, self._on_cpus)
        return bytes(buffer)

    @cached_property
    def _on_gpus(self) -> Any:
        return dist.new_group(backend="nccl") if dist.is_nccl_available() else self._on_cpus


_sharing: ContextVar[Processes | None] = ContextVar("sharing", default=None)


def launched() -> tuple[int, int]:
    """This process's rank, and how many were started."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    if all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR")):
        return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    return 0, 1


@contextlib.contextmanager
def together(wanted: bool = True) -> Iterator[Processes | None]:
    """All processes enter this block, and an error in one is raised in all. None if alone."""
    if not wanted or launched()[1] == 1:
        yield None
        return
    with _explaining_a_wait():
        if not dist.is_initialized():
            _join()
        processes = _processes_of(dist.group.WORLD)
    try:
        yield processes
    except ProcessFailed:
        raise
    except Exception as error:
        reason = str(error) if isinstance(error, InputError) else repr(error)
        with contextlib.suppress(ProcessFailed):
            processes.gather("failure", reason[:_LONGEST_ERROR])
        raise
    processes.gather("the end")


@contextlib.contextmanager
def sharing(processes: Processes | None) -> Iterator[None]:
    """The functions below use these `processes` in this block."""
    token = _sharing.set(processes)
    try:
        yield
    finally:
        _sharing.reset(token)


def shared_sum(terms: Callable[[np.ndarray], Tensor], count: int, like: Tensor) -> Tensor:
    """terms(0 … count − 1), where `terms` sums over the samples at the positions that it is given.

    Its gradient passes through this process's samples alone. If any blows up, all processes raise.
    """
    if (processes := _sharing.get()) is None:
        return terms(np.arange(count))
    positions = np.array_split(np.arange(count), processes.count)[processes.rank]
    own, lost = None, None
    try:
        with sharing(None):
            own = terms(positions) if len(positions) else None
    except BlowUp as error:
        lost = str(error)[:_LONGEST_ERROR]
    news = processes.gather("a sum", [lost, None if own is None else own.shape])
    if reasons := [reason for reason, _ in news if reason is not None]:
        raise BlowUp(reasons[0])
    own = like.new_zeros(news[0][1]) if own is None else own.to(like.dtype)
    total = own.detach().clone(memory_format=torch.contiguous_format)
    processes.add(total)
    return total + (own - own.detach()) if own.requires_grad else total


def add_gradients(parameters: Sequence[Tensor]) -> None:
    """Sum them over the processes. One that no process has stays None, so Adam leaves it out."""
    if (processes := _sharing.get()) is None:
        return
    flags = processes.gather("gradients", "".join("01"[p.grad is not None] for p in parameters))
    used = [p for p, *found in zip(parameters, *flags, strict=True) if "1" in found]
    gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in used]
    _add_all(processes, gradients)
    for parameter, gradient in zip(used, gradients, strict=True):
        parameter.grad = gradient


def copy_from_first(parameters: Sequence[Tensor]) -> None:
    """Devices round differently, so values that each process has computed may differ a little."""
    if (processes := _sharing.get()) is not None:
        processes.gather(f"{sum(p.numel() for p in parameters)} parameters")
        _add_all(processes, [p.detach().mul_(processes.rank == 0) for p in parameters])


def agreed(value: float) -> float:
    """The first process's `value`, for a decision that all must take alike."""
    processes = _sharing.get()
    return value if processes is None else processes.gather("a decision", value)[0]


def largest(value: int) -> int:
    """The largest of all the processes' values."""
    processes = _sharing.get()
    return value if processes is None else max(processes.gather("a maximum", value))


def _add_all(processes: Processes, tensors: Sequence[Tensor]) -> None:
    if tensors:
        flat = torch.cat([tensor.flatten() for tensor in tensors])
        processes.add(flat)
        for tensor, total in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
            tensor.copy_(total.view(tensor.shape))


@contextlib.contextmanager
def _explaining_a_wait() -> Iterator[None]:
    """A script that trains in one of its processes alone would seem to hang."""
    text = (
        "Process %d of %d is waiting for the others, which must all make this call. To train in "
        "one alone, give distributed=False, or unset WORLD_SIZE for the command."
    )
    timer = threading.Timer(_SILENT_SECONDS, log.warning, (text, *launched()))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _join() -> None:
    if torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    dist.init_process_group("gloo", timeout=_LONGEST_WAIT)
    atexit.register(_leave)


def _leave() -> None:
    _processes_of.cache_clear()
    if dist.is_initialized():
        dist.destroy_process_group()


@cache
def _processes_of(world: Any) -> Processes:
    return Processes()


@contextlib.contextmanager
def _connected() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ProcessFailed(
            f"Another process has ended or cannot be reached ({error}). See its output, and run "
            "the same command to go on."
        ) from error
