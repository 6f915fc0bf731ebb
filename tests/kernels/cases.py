"""Inputs for `sweep`, and the comparison with the reference that every back end must pass."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from learn_lu.kernels import interpolation
from learn_lu.kernels.dispatch import sweep
from learn_lu.kernels.stencil import HALO

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["f32", "f64"])
MASKS = pytest.mark.parametrize("masked", [False, True], ids=["open", "masked"])
EDGES = pytest.mark.parametrize(
    "periodic", [(True, True), (True, False), (False, True), (False, False)], ids=str
)
TOLERANCE = {torch.float32: 2e-5, torch.float64: 1e-12}


def make(space=(7, 37), *, reach=0.9, dtype=torch.float64, masked=False, counts=(2, 3, 2, 3)):
    """Fields, offsets, carriers and a mask. The ghosts are random too, so a wrong one shows."""
    batch, channels, points, carriers = counts
    generator = torch.Generator().manual_seed(0)

    def uniform(*shape):
        return 2 * torch.rand(shape, generator=generator, dtype=dtype) - 1

    padded = [size + 2 * HALO for size in space]
    wet = None
    if masked:
        # Land wide enough to have an inland, one islet, and open water beyond.
        wet = torch.ones(padded, dtype=dtype)
        wet[..., :6, :7] = 0
        wet[..., -3, padded[-1] // 4] = 0
    return (
        uniform(batch, channels, *padded),
        reach * uniform(batch, points, len(space), *space),
        uniform(batch, points, carriers, *space),
        wet,
    )


def value_and_gradients(function, tensors, periodic, wanted=(0, 1, 2)):
    *inputs, wet = tensors
    inputs = [tensor.detach().requires_grad_(i in wanted) for i, tensor in enumerate(inputs)]
    out = function(*inputs, periodic, wet)
    weights = torch.arange(out.numel(), dtype=out.dtype, device=out.device).sin().view(out.shape)
    return out, *torch.autograd.grad(out, [inputs[i] for i in wanted], weights)


def assert_matches_reference(tensors, periodic, wanted=(0, 1, 2), function=sweep):
    actual = value_and_gradients(function, tensors, periodic, wanted)
    expected = value_and_gradients(interpolation.reference, tensors, periodic, wanted)
    for got, want in zip(actual, expected, strict=True):
        # Beside land a slope is a difference of terms divided by a small sum of weights.
        slack = 1 if tensors[-1] is None else 20
        tolerance = slack * TOLERANCE[want.dtype]
        torch.testing.assert_close(got, want, rtol=tolerance, atol=tolerance)


def assert_survives_wild_offsets(dtype, periodic, masked):
    fields, offsets, carriers, wet = make(dtype=dtype, masked=masked, counts=(1, 2, 1, 1))
    wild = torch.tensor([torch.nan, torch.inf, -torch.inf, 1e30, -1e30, 3e9, 9e8, -9e8, -123456.5])
    offsets[0, 0, 0, 0, : len(wild)] = wild
    offsets[0, 0, 1, -1, -len(wild) :] = wild
    tensors = (fields, offsets, carriers, wet)
    actual = value_and_gradients(sweep, tensors, periodic)
    expected = value_and_gradients(interpolation.reference, tensors, periodic)
    assert actual[0][0, :, 0, 0, 0].isnan().all()
    tolerance = {"rtol": 20 * TOLERANCE[dtype], "atol": 20 * TOLERANCE[dtype]}
    torch.testing.assert_close(actual[0], expected[0], equal_nan=True, **tolerance)
    # The slope at a NaN offset means nothing, though torch's clamp reports it as zero.
    expected[2][offsets.isnan()] = torch.nan
    for got, want in zip(actual[1:], expected[1:], strict=True):
        torch.testing.assert_close(got[want.isfinite()], want[want.isfinite()], **tolerance)


def run_python(*arguments, **environment):
    """Run Python afresh, for the settings that are read once in a process."""
    inherited = {key: value for key, value in os.environ.items() if key != "LEARN_LU_BACKEND"}
    result = subprocess.run(
        [sys.executable, *arguments],
        env=inherited | environment,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result
