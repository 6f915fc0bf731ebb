import importlib.util
import os
from pathlib import Path

import pytest
import torch

from learn_lu.kernels.dispatch import sweep
from learn_lu.kernels.fusion import fusing
from learn_lu.kernels.stencil import Stencil
from tests.kernels import cases
from tests.kernels.cases import DTYPES, EDGES, MASKS, make

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs triton")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def test_the_kernels_match_the_reference_under_the_interpreter():
    result = cases.run_python(
        *("-m", "pytest", "-q", "--noconftest", Path(__file__).with_name("interpreted.py")),
        LEARN_LU_BACKEND="triton",
        TRITON_INTERPRET="1",
        PYTEST_DISABLE_PLUGIN_AUTOLOAD="1",
    )
    assert " passed" in result.stdout


@pytest.mark.skipif("TRITON_INTERPRET" in os.environ, reason="the interpreter cannot compile")
@pytest.mark.parametrize("name", ["forward_kernel", "backward_kernel"])
@pytest.mark.parametrize(("arch", "real", "masked"), [(80, "fp32", False), (90, "fp64", True)])
def test_the_kernels_compile_for_gpus(name, arch, real, masked):
    import triton
    from triton.backends.compiler import GPUTarget

    from learn_lu.kernels import triton_sweep

    kernel = getattr(triton_sweep, name)
    settings = {"CHANNELS": 4, "POINTS": 2, "CARRIERS": 2, "ROWS": 2, "BLOCK": triton_sweep.BLOCK}
    settings |= {"PERIODIC_X": True, "PERIODIC_Y": False, "MASKED": masked, "SCATTER": True}
    constants = {key: settings[key] for key in kernel.arg_names if key.isupper()}
    kinds = {"ny": "i32", "nx": "i32"} | dict.fromkeys(constants, "constexpr")
    signature = {key: kinds.get(key, f"*{real}") for key in kernel.arg_names}
    source = triton.compiler.ASTSource(kernel, signature, constants)
    compiled = triton.compile(source, target=GPUTarget("cuda", arch, 32))
    assert f".target sm_{arch}" in compiled.asm["ptx"]
    assert compiled.asm["cubin"]
    if real == "fp64":
        # The interpreter cannot show a constant that was rounded to float32 on its way in.
        assert "9.9999999999999995E-7" in compiled.asm["ttir"]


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
def test_stencils_are_compiled_on_cuda():
    fields = make(counts=(1, 1, 2, 5))[2][0]
    with fusing():
        actual = Stencil(fields[0].cuda(), -1)(fields.cuda().requires_grad_())
    assert "Compiled" in actual.grad_fn.next_functions[0][0].name()
    torch.testing.assert_close(actual.cpu(), Stencil(fields[0], -1)(fields))
