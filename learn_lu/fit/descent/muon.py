"""Muon (Jordan et al., 2024): momentum steps whose matrices are made nearly orthogonal.

torch's own takes no convolutions, and works in bfloat16, which most processors emulate slowly.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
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
            # Layers of one shape go together, which on a GPU saves most of the launches.
            alike = defaultdict(list)
            for weights in (p for p in group["params"] if p.grad is not None):
                alike[weights.shape].append(weights)
            for layers in alike.values():
                self._step(layers, group["lr"], group["weight_decay"])

    def _step(self, layers: list[Any], rate: float, decay: float) -> None:
        for weights in (p for p in layers if "mean" not in self.state[p]):
            self.state[weights]["mean"] = torch.zeros_like(weights)
        means, grads = [self.state[p]["mean"] for p in layers], [p.grad for p in layers]
        torch._foreach_lerp_(means, grads, 1 - _MOMENTUM)
        direction = orthogonalised(_matrices(torch._foreach_lerp(grads, means, _MOMENTUM)))
        length = 0.2 * max(direction.shape[1:]) ** 0.5 * rate
        new = _matrices(layers).mul_(1 - rate * decay).sub_(direction, alpha=length)
        largest = _LARGEST_GAIN * new.shape[1] ** 0.5
        new.mul_((largest / new.norm(dim=(1, 2), keepdim=True)).clamp(max=1))
        torch._foreach_copy_(layers, new.view(-1, *layers[0].shape).unbind())


def _matrices(layers: Sequence[Tensor]) -> Tensor:
    return torch.stack(list(layers)).flatten(2).contiguous()


def orthogonalised(matrices: Tensor) -> Tensor:
    """About U Vᵀ, for each of `matrices` (..., row, column) = U S Vᵀ."""
    if matrices.shape[-2] > matrices.shape[-1]:
        return orthogonalised(matrices.mT).mT
    a, b, c = _QUINTIC
    x = matrices.reshape(-1, *matrices.shape[-2:])
    x = x / (x.norm(dim=(1, 2), keepdim=True) + 1e-20)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.view(matrices.shape)
