import pytest
import torch

from learn_lu.assimilation.inverse_root import inverse_root, reference


def normal(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("largest", [1e-3, 1.0, 1e2, 9e5, 1e7, 1e12])
def test_the_root_is_exact_over_the_whole_range_of_eigenvalues(dtype, largest):
    values = largest * torch.logspace(-12, 0, 300, dtype=dtype)
    root = inverse_root(values.view(1, 1, -1), torch.ones(1, 1, 300, dtype=dtype)).flatten()
    error = root.double() * (1 + values.double()).sqrt() - 1
    assert error.abs().max() < 30 * torch.finfo(dtype).eps


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("size", "rank"), [(2, 2), (3, 1), (20, 3), (20, 40)])
def test_it_matches_the_eigendecomposition(dtype, size, rank):
    # From no station at all, through values whose squares underflow, to very precise stations.
    scales = torch.tensor([0, 1e-22, 1e-11, 1e-4, 0.3, 1, 10], dtype=torch.float64)
    factors, vectors = normal(size, rank, 7) * scales, normal(size, 5, 7).flip(0)
    matrices = torch.einsum("irb,jrb->ijb", factors, factors)
    error = inverse_root(matrices.to(dtype), vectors.to(dtype)) - reference(matrices, vectors)
    allowed = 30 * torch.finfo(dtype).eps * (1 + matrices.amax((0, 1)))
    assert (error.abs().amax((0, 1)) < allowed).all()


def test_a_matrix_that_rounding_leaves_indefinite_stays_finite_and_spoils_no_other():
    factors, vectors = normal(8, 2, 2).float() * torch.tensor([1, 1e6]), normal(8, 3, 2).float()
    matrices = torch.einsum("irb,jrb->ijb", factors, factors)
    torch.testing.assert_close(inverse_root(matrices, vectors), reference(matrices, vectors))
