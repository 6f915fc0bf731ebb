"""Hand stencils to `torch.compile` when the work ahead repays the compilation.

The choice depends on the size of the job and never on timing, so a rerun rounds the same way.
"""

import contextlib
import contextvars
import functools
import logging
import os
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch

from learn_lu.kernels import backend, usage
from learn_lu.kernels.compiler import cache_folder, find_compiler

log = logging.getLogger(__name__)
P = ParamSpec("P")
R = TypeVar("R")

# Eager stencils get through this many values in about the time of one compilation.
WORTH_COMPILING = 1e8

_fusing = contextvars.ContextVar("fusing", default=False)
_failed = False


@contextlib.contextmanager
def fusing(work: float = float("inf")) -> Iterator[None]:
    """Compile the `fused` functions in this block if they will update `work` values in all.

    LEARN_LU_COMPILE=0 turns compilation off, and LEARN_LU_COMPILE=1 forces it.
    """
    setting = os.environ.get("LEARN_LU_COMPILE")
    wanted = setting == "1" or _fusing.get() or work >= WORTH_COMPILING
    token = _fusing.set(wanted and setting != "0")
    try:
        yield
    finally:
        _fusing.reset(token)


@contextlib.contextmanager
def unfused() -> Iterator[None]:
    """For graphs that are differentiated twice or more than once, which compiled code refuses."""
    token = _fusing.set(False)
    try:
        yield
    finally:
        _fusing.reset(token)


def fused(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function` inside `fusing`. Its first argument is a tensor with the batch in front.

    The batch size stays symbolic and the grid's shape does not, so a new batch size reuses the
    compiled code, and the loops over the grid have constant bounds.
    """

    @functools.cache
    def compiled() -> Callable[P, R]:
        keep_compiled_code()
        # Each grid is compiled apart, and torch's default allows only eight.
        options: dict[str, Any] = {"dynamic": False, "fullgraph": True, "recompile_limit": 64}
        return torch.compile(function, **options)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        global _failed
        if torch.compiler.is_compiling() or not _can_fuse(args[0]):
            return function(*args, **kwargs)
        try:
            result = compiled()(*_with_symbolic_batch(args), **kwargs)
            usage.used.add("torch.compile")
            return result
        # The base of a back end's failures, which include a GPU that is too old for Triton.
        except torch._dynamo.exc.ShortenTraceback as error:
            _failed = True
            reason = str(error).strip().splitlines()[0]
            log.warning("torch.compile failed (%s), so stencils run in plain torch.", reason)
        except torch._dynamo.exc.FailOnRecompileLimitHit:
            log.debug("%s has met too many grids to compile for another.", function)
        return function(*args, **kwargs)

    return call


def keep_compiled_code() -> None:
    """Move Inductor's cache out of the temporary folder, unless the user has chosen its place."""
    from torch._inductor.runtime.cache_dir_utils import default_cache_dir

    # Torch writes its default into the environment as soon as its compiler is imported.
    if os.environ.get("TORCHINDUCTOR_CACHE_DIR") in (None, default_cache_dir()):
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(cache_folder() / "inductor")


def _can_fuse(first: Any) -> bool:
    if _failed or not _fusing.get():
        return False
    if backend.requested() == "torch" or backend.is_transformed():
        return False
    return backend.has_triton() if first.is_cuda else first.is_cpu and find_compiler() is not None


def _with_symbolic_batch(args: tuple[Any, ...]) -> list[Any]:
    """Mark the batch axis of the leading tensor arguments, on views so that callers' stay clean."""
    marked = list(args)
    for position, value in enumerate(args):
        if not isinstance(value, torch.Tensor):
            break
        marked[position] = value.contiguous().view_as(value)
        torch._dynamo.maybe_mark_dynamic(marked[position], 0)
    return marked
