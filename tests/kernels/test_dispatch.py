"""Whatever torch does to `sweep`, it reaches a back end that can serve it."""

import pytest
import torch
from torch._subclasses import FakeTensorMode

from learn_lu.errors import InputError
from learn_lu.kernels import dispatch, native
from learn_lu.kernels.compiler import find_compiler
from learn_lu.kernels.dispatch import sweep
from learn_lu.kernels.interpolation import reference
from learn_lu.kernels.stencil import Stencil
from tests.kernels import cases
from tests.kernels.cases import MASKS, make

PERIODIC = [True, False]


@pytest.mark.skipif(find_compiler() is None, reason="needs a C++ compiler")
@MASKS
def test_opcheck(masked):
    *inputs, wet = make((4, 5), masked=masked)
    grad = sweep(*inputs, PERIODIC, wet)
    torch.library.opcheck(dispatch.sweep_backward_op, (grad, *inputs, PERIODIC, wet, masked))
    inputs = [tensor.requires_grad_() for tensor in inputs]
    torch.library.opcheck(dispatch.sweep_op, (*inputs, PERIODIC, wet))


def test_sweep_compiles_as_one_graph():
    compiled = torch.compile(sweep, fullgraph=True, backend="aot_eager")
    cases.assert_matches_reference(make(masked=True), PERIODIC, function=compiled)


def test_first_and_second_derivatives_against_finite_differences():
    *inputs, wet = make((4, 5), reach=2, counts=(1, 1, 1, 1))
    inputs = [tensor.requires_grad_() for tensor in inputs]
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        check(lambda *tensors: sweep(*tensors, PERIODIC, wet), inputs, fast_mode=True)


def test_forward_mode_and_vmap():
    fields, offsets, carriers, wet = make()

    def linear(fields):
        return sweep(fields, offsets, carriers, PERIODIC, wet)

    with torch.autograd.forward_ad.dual_level():
        out = linear(torch.autograd.forward_ad.make_dual(fields, fields.cos()))
        tangent = torch.autograd.forward_ad.unpack_dual(out).tangent
    torch.testing.assert_close(tangent, linear(fields.cos()))
    torch.testing.assert_close(torch.vmap(linear)(fields[None])[0], linear(fields))


def test_three_dimensions_take_the_reference():
    cases.assert_matches_reference(make((4, 5, 6)), (True, False, False))


@MASKS
def test_meta_tensors_pass_through(masked):
    tensors = [None if tensor is None else tensor.to("meta") for tensor in make(masked=masked)]
    out, *grads = cases.value_and_gradients(sweep, tensors, PERIODIC)
    out = Stencil(torch.empty(5, 7, 37, dtype=out.dtype, device="meta"), -1)(out)
    assert out.shape == (2, 3, 3, 7, 37)
    assert all(tensor.is_meta for tensor in (out, *grads))


@pytest.mark.skipif(find_compiler() is None, reason="Triton needs a compiler")
def test_cuda_tensors_are_sent_to_the_custom_op(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.delattr(dispatch.interpolation, "reference")
    shapes = [tensor.shape for tensor in make(masked=True)]
    with FakeTensorMode():
        *inputs, wet = [torch.empty(shape, device="cuda") for shape in shapes]
        out = sweep(*inputs, PERIODIC, wet)
    assert (out.device.type, out.shape) == ("cuda", (2, 3, 3, 7, 37))


@pytest.mark.parametrize(
    ("position", "name"), list(enumerate(["fields", "offsets", "carriers", "wet"]))
)
def test_wrong_shapes_and_types_are_refused(position, name):
    tensors = list(make(masked=True))
    tensors[position] = tensors[position].float() if name == "offsets" else tensors[position][1:]
    with pytest.raises(ValueError, match=f"expected {name} of shape"):
        sweep(*tensors[:3], PERIODIC, tensors[3])


def test_the_references_can_be_forced(monkeypatch):
    monkeypatch.setenv("LEARN_LU_BACKEND", "torch")
    monkeypatch.delattr(native, "_library")
    *inputs, wet = make()
    out = sweep(*inputs, PERIODIC, wet)
    assert torch.equal(out, reference(*inputs, PERIODIC, wet))
    torch.testing.assert_close(Stencil(out.new_ones(5, 37), -1)(out).sum(), 5 * out.sum())


@pytest.mark.parametrize(
    ("name", "message"), [("cuda", "auto, torch or triton"), ("triton", "TRITON_INTERPRET=1")]
)
def test_a_back_end_that_cannot_run_is_refused(monkeypatch, name, message):
    monkeypatch.setenv("LEARN_LU_BACKEND", name)
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(InputError, match=message):
        sweep(*make()[:3], PERIODIC, None)


WITHOUT_A_COMPILER = """
import sys, torch
from learn_lu.kernels import dispatch, fusion, stencil

*inputs, wet, weights = torch.load(sys.argv[1])
with fusion.fusing():
    step = fusion.fused(lambda fields: stencil.Stencil(weights, -1)(fields))
    results = [step(dispatch.sweep(*inputs, [True, False], wet)) for _ in range(2)]
torch.save(results[-1], sys.argv[1])
assert "triton" not in sys.modules
"""


def test_without_a_compiler_it_says_so_once_and_gives_the_same_results(tmp_path):
    *inputs, wet = make(masked=True)
    weights, path = make(counts=(1, 1, 1, 5))[2][0, 0].clone(), tmp_path / "tensors.pt"
    torch.save([*inputs, wet, weights], path)
    result = cases.run_python("-c", WITHOUT_A_COMPILER, path, CXX="no-such-compiler")
    assert result.stderr.count("No C++ compiler was found") == 1
    expected = Stencil(weights, -1)(sweep(*inputs, PERIODIC, wet))
    torch.testing.assert_close(torch.load(path), expected, rtol=1e-11, atol=1e-11)
