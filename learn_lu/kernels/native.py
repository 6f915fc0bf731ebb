"""Build `native.cpp` once for this processor, cache it, and call it on CPU tensors."""

import ctypes
import functools
import hashlib
import logging
import os
import subprocess
import tempfile
from pathlib import Path

import torch
from torch import Tensor

from learn_lu.kernels.compiler import find_compiler

log = logging.getLogger(__name__)

_SOURCE = Path(__file__).with_name("native.cpp")
_C_TYPES = {torch.float32: "float", torch.float64: "double"}
_FLAGS = ["-O3", "-std=c++17", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math"]
# Not every compiler knows these: Apple's has no OpenMP, and the last is for x86 alone.
_OPTIONAL_FLAGS = ["-march=native", "-fopenmp", "-mprefer-vector-width=512"]


def serves(tensor: Tensor) -> bool:
    """Whether the native kernels can take this tensor."""
    if torch.compiler.is_compiling() or not tensor.is_cpu or tensor.dtype not in _C_TYPES:
        return False
    return _library(tensor.dtype) is not None


def call(name: str, *arguments: Tensor | int | list[int] | None) -> None:
    """Run the C function `name` on contiguous tensors, with torch's number of threads."""
    dtype = next(value.dtype for value in arguments if isinstance(value, Tensor))
    converted = [_to_c(value) for value in (*arguments, torch.get_num_threads())]
    getattr(_library(dtype), name)(*converted)


def _to_c(value: Tensor | int | list[int] | None) -> object:
    if isinstance(value, Tensor):
        return ctypes.c_void_p(value.data_ptr())
    if isinstance(value, list):
        return (ctypes.c_int64 * len(value))(*value)
    return None if value is None else ctypes.c_int64(value)


@functools.cache
def _library(dtype: torch.dtype) -> ctypes.CDLL | None:
    compiler = find_compiler()
    if compiler is None:
        return None
    for count in range(len(_OPTIONAL_FLAGS), -1, -1):
        try:
            flags = [*_FLAGS, *_OPTIONAL_FLAGS[:count], f"-DREAL={_C_TYPES[dtype]}"]
            return ctypes.CDLL(str(_build([compiler, *flags])))
        except (OSError, subprocess.CalledProcessError) as error:
            log.debug("Could not build the native kernels: %s", error)
    log.warning("%s could not build the %s kernels, so they run in plain torch.", compiler, dtype)
    return None


def _build(command: list[str]) -> Path:
    # The predefined macros name the compiler and the instruction set, so the nodes of a cluster
    # can share one cache.
    macros = subprocess.run(
        [*command, "-dM", "-E", "-x", "c++", os.devnull], capture_output=True, check=True
    ).stdout
    key = b"".join([*sorted(macros.splitlines()), _SOURCE.read_bytes(), str(command).encode()])
    target = _cache_folder() / f"native-{hashlib.sha256(key).hexdigest()[:16]}.so"
    if not target.exists():
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            draft = Path(scratch) / target.name
            subprocess.run([*command, _SOURCE, "-o", draft], capture_output=True, check=True)
            draft.replace(target)
    return target


def _cache_folder() -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "learn_lu"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(tempfile.mkdtemp(prefix="learn_lu-"))
    return folder
