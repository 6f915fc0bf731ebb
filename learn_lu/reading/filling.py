"""Fill gaps smoothly, since models and derivatives need a value in every cell of the sea."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from learn_lu.geometry.grid import Grid

# 0 is the surface of least curvature, which overshoots in wide gaps. 1 is a membrane.
_TENSION = 0.25
# A pull towards the mean, which settles a basin that has no value at all.
_ANCHOR = 1e-8


def fill_gaps(values: np.ndarray, grid: Grid) -> np.ndarray:
    """(..., *space) with a spline in tension through each field's finite values.

    Nothing passes through land. Filled values stay within the field's range, so rain stays
    positive. Every field needs at least one value.
    """
    fields = values.reshape(-1, grid.mask.size).copy()
    sea, energy = grid.mask.ravel(), _energy(grid)
    solved = np.zeros_like(sea)
    for field in fields:
        gaps = ~np.isfinite(field) & sea
        if not gaps.any():
            continue
        if not np.array_equal(gaps, solved):
            rows, solved = energy[gaps], gaps
            solver = splu((rows[:, gaps] + _ANCHOR * sparse.eye_array(gaps.sum())).tocsc())
        known = field[sea & ~gaps].astype(np.float64)
        departure = np.where(sea & ~gaps, field - known.mean(), 0)
        filled = known.mean() - solver.solve(rows @ departure)
        field[gaps] = filled.clip(known.min(), known.max())
    return fields.reshape(values.shape)


def _energy(grid: Grid) -> sparse.csr_array:
    """(1 − tension) ∇⁴ − tension ∇² between neighbouring cells of the sea."""
    index, sea = np.arange(grid.mask.size).reshape(grid.shape), grid.mask.ravel()
    links = []
    for dim, axis in enumerate(grid.axes, 1):
        ends = np.stack([index, np.roll(index, -1, -dim)])
        links.append((ends if axis.periodic else np.delete(ends, -1, -dim)).reshape(2, -1))
    ends = np.concatenate(links, 1)
    ends = ends[:, sea[ends].all(0)]
    count = ends.shape[1]
    entries = np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), ends.ravel())
    differences = sparse.csr_array(entries, shape=(count, sea.size))
    laplacian = differences.T @ differences
    return sparse.csr_array((1 - _TENSION) * laplacian @ laplacian + _TENSION * laplacian)
