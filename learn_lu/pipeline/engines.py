"""Run a stage's chunks in this process, or on a Dask cluster."""

import contextlib
import logging
import pickle
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch

from learn_lu.errors import InputError
from learn_lu.pipeline.config import Compute
from learn_lu.steps.runtime import Engine, Task

log = logging.getLogger(__name__)


@contextlib.contextmanager
def engine_for(settings: Compute) -> Iterator[Engine]:
    """A cluster is started, or joined, only when the first chunk is ready for it."""
    if settings.engine == "local":
        yield map
        return
    with contextlib.ExitStack() as stack:
        yield partial(_on_dask, cache(lambda: _connect(settings, stack)))


def _connect(settings: Compute, stack: contextlib.ExitStack) -> Any:
    try:
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise InputError(
            "compute=dask needs the package `distributed`: install the extra `cluster`."
        ) from error
    if settings.address is None:
        threads = str(max(1, torch.get_num_threads() // settings.workers))
        cluster = LocalCluster(
            n_workers=settings.workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            memory_limit=None,
            silence_logs=logging.ERROR,
            env={"OMP_NUM_THREADS": threads, "MKL_NUM_THREADS": threads},
        )
        return stack.enter_context(Client(stack.enter_context(cluster)))
    try:
        return stack.enter_context(Client(settings.address, timeout=10))
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {settings.address} ({error}). Check compute.address."
        ) from error


def _on_dask(connect: Callable[[], Any], task: Task, items: Sequence[Any]) -> Iterator[Any]:
    """Results come back in order, and only a few are under way at once, which bounds the memory."""
    packed, client, pending = _packed(task), connect(), deque[Any]()
    if not client.nthreads():
        log.info("Waiting for a worker to join the Dask scheduler.")
    for item in items:
        pending.append(client.submit(_Job(packed, item).run, pure=False))
        if len(pending) > 2 * max(len(client.nthreads()), 1):
            yield _result(pending.popleft())
    while pending:
        yield _result(pending.popleft())


def _packed(task: Task) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(task)
    except (pickle.PicklingError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"The work cannot be sent to Dask's workers ({error}). If your model holds a library, "
            "a file or a lock, keep that at the top level of its module, and let a plain function "
            "there use it. Or choose compute=local."
        ) from error


def _result(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except (KilledWorker, CancelledError) as error:
        raise InputError(
            "The Dask cluster lost a worker or its scheduler, perhaps for lack of memory. Finished "
            "stages are kept: run again, with fewer compute.workers if it recurs."
        ) from error


class _Job:
    """Opaque to Dask, which would search plain arguments for its own objects.

    It unpacks its own task, since a worker that fails to do so dies, and the run waits for ever.
    """

    def __init__(self, packed: bytes, item: Any) -> None:
        self.packed, self.item = packed, item
        # A model in the current folder may be found only after the workers have started.
        self.folders = [folder for folder in [str(Path.cwd())] if folder in sys.path]

    @torch.no_grad()
    def run(self) -> Any:
        sys.path += [folder for folder in self.folders if folder not in sys.path]
        try:
            task = pickle.loads(self.packed)
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"A Dask worker cannot load the work ({error}). Give it the same version of "
                "learn_lu, and your model under the same path."
            ) from error
        return task(self.item)
