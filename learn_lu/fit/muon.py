"""Muon (Jordan et al., 2024): momentum steps whose matrices are made nearly orthogonal.

torch's own takes no convolutions, and works in bfloat16, which most processors emulate slowly.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9
# The most that a layer may amplify white noise. Unbounded, a stack of layers soon diverges.
_LARGEST_GAIN = 1.3
# A quintic that takes every singular value in (0, 1] close to 1 in five rounds.
_QUINTIC = (3.4445, -4.7750, 2.0315)


class Muon(torch.optim.Optimizer):
    """Steps have the root mean square of Adam's, so that one learning rate serves both."""

    def __init__(self, groups: Iterable[dict[str, Any]]) -> None:
        super().__init__(groups, {"weight_decay": 0.0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weights in (p for p in group["params"] if p.grad is not None):
                mean = self.state[weights].setdefault("mean", torch.zeros_like(weights))
                mean.lerp_(weights.grad, 1 - _MOMENTUM)
                direction = orthogonalised(weights.grad.lerp(mean, _MOMENTUM).flatten(1))
                length = 0.2 * max(direction.shape) ** 0.5 * group["lr"]
                weights.mul_(1 - group["lr"] * group["weight_decay"])
                weights.sub_(direction.reshape(weights.shape), alpha=length)
                largest = _LARGEST_GAIN * len(weights) ** 0.5
                weights.mul_((largest / weights.norm()).clamp(max=1))


def orthogonalised(matrix: Tensor) -> Tensor:
    """About U Vᵀ, for matrix = U S Vᵀ."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    a, b, c = _QUINTIC
    x = matrix / (matrix.norm() + 1e-20)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x
