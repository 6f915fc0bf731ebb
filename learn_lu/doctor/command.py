"""Print the machine's description, and a row for each fast path as soon as it is checked."""

import os
import platform
import subprocess
from collections.abc import Iterator, Sequence
from importlib import metadata

import torch

from learn_lu.doctor.checking import TOLERANCE, check
from learn_lu.doctor.fast_paths import FAST_PATHS, MEMBERS, FastPath
from learn_lu.errors import BlowUp, InputError
from learn_lu.kernels import backend
from learn_lu.kernels.compiler import cache_folder, find_compiler
from learn_lu.kernels.devices import choose_device
from learn_lu.limits import format_bytes, require_memory

_SETTINGS = ("LEARN_LU_BACKEND", "LEARN_LU_COMPILE", "CXX", "OMP_NUM_THREADS", "TRITON_INTERPRET")
_ROW = "{:<38} {:<22} {:>10} {:>8} {:>9} {:>6}  {}"
# Plain torch's backward pass keeps about this many values for each cell of each member.
_VALUES_A_CELL = 1000


def doctor(device: str, precisions: Sequence[str], size: int, rounds: int) -> None:
    """Raises InputError at the end if a fast path fails, or disagrees with plain torch."""
    if size < 16 or rounds < 1:
        raise InputError(f"Expected --size from 16 and --rounds from 1; got {size} and {rounds}.")
    require_memory(8 * _VALUES_A_CELL * MEMBERS * size**2, f"--size {size}", "Choose a smaller.")
    chosen, wrong = choose_device(device), []
    backend.requested()
    for label, text in _machine(chosen):
        print(f"{label:<10}{text}", flush=True)
    for precision in precisions:
        like = torch.empty(0, dtype=getattr(torch, precision), device=chosen)
        print(f"\n{precision}, {MEMBERS} members of {size}², tolerance {TOLERANCE[like.dtype]:g}")
        heads = "Work", "Runs in", "Difference", "ms", "Plain, ms", "Ratio", ""
        print(_ROW.format(*heads).rstrip(), flush=True)
        for path in FAST_PATHS:
            for backward in (False, True)[: 1 + path.backward]:
                name = path.name + ", backward" * backward
                row, sound = _row(name, path, like, size, backward, rounds)
                print(row, flush=True)
                wrong += [] if sound else [f"{name} ({precision})"]
    if wrong:
        raise InputError(
            f"These failed, or disagree with plain torch: {'; '.join(wrong)}. Set "
            "LEARN_LU_BACKEND=torch to run without the fast paths, and report this output."
        )
    print("\nEvery fast path that runs here agrees with plain torch.")


def _row(
    name: str, path: FastPath, like: torch.Tensor, size: int, backward: bool, rounds: int
) -> tuple[str, bool]:
    try:
        found = check(path, like, size, backward=backward, rounds=rounds)
    except Exception as error:  # A compiler or a driver may raise anything, and the rest must run.
        # A wrong kernel's NaN may well end in a blow-up, which is no mistake of the user's.
        if isinstance(error, InputError) and not isinstance(error, BlowUp):
            raise
        reason = str(error).strip().partition("\n")[0]
        return f"{name:<38} FAILED with {type(error).__name__}: {reason}", False
    verdict = "DISAGREES" if not found.agrees else "ok" if found.back_ends else "no fast path"
    row = _ROW.format(
        name,
        ", ".join(found.back_ends) or "plain torch",
        f"{found.difference:.0e}",
        f"{1000 * found.seconds:.2f}",
        f"{1000 * found.plain_seconds:.2f}",
        f"{found.plain_seconds / found.seconds:.1f}",
        verdict,
    )
    return row, found.agrees


def _machine(device: torch.device) -> Iterator[tuple[str, str]]:
    versions = (f"{name} {_version(name)}" for name in ("learn-lu", "torch", "triton"))
    yield "Software", ", ".join([f"Python {platform.python_version()}", *versions])
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        details = f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {format_bytes(gpu.total_memory)}"
        yield "Device", f"{device}: {details}, CUDA {torch.version.cuda}"
    else:
        details = f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}"
        gpus = f"torch sees {torch.cuda.device_count()} GPUs"
        gpus = gpus if torch.version.cuda else "this build of torch has no CUDA"
        yield "Device", f"cpu: {details}, threads: {torch.get_num_threads()}; {gpus}"
    yield "Compiler", _compiler()
    yield "Cache", str(cache_folder())
    settings = [f"{name}={os.environ[name]}" for name in _SETTINGS if name in os.environ]
    yield "Settings", " ".join(settings) or "none"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _compiler() -> str:
    if (path := find_compiler()) is None:
        return "none. Install g++ or clang++, or name one in CXX"
    try:
        said = subprocess.run([path, "--version"], capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return f"{path}, which does not run"
    return "{}: {}".format(path, said.stdout.partition("\n")[0])
