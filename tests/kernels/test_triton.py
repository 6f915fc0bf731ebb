import importlib.util
import os
import pkgutil
import re
from pathlib import Path
from unittest import mock

import pytest
import torch

from learn_lu.kernels import backend, gpu
from learn_lu.kernels.dispatch import sweep
from tests.kernels import cases, gpu_cases
from tests.kernels.cases import DTYPES, EDGES, MASKS, make

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs triton")
compiles = pytest.mark.skipif("TRITON_INTERPRET" in os.environ, reason="the interpreter is on")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def test_the_kernels_match_the_reference_under_the_interpreter():
    result = cases.run_python(
        *("-m", "pytest", "-q", "--noconftest", Path(__file__).with_name("interpreted.py")),
        LEARN_LU_BACKEND="triton",
        TRITON_INTERPRET="1",
        PYTEST_DISABLE_PLUGIN_AUTOLOAD="1",
    )
    assert " passed" in result.stdout


@pytest.fixture
def as_cuda(monkeypatch):
    """CPU tensors go to the Triton kernels. With no GPU, launching one then fails."""
    monkeypatch.setenv("LEARN_LU_BACKEND", "triton")
    monkeypatch.setattr(gpu, "_failed", False)
    monkeypatch.setattr(backend, "choose", lambda *_: backend.requested())


@compiles
@pytest.mark.parametrize(("arch", "dtype"), [(80, torch.float32), (90, torch.float64)], ids=str)
def test_the_kernels_compile_for_gpus(arch, dtype, as_cuda, monkeypatch):
    """From real launches, since Triton compiles for the values of their integers too."""
    import triton
    from triton.backends.compiler import GPUTarget

    from learn_lu.kernels import cuda

    driver = mock.Mock(get_current_target=lambda: GPUTarget("cuda", arch, 32))
    driver.get_current_device.return_value = f"sm_{arch}"
    monkeypatch.setattr(triton.runtime.driver, "_active", driver)
    built, variants = {}, set()

    def compile_only(kernel, grid):
        def launch(*arguments, **fixed):
            if (variant := (kernel, *fixed.items())) in variants:
                return
            variants.add(variant)
            built[kernel] = kernel.warmup(*arguments, grid=grid, **fixed).asm
            assert f".target sm_{arch}" in built[kernel]["ptx"]
            assert built[kernel]["cubin"]
            if dtype == torch.float64:
                # The interpreter cannot show a value that was rounded to float32 on its way in.
                assert not re.search(r"\bf32\b|xf32", built[kernel]["ttir"])

        return launch

    monkeypatch.setattr(triton.JITFunction, "__getitem__", compile_only)
    monkeypatch.setattr(gpu, "launching", lambda start: start())
    for case in gpu_cases.CASES.values():
        gpu_cases.value_and_gradients(case, torch.empty(0, dtype=dtype))
    cases.value_and_gradients(sweep, make(dtype=dtype, masked=arch == 90), (True, False))

    for module in pkgutil.iter_modules(cuda.__path__, f"{cuda.__name__}."):
        members = vars(importlib.import_module(module.name))
        assert all(members[name] in built for name in members if name.endswith("_kernel"))


@compiles
@pytest.mark.skipif(torch.cuda.is_available(), reason="needs Triton to fail")
def test_kernels_that_cannot_be_built_run_in_plain_torch_with_one_warning(as_cuda, caplog):
    cases.assert_matches_reference(make(masked=True), (True, False))
    for case in gpu_cases.CASES.values():
        with pytest.MonkeyPatch.context() as patch:
            gpu_cases.assert_matches_torch(case, torch.empty(0, dtype=torch.float64), patch)
    assert caplog.text.count("Triton failed") == 1


def on_cuda(tensors):
    return [None if tensor is None else tensor.cuda() for tensor in tensors]


@needs_cuda
@DTYPES
@EDGES
@MASKS
def test_values_and_gradients_on_cuda(dtype, periodic, masked):
    cases.assert_matches_reference(on_cuda(make(reach=3, dtype=dtype, masked=masked)), periodic)


@needs_cuda
def test_the_host_never_waits_for_the_gpu():
    tensors = on_cuda(make(masked=True))
    cases.value_and_gradients(sweep, tensors, (True, False))
    torch.cuda.set_sync_debug_mode("error")
    try:
        cases.value_and_gradients(sweep, tensors, (True, False))
    finally:
        torch.cuda.set_sync_debug_mode("default")


@needs_cuda
@DTYPES
@pytest.mark.parametrize("name", [*gpu_cases.CASES, *gpu_cases.VARIANTS])
def test_each_kernel_on_cuda(name, dtype, monkeypatch):
    case = (gpu_cases.CASES | gpu_cases.VARIANTS)[name]
    gpu_cases.assert_matches_torch(case, torch.empty(0, dtype=dtype, device="cuda"), monkeypatch)
    assert not gpu._failed
