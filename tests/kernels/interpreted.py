"""The Triton kernels under the interpreter. test_triton.py runs these in a process of their own,
because TRITON_INTERPRET must be set before anything imports triton."""

import pytest
import torch
from triton.runtime.interpreter import InterpretedFunction

from learn_lu.kernels import gpu, native
from tests.kernels import cases, gpu_cases
from tests.kernels.cases import MASKS, assert_matches_reference, make

# 185 cells: one block and part of another.
SPACE = (5, 37)


@pytest.fixture(autouse=True)
def _quicker_calls(monkeypatch):
    """The interpreter sets its language up anew for each inner call, which is most of its time."""
    call, ready = InterpretedFunction.__call__, set()

    def once_a_module(function, *args, **kwargs):
        if function.fn.__module__ in ready:
            return function.rewrite()(*args, **kwargs)
        ready.add(function.fn.__module__)
        return call(function, *args, **kwargs)

    monkeypatch.setattr(InterpretedFunction, "__call__", once_a_module)


@pytest.fixture(autouse=True)
def _only_triton(monkeypatch):
    monkeypatch.delattr(native, "_library")
    monkeypatch.setattr(gpu, "_failed", False)
    yield
    assert not gpu._failed


@pytest.mark.parametrize("periodic", [(True, False), (False, True)], ids=str)
@MASKS
def test_values_and_gradients(periodic, masked):
    assert_matches_reference(make(SPACE, reach=3, masked=masked, counts=(1, 2, 1, 1)), periodic)


def test_several_members_channels_points_and_carriers():
    tensors = make((5, 13), dtype=torch.float32, masked=True, counts=(2, 3, 2, 3))
    assert_matches_reference(tensors, (True, False))


def test_many_laps_with_no_gradient_for_the_fields():
    tensors = make(SPACE, reach=100, dtype=torch.float32, counts=(1, 1, 2, 2))
    assert_matches_reference(tensors, (True, True), wanted=(1, 2))


@MASKS
def test_nan_and_huge_offsets(masked):
    cases.assert_survives_wild_offsets(torch.float32, (masked, not masked), masked)


@pytest.mark.parametrize("name", [*gpu_cases.CASES, *gpu_cases.VARIANTS])
def test_each_kernel_and_its_backward_pass(name, monkeypatch):
    case = (gpu_cases.CASES | gpu_cases.VARIANTS)[name]
    gpu_cases.assert_matches_torch(case, torch.empty(0, dtype=torch.float64), monkeypatch)


def test_the_balance_keeps_totals_in_float32_and_shows_a_nan():
    function, (density, change) = gpu_cases.balance(torch.empty(0))
    change[0, 1, 0, 25] = torch.nan
    moved = function(density, change)
    assert moved[0, 1, :, 20:].isnan().all()
    assert moved[0, 0, :, 5:].min() >= 0
    gained = (moved.double() - density)[..., 5:19].sum((2, 3))
    assert gained.abs().max() < 2e-6


def test_second_derivatives_come_from_plain_torch():
    function, inputs = gpu_cases.noise_memory(torch.empty(0, dtype=torch.float64))
    inputs = [x[..., :3].clone().requires_grad_() for x in inputs]
    torch.autograd.gradgradcheck(function, inputs, fast_mode=True)
