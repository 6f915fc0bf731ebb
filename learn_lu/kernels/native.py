"""Build the sources in `cpp/` once for this processor, cache it, and call them on CPU tensors."""

import ctypes
import functools
import hashlib
import logging
import math
import os
import struct
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from learn_lu.kernels import usage
from learn_lu.kernels.compiler import cache_folder, find_compiler

log = logging.getLogger(__name__)

#: The fields of a C++ struct.
Record = tuple[Tensor | float | None, ...]

_SOURCES = Path(__file__).with_name("cpp")
_C_TYPES = {torch.float32: "float", torch.float64: "double"}
_FLAGS = ["-O2", "-std=c++17", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math"]
# Best first. Apple's compiler has no OpenMP, and some have no -march=native.
_TUNINGS = [["-march=native", "-fopenmp"], ["-march=native"], ["-fopenmp"], []]


def builds(dtype: torch.dtype) -> bool:
    """Whether there are native kernels for this type. The first call may compile them."""
    return dtype in _C_TYPES and _library(dtype) is not None


def sweep(
    fields: Tensor,
    offsets: Tensor,
    carriers: Tensor,
    wet: Tensor | None,
    out: Tensor,
    periodic: Sequence[bool],
) -> None:
    """Fill `out`. All tensors are contiguous, here and below."""
    call("sweep", fields, offsets, carriers, wet, out, _sizes(fields, carriers, periodic))


def sweep_backward(
    fields: Tensor,
    offsets: Tensor,
    carriers: Tensor,
    wet: Tensor | None,
    grad: Tensor,
    grads: tuple[Tensor | None, Tensor, Tensor],
    periodic: Sequence[bool],
) -> None:
    """Fill `grads`, the gradients of the fields (unless None), the offsets and the carriers."""
    sizes = _sizes(fields, carriers, periodic)
    call("sweep_backward", fields, offsets, carriers, wet, grad, *grads, sizes)


def stencil(fields: Tensor, weights: Tensor, out: Tensor, dim: int) -> None:
    """Fill `out`. The axis `dim` is negative and has at least four cells."""
    space = weights.shape[1:]
    batch, before = fields.numel() // space.numel(), math.prod(space[:dim])
    after = space.numel() // (before * space[dim])
    call("stencil", fields, weights, out, batch, before, space[dim], after)


def _sizes(fields: Tensor, carriers: Tensor, periodic: Sequence[bool]) -> object:
    batch, points, count, ny, nx = carriers.shape
    return (ctypes.c_int64 * 8)(batch, fields.shape[1], points, count, ny, nx, *periodic[::-1])


def box(fields: Tensor, periodic: Sequence[bool]) -> object:
    """The `Box` of sheet.h for fields (batch, channel, y, x)."""
    return (ctypes.c_int64 * 6)(*fields.shape, *periodic[::-1])


def dense(record: Record) -> Record:
    """With contiguous tensors, which must be kept for as long as their addresses are used."""
    return tuple(x.contiguous() if isinstance(x, Tensor) else x for x in record)


def packed(record: Record) -> bytes:
    """Addresses are taken at each call, since a grid and its tables may be copied."""
    kinds = "".join("d" if isinstance(value, float) else "q" for value in record)
    values = (value.data_ptr() if isinstance(value, Tensor) else value or 0 for value in record)
    return struct.pack(kinds, *values)


def call(name: str, first: Tensor, *rest: object) -> None:
    """Run a kernel, which trusts its caller with shapes, types and contiguity."""
    usage.used.add("C++")
    arguments = map(_to_c, (first, *rest, torch.get_num_threads()))
    getattr(_library(first.dtype), name)(*arguments)


def _to_c(value: object) -> object:
    if type(value) is int:
        return ctypes.c_int64(value)
    return ctypes.c_void_p(value.data_ptr()) if isinstance(value, Tensor) else value


@functools.cache
def _library(dtype: torch.dtype) -> ctypes.CDLL | None:
    compiler = find_compiler()
    if compiler is None:
        return None
    for tuning in _TUNINGS:
        try:
            flags = [*_FLAGS, *tuning, f"-DREAL={_C_TYPES[dtype]}"]
            return ctypes.CDLL(str(_build([compiler, *flags])))
        except (OSError, subprocess.CalledProcessError) as error:
            reason = _reason(error)
            log.debug("Could not build the native kernels with %s: %s", tuning, reason)
    log.warning(
        "%s could not build the %s kernels (%s), so they run in plain torch: the same results, "
        "several times slower. They need a C++17 compiler, which CXX can name, and a cache that "
        "can be written and executed, which XDG_CACHE_HOME can move.",
        compiler,
        dtype,
        reason,
    )
    return None


def _reason(error: OSError | subprocess.CalledProcessError) -> str:
    if isinstance(error, OSError):
        return str(error)
    lines = error.stderr.decode(errors="replace").splitlines() or [f"status {error.returncode}"]
    return next((line for line in lines if "error" in line), lines[0])


def _build(command: list[str]) -> Path:
    # The predefined macros name the compiler and the instruction set, so the nodes of a cluster
    # can share one cache.
    macros = subprocess.run(
        [*command, "-dM", "-E", "-x", "c++", os.devnull], capture_output=True, check=True
    ).stdout
    sources = [path.read_bytes() for path in sorted(_SOURCES.iterdir()) if path.is_file()]
    key = b"".join([*sorted(macros.splitlines()), *sources, str(command).encode()])
    target = cache_folder() / f"native-{hashlib.sha256(key).hexdigest()[:16]}.so"
    if not target.exists():
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            draft = Path(scratch) / target.name
            source = _SOURCES / "library.cpp"
            subprocess.run([*command, source, "-o", draft], capture_output=True, check=True)
            draft.replace(target)
    return target
