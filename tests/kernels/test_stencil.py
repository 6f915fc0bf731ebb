import pytest
import torch

from learn_lu.kernels.stencil import Stencil, reference
from tests.kernels.cases import DTYPES


def random(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(len(shape)))


def by_rolling(fields, weights, dim):
    return sum(weights[o + 2] * fields.roll(-o, dim) for o in range(-2, 3))


@DTYPES
@pytest.mark.parametrize(
    "space", [(9,), (2, 3), (4, 4), (5, 19), (7, 20), (6, 33), (5, 64), (4, 5, 49)], ids=str
)
def test_values_and_the_adjoint_along_every_axis(dtype, space):
    weights = random(5, *space, dtype=dtype)
    fields = random(2, 3, *space, dtype=dtype).requires_grad_()
    for dim in range(-len(space), 0):
        actual, expected = Stencil(weights, dim)(fields), by_rolling(fields, weights, dim)
        torch.testing.assert_close(actual, expected)
        torch.testing.assert_close(reference(fields, weights, dim), expected)
        grads = [torch.autograd.grad(out, fields, fields.cos()) for out in (actual, expected)]
        torch.testing.assert_close(*grads)


def test_strided_fields():
    weights, fields = random(5, 6, 21), random(2, 3, 21, 6).mT
    torch.testing.assert_close(Stencil(weights, -1)(fields), by_rolling(fields, weights, -1))


def test_forward_mode_batched_and_second_derivatives():
    stencil, fields = Stencil(random(5, 4, 6), -1), random(4, 6).requires_grad_()
    torch.autograd.gradcheck(stencil, fields, check_forward_ad=True, check_batched_grad=True)
    torch.autograd.gradgradcheck(stencil, fields)


def test_weights_that_are_learnt_get_their_gradient():
    weights = random(5, 4, 6).requires_grad_()
    torch.autograd.gradcheck(lambda weights: Stencil(weights, -1)(random(4, 6)), weights)


@pytest.mark.parametrize("fields", [random(4, 7), random(4, 6).float()], ids=["shape", "dtype"])
def test_fields_of_another_grid_are_refused(fields):
    with pytest.raises(ValueError, match=r"float64 fields ending in \(4, 6\)"):
        Stencil(random(5, 4, 6), -1)(fields)
