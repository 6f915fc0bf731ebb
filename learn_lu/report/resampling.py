"""Fields of a curvilinear grid as an image in longitude and latitude, cell for cell."""

import numpy as np
from scipy.spatial import KDTree

from learn_lu.geometry.curvilinear import Curvilinear
from learn_lu.geometry.metric import unit_vectors

_PIXELS = 540, 360


class Resampling:
    """Each pixel shows the cell that it lies in. An uneven plane keeps its x and y."""

    def __init__(self, grid: Curvilinear) -> None:
        metric = grid.metric
        known = np.flatnonzero(np.isfinite(metric.areas))
        points = metric.points.reshape(2, -1)[:, known]
        reach = np.hypot(*metric.widths).ravel()[known] / 2
        if metric.radius:
            points, margin = np.degrees(points), np.degrees(min(metric.typical) / metric.radius)
            points[0] = _without_seam(points[0])
        else:
            margin = min(metric.typical)
        #: Of x and of y.
        self.limits = [(x.min() - margin / 2, x.max() + margin / 2) for x in points]
        if metric.radius:
            self.limits[1] = (max(self.limits[1][0], -90), min(self.limits[1][1], 90))
        self.centres = [
            low + (high - low) * (np.arange(size) + 0.5) / size
            for (low, high), size in zip(self.limits, _PIXELS, strict=True)
        ]
        pixels = np.array(np.meshgrid(*self.centres))
        if metric.radius:
            points, pixels = (
                metric.radius * unit_vectors(*np.radians(x)) for x in (points, pixels)
            )
        tree = KDTree(points.T, balanced_tree=False, compact_nodes=False)
        distance, nearest = tree.query(np.moveaxis(pixels, 0, -1), distance_upper_bound=reach.max())
        nearest = nearest.clip(max=len(known) - 1)
        self._cells = known[nearest]
        #: The pixels that the grid does not cover.
        self.outside = distance > 1.05 * reach[nearest]

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        """(..., y, x) on the grid → (..., row, column)."""
        pixels = fields.reshape(*fields.shape[:-2], -1)[..., self._cells]
        return np.where(self.outside, np.nan, pixels)


def _without_seam(lon: np.ndarray) -> np.ndarray:
    """Degrees east that start after the widest gap, or at 180°W if there is none to speak of."""
    ordered = np.sort(lon % 360)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    west = ordered[gaps.argmax()] - 1e-6 if gaps.max() > 20 else -180
    return (lon - west) % 360 + west
