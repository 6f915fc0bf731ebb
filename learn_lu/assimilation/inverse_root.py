"""(I + S)^−½ v for many small positive semi-definite matrices S, and a few vectors v each.

Matrices are (n, n, batch) and vectors (n, count, batch). With the batch last, each step of the
arithmetic runs over the whole batch at once, where LAPACK would take one matrix at a time.
"""

import math
from functools import cache

import numpy as np
import torch
from scipy.special import ellipj, ellipk
from torch import Tensor

# Beyond these bounds on the eigenvalues, rounding could leave I + S indefinite, or spoil the
# elliptic functions.
_LARGEST_EIGENVALUE = {torch.float32: 2.0**20, torch.float64: 2.0**24}


def inverse_root(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Reduce each matrix to tridiagonal form, where a sum of resolvents gives the root cheaply.

    Nothing is iterated: the number of terms follows from a bound on the eigenvalues, and leaves
    an error below round-off. Matrices that are too large for that go to `reference`.
    """
    bound = 1 + matrices.diagonal().sum(1)
    tame = bound <= _LARGEST_EIGENVALUE[matrices.dtype]
    if not tame.all():
        result = inverse_root(matrices.where(tame, 0), vectors)
        result[..., ~tame] = reference(matrices[..., ~tame], vectors[..., ~tame])
        return result
    diagonal, beside, mirrors = _tridiagonalise(matrices)
    terms = _quadrature(math.ceil(math.log2(max(float(bound.max()), 2))), matrices.dtype)
    shifts, weights = terms.to(matrices)
    result = _sum_resolvents(diagonal + 1, beside, _reflect(vectors, mirrors), shifts, weights)
    return _reflect(result, mirrors[::-1])


def reference(matrices: Tensor, vectors: Tensor) -> Tensor:
    """The same by eigendecomposition."""
    values, modes = torch.linalg.eigh(matrices.permute(2, 0, 1))
    gain = (1 + values.clamp(min=0)).rsqrt().unsqueeze(1)
    return ((vectors.permute(2, 1, 0) @ modes * gain) @ modes.mT).permute(2, 1, 0)


def _tridiagonalise(matrices: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Householder's reduction: the diagonal, the one beside it, and each u of I − u uᵀ."""
    work, mirrors = matrices.clone(memory_format=torch.contiguous_format), []
    # A column this short is nothing beside I, and its square could underflow.
    negligible = torch.finfo(work.dtype).eps ** 2
    for k in range(1, len(work) - 1):
        u, rest = work[k - 1, k:].clone(), work[k:, k:]
        length = u.square().sum(0).sqrt().copysign(u[0])
        u[0] += length
        u *= (length * u[0]).rsqrt().where(length.abs() > negligible, 0)
        work[k - 1, k] = -length
        w = (u[:, None] * rest).sum(0)
        w.addcmul_(u, (u * w).sum(0), value=-0.5)
        rest.addcmul_(u[:, None], w, value=-1).addcmul_(w[:, None], u, value=-1)
        mirrors.append(u)
    return work.diagonal().T, work.diagonal(1).T, mirrors


def _reflect(vectors: Tensor, mirrors: list[Tensor]) -> Tensor:
    vectors = vectors.clone(memory_format=torch.contiguous_format)
    for u in mirrors:
        tail = vectors[-len(u) :]
        tail.addcmul_(u[:, None], (u[:, None] * tail).sum(0), value=-1)
    return vectors


def _sum_resolvents(
    diagonal: Tensor, beside: Tensor, vectors: Tensor, shifts: Tensor, weights: Tensor
) -> Tensor:
    """Σ_j weights[j] (T + shifts[j])⁻¹ v, by Thomas's algorithm for the tridiagonal T."""
    pivots = diagonal[:, None, None] + shifts[:, None, None]
    ratios, rows = [], [vectors[0].repeat(len(shifts), 1, 1)]
    for i, coupling in enumerate(beside.contiguous()):
        ratios.append(coupling / pivots[i])
        pivots[i + 1].addcmul_(ratios[i], coupling, value=-1)
        rows.append(torch.addcmul(vectors[i + 1], ratios[i], rows[i], value=-1))
    for i in reversed(range(len(rows))):
        rows[i] /= pivots[i]
        if i < len(ratios):
            rows[i].addcmul_(ratios[i], rows[i + 1], value=-1)
    return torch.stack([torch.tensordot(weights, row, 1) for row in rows])


@cache
def _quadrature(octaves: int, dtype: torch.dtype) -> Tensor:
    """Shifts s and weights w with λ^−½ = Σ w / (λ + s) to round-off, for 1 ≤ λ ≤ κ = 2^octaves.

    This is the midpoint rule for (2/π) ∫ dt / (λ + t²) with t = sc(u | 1 − 1/κ). With N points its
    relative error is 4 exp(−2π² N / log 16κ).
    """
    largest = 2.0**octaves
    count = math.log(4 / torch.finfo(dtype).eps) * math.log(16 * largest) / (2 * math.pi**2)
    half = math.ceil(count / 2)
    step = ellipk(1 - 1 / largest) / (2 * half)
    sn, cn, dn, _ = ellipj((np.arange(half) + 0.5) * step, 1 - 1 / largest)
    shifts, weights = (sn / cn) ** 2, 2 / math.pi * step * dn / cn**2
    # The upper half mirrors the lower by t → √κ / t. Computed directly, its cn would lose digits.
    upper = largest / shifts, weights * math.sqrt(largest) / shifts
    return torch.from_numpy(np.hstack([(shifts, weights), upper]))
