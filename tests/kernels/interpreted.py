"""The Triton kernels under the interpreter. test_triton.py runs these in a process of their own,
because TRITON_INTERPRET must be set before anything imports triton."""

import pytest
import torch

from learn_lu.kernels import native
from tests.kernels import cases
from tests.kernels.cases import MASKS, assert_matches_reference, make

# 185 cells: one block and part of another.
SPACE = (5, 37)


@pytest.fixture(autouse=True)
def _only_triton(monkeypatch):
    monkeypatch.delattr(native, "_library")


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
