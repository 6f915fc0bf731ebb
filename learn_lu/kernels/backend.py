"""Decide which implementation may run.

LEARN_LU_BACKEND is one of

    auto    C++ on the CPU and Triton on CUDA, where they are available (the default)
    torch   the plain torch references, with nothing compiled
    triton  Triton for CPU tensors too, which needs TRITON_INTERPRET=1 and is meant for tests
"""

import functools
import importlib
import logging
import os

import torch
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.kernels import native
from learn_lu.kernels.compiler import find_compiler

log = logging.getLogger(__name__)


def requested() -> str:
    """The value of LEARN_LU_BACKEND."""
    name = os.environ.get("LEARN_LU_BACKEND") or "auto"
    if name not in ("auto", "torch", "triton"):
        raise InputError(f"LEARN_LU_BACKEND must be auto, torch or triton, not {name!r}.")
    return name


def choose(device: torch.device, dtype: torch.dtype) -> str:
    """Which of "native", "triton" and "torch" runs a two-dimensional `sweep`."""
    name, kind = requested(), device.type
    if name == "torch" or dtype not in (torch.float32, torch.float64):
        return "torch"
    if kind == "cuda":
        return "triton" if has_triton() else "torch"
    if kind == "cpu" and name == "triton":
        if os.environ.get("TRITON_INTERPRET") != "1" or not _imports_triton():
            raise InputError(
                "LEARN_LU_BACKEND=triton on the CPU needs triton installed and TRITON_INTERPRET=1."
            )
        return "triton"
    return "native" if kind == "cpu" and native.builds(dtype) else "torch"


# What torch.compiler.assume_constant_result does, without its second-long import of the compiler.
choose._dynamo_marked_constant = True  # type: ignore[attr-defined]


def has_triton() -> bool:
    """Whether Triton can run on a GPU. It builds its launchers with the host's compiler."""
    return _imports_triton() and find_compiler() is not None


@functools.cache
def _imports_triton() -> bool:
    try:
        importlib.import_module("triton")
    except ImportError:
        log.warning("triton is not installed, so CUDA tensors run in plain torch.")
        return False
    return True


def is_plain(tensor: Tensor) -> bool:
    """Whether `tensor` has memory of its own, and nothing is tracing what is done to it."""
    return (
        not torch.compiler.is_compiling()
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and not torch._C._len_torch_dispatch_stack()
        and torch._C._has_storage(tensor)
    )


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode differentiation is on. Only references serve them."""
    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )


def needs_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def runs_natively(first: Tensor, *others: Tensor) -> bool:
    """Whether these tensors can be handed to the C++ kernels as raw memory."""
    return (
        all(is_plain(x) and x.is_cpu and x.dtype == first.dtype for x in (first, *others))
        and not is_transformed()
        and choose(first.device, first.dtype) == "native"
    )
