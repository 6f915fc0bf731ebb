"""Linear solvers for a batch of independent problems."""

from collections.abc import Callable

import torch
from torch import Tensor

from learn_lu.geometry.maps import can_peek
from learn_lu.kernels.fusion import unfused

# On a GPU, the iterations between the checks that make the host wait.
_CHECK_EVERY = 8


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Each problem's inner product, shaped to multiply its vectors."""
    return torch.linalg.vecdot(a.flatten(1), b.flatten(1)).view(-1, *[1] * (a.ndim - 1))


def adjoint(operator: Callable[[Tensor], Tensor], like: Tensor) -> Callable[[Tensor], Tensor]:
    """The transpose of a linear `operator` on tensors shaped `like`, by autograd."""
    # Inside a checkpoint, each use of this graph would otherwise run the whole checkpoint again.
    keep = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
    with torch.enable_grad(), unfused(), keep:
        probe = torch.zeros_like(like, requires_grad=True)
        image = operator(probe)

    def transpose(values: Tensor) -> Tensor:
        return torch.autograd.grad(
            image, probe, values, retain_graph=True, create_graph=values.requires_grad
        )[0]

    return transpose


def conjugate_gradients(
    operator: Callable[[Tensor], Tensor], rhs: Tensor, *, tolerance: float | Tensor, iterations: int
) -> tuple[Tensor, Tensor]:
    """Solve A x = rhs for a symmetric, positive semi-definite A. Returns x and `converged`.

    A problem stops once its own residual has fallen by `tolerance`, so its solution does not
    depend on the others in the batch, nor on how often the host looks.
    """
    solution, residual, direction = torch.zeros_like(rhs), rhs, rhs
    size = dot(rhs, rhs)
    goal = tolerance**2 * size
    for done in range(iterations):
        active = size > goal
        if (can_peek(active) or done % _CHECK_EVERY == 0) and not active.any():
            break
        image = operator(direction)
        curvature = dot(direction, image)
        step = _ratio(size, curvature, active & (curvature > 0))
        solution = torch.addcmul(solution, step, direction)
        residual = torch.addcmul(residual, step, image, value=-1)
        previous, size = size, dot(residual, residual)
        direction = torch.addcmul(residual, _ratio(size, previous, active), direction)
    return solution, (size <= goal).flatten()


def _ratio(top: Tensor, bottom: Tensor, wanted: Tensor) -> Tensor:
    return wanted * top / torch.where(wanted, bottom, 1)
