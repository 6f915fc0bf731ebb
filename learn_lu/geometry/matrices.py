"""Fields of small matrices, (batch, n, n, *space) with n ≤ 3, written out entry by entry.

`torch.linalg` wants the matrix last and is far slower on millions of 2 × 2 blocks.
"""

import torch
from torch import Tensor


def identity_like(matrix: Tensor) -> Tensor:
    n = matrix.shape[1]
    eye = torch.eye(n, dtype=matrix.dtype, device=matrix.device)
    return eye.view(1, n, n, *[1] * (matrix.ndim - 3))


def trace(matrix: Tensor) -> Tensor:
    diagonal = [matrix[:, p, p] for p in range(matrix.shape[1])]
    return sum(diagonal[1:], diagonal[0])


def determinant(matrix: Tensor) -> Tensor:
    m = _entries(matrix)
    terms = [m[0][q] * _cofactor(m, 0, q) for q in range(len(m))]
    return sum(terms[1:], terms[0])


def adjugate(matrix: Tensor) -> Tensor:
    """det(M) M⁻¹, which stays finite where M is singular."""
    m = _entries(matrix)
    entries = [_cofactor(m, q, p) for p in range(len(m)) for q in range(len(m))]
    return torch.stack(entries, 1).unflatten(1, matrix.shape[1:3])


def apply(matrix: Tensor, components: Tensor, slot: int = 0) -> Tensor:
    """Multiply one index of a tensor field (batch, nʳ, *space), stored row by row."""
    n = matrix.shape[2]
    parts = components.unflatten(1, (n**slot, n, -1)).unbind(2)
    columns = matrix[:, None, :, :, None].unbind(3)
    out = columns[0] * parts[0].unsqueeze(2)
    for column, part in zip(columns[1:], parts[1:], strict=True):
        out = torch.addcmul(out, column, part.unsqueeze(2))
    return out.flatten(1, 3)


def _entries(matrix: Tensor) -> list[tuple[Tensor, ...]]:
    return [row.unbind(1) for row in matrix.unbind(1)]


def _cofactor(m: list[tuple[Tensor, ...]], p: int, q: int) -> Tensor:
    if len(m) == 1:
        return torch.ones_like(m[0][0])
    if len(m) == 2:
        return m[1 - p][1 - q] if p == q else -m[1 - p][1 - q]
    a, b, c, d = (p + 1) % 3, (p + 2) % 3, (q + 1) % 3, (q + 2) % 3
    return m[a][c] * m[b][d] - m[a][d] * m[b][c]
