import pytest
import torch

from learn_lu.fit.descent.muon import Muon, orthogonalised


@pytest.mark.parametrize("shape", [(6, 20), (20, 6)])
def test_the_singular_vectors_stay_and_the_values_come_near_one(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    u, _, vt = torch.linalg.svd(matrix, full_matrices=False)
    inner = u.T @ orthogonalised(matrix) @ vt.T
    torch.testing.assert_close(inner, inner.diag().diag(), rtol=0, atol=1e-4)
    assert 0.6 < inner.diag().min() <= inner.diag().max() < 1.25


def test_its_steps_are_those_of_torch_s_own():
    target = torch.randn(8, 18, generator=torch.Generator().manual_seed(0))
    ours, theirs = (torch.zeros(shape, requires_grad=True) for shape in ((8, 2, 3, 3), (8, 18)))
    options = {"lr": 0.1, "weight_decay": 0.1}
    optimisers = (
        Muon([{"params": [ours], **options}]),
        torch.optim.Muon([theirs], momentum=0.9, adjust_lr_fn="match_rms_adamw", **options),
    )
    for weights, optimiser in zip((ours, theirs), optimisers, strict=True):
        for _ in range(5):
            optimiser.zero_grad()
            (weights.flatten(1) - target).square().sum().backward()
            optimiser.step()
    assert (ours.flatten(1) - theirs).norm() < 0.05 * theirs.norm()
