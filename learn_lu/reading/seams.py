"""Where a global grid meets itself, told from its positions: east with west, and a northern fold.

Points are (2, y, x): longitude and latitude in radians.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from learn_lu.geometry.metric import unit_vectors
from learn_lu.geometry.tripolar import NorthFold

_MOST_OVERLAP = 4


@dataclass(frozen=True)
class Seams:
    periodic: bool = False
    #: How many columns the east and the west both hold.
    overlap: int = 0
    fold: NorthFold | None = None
    #: Whether the last row only repeats one from the other side of the fold.
    repeated_row: bool = False

    @staticmethod
    def of(points: np.ndarray) -> "Seams":
        places = unit_vectors(*points)
        overlap = _overlap(places) if min(points.shape[1:]) > _MOST_OVERLAP else None
        if overlap is None:
            return Seams()
        inner = places[..., Seams(True, overlap).columns(points.shape[2])]
        # A grid with no repeated row would have its next one here.
        for repeated, rows in ((True, inner), (False, _continued(inner))):
            for through_centres in (False, True):
                pivot = _pivot(rows[:, -1], rows[:, -2 - through_centres], rows[:, -2])
                if pivot is not None:
                    fold = NorthFold(inner.shape[2], pivot, through_centres)
                    return Seams(True, overlap, fold, repeated)
        return Seams(True, overlap)

    def columns(self, size: int) -> slice:
        """Those that count. NEMO repeats one at each end."""
        return slice(self.overlap // 2, size - (self.overlap + 1) // 2)


def _overlap(places: np.ndarray) -> int | None:
    """None if the rows do not close."""
    for overlap in range(1, _MOST_OVERLAP + 1):
        if _is_near(places[..., -1], places[..., overlap - 1], places[..., -2]):
            return overlap
    ahead = _continued(places.swapaxes(1, 2))[:, -1]
    return 0 if _is_near(ahead, places[..., 0], places[..., -1]) else None


def _continued(places: np.ndarray) -> np.ndarray:
    """With one more row, extrapolated along each column."""
    ahead = 3 * (places[:, -1:] - places[:, -2:-1]) + places[:, -3:-2]
    return np.concatenate([places, ahead / np.linalg.norm(ahead, axis=0)], 1)


def _pivot(row: np.ndarray, image: np.ndarray, previous: np.ndarray) -> int | None:
    """The p for which `row` at i lies on `image` at p − i, if there is one."""
    known = np.flatnonzero(np.isfinite(row).all(0))
    if not known.size:
        return None
    size, nearest = row.shape[1], KDTree(np.nan_to_num(image.T)).query(row.T[known])[1]
    pivot = int(np.bincount((known + nearest) % size).argmax())
    return pivot if _is_near(row, image[:, (pivot - np.arange(size)) % size], previous) else None


def _is_near(line: np.ndarray, other: np.ndarray, neighbours: np.ndarray) -> bool:
    """Whether most of a `line` of points is within a quarter of a cell of an `other`."""
    miss, cell = (np.linalg.norm(line - points, axis=0) for points in (other, neighbours))
    return 2 * (miss < cell / 4).sum() > np.isfinite(miss + cell).sum()
