"""The widths, areas and directions of a grid's cells, measured from where their centres lie."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from learn_lu.errors import InputError
from learn_lu.geometry.tripolar import NorthFold

#: In degrees from a right angle. Displacements are wrong by about its sine.
MOST_SKEW = 5.0
#: Between neighbouring steps. A missing row makes it 2.
MOST_STRETCH = 1.5


@dataclass(frozen=True, eq=False)
class Metric:
    """Arrays end in (y, x). They are NaN where positions are unknown, as on some models' land."""

    #: Longitude and latitude in radians, or x and y on a plane.
    points: np.ndarray
    #: (axis, y, x): NEMO's e1 and e2.
    widths: np.ndarray
    areas: np.ndarray
    #: (axis, east or north, y, x): the unit vector along each axis.
    frame: np.ndarray
    #: Degrees by which the axes miss a right angle, and the largest ratio of neighbouring steps.
    skew: np.ndarray
    stretch: np.ndarray
    #: The median cell's widths.
    typical: tuple[float, float]
    #: None on a plane.
    radius: float | None
    fold: NorthFold | None

    @staticmethod
    @np.errstate(invalid="ignore", divide="ignore")
    def of(
        points: np.ndarray,
        radius: float | None,
        *,
        periodic: bool = False,
        fold: NorthFold | None = None,
    ) -> "Metric":
        """`periodic` says that the first column follows the last."""
        places = points if radius is None else radius * unit_vectors(*points)
        steps = [steps_around(places, axis, periodic, fold) for axis in (0, 1)]
        tangents = np.stack([slope(around) for around in steps])
        if radius is not None:
            tangents = np.einsum("pcyx,qcyx->pqyx", tangents, east_and_north(*points))
        widths = np.linalg.norm(tangents, axis=1)
        first, second = tangents / widths[:, None]
        skew = np.degrees(np.arcsin(np.abs((first * second).sum(0)).clip(max=1)))
        if np.isnan(skew).all():
            raise InputError("The grid's cells all lie in one place. Check its coordinates.")
        # A file may run from north to south, which makes its axes left-handed.
        hand = np.sign(np.nanmedian(first[0] * second[1] - first[1] * second[0]))
        east, north = first[0] + hand * second[1], first[1] - hand * second[0]
        frame = np.array([[east, north], [-hand * north, hand * east]]) / np.hypot(east, north)
        lengths = np.linalg.norm([around[1:3] for around in steps], axis=2)
        stretch = np.fmax.reduce(lengths.max(1) / lengths.min(1), initial=1)
        across, up = (float(np.median(width[np.isfinite(skew)])) for width in widths)
        areas = widths.prod(0)
        return Metric(points, widths, areas, frame, skew, stretch, (across, up), radius, fold)

    def with_sizes(self, areas: np.ndarray | None, widths: np.ndarray | None) -> "Metric":
        """With a model's own areas and widths, wherever those are positive."""
        if widths is not None:
            widths = np.where(widths > 0, widths, self.widths)
            return replace(self, widths=widths, areas=widths.prod(0)).with_sizes(areas, None)
        if areas is None:
            return self
        return replace(self, areas=np.where(areas > 0, areas, self.areas))

    @cached_property
    def is_aligned(self) -> bool:
        """Whether x runs east and y north everywhere."""
        return not (np.abs(self.frame - np.eye(2)[..., None, None]) > 1e-3).any()

    def require_orthogonal(self, sea: np.ndarray) -> None:
        """Land is not checked, since models hide their grid's own poles there."""
        flaws = {
            "has no usable position or width": np.isnan(self.skew),
            f"is not orthogonal, with axes over {MOST_SKEW:g}° from a right angle,": (
                self.skew > MOST_SKEW
            ),
            f"is too unevenly spaced, with a step over {MOST_STRETCH:g} times the next,": (
                self.stretch > MOST_STRETCH
            ),
        }
        for flaw, cells in flaws.items():
            if (cells := cells & sea).any():
                x, y = self.points[:, cells][:, 0] * (180 / math.pi if self.radius else 1)
                place = f"{y:.4g}°N {x:.4g}°E" if self.radius else f"x = {x:.4g}, y = {y:.4g}"
                raise InputError(
                    f"The grid {flaw} in {cells.sum():,} cells with values, first at {place}. "
                    "Mask those cells or cut them off, or regrid the data, for example with "
                    "`cdo remapcon,r360x180 in.nc out.nc` or xESMF."
                )


def unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Points of the unit sphere as (3, ...), from radians."""
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def angles_of(places: np.ndarray) -> np.ndarray:
    """The reverse of `unit_vectors`, for vectors of any length."""
    x, y, z = places
    return np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def east_and_north(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Unit vectors in space, as (2, 3, ...)."""
    east = [-np.sin(lon), np.cos(lon), 0 * lon]
    return np.array([east, unit_vectors(lon, lat + math.pi / 2)])


def steps_around(
    values: np.ndarray, axis: int, periodic: bool, fold: NorthFold | None
) -> np.ndarray:
    """(c, y, x) → (4, c, y, x): the changes over the two faces before each cell and the two after.

    They are NaN past an edge.
    """
    size, dim = values.shape[-1 - axis], -1 - axis
    margins = [(2, 2) if d == dim else (0, 0) for d in range(-3, 0)]
    if axis == 0 and periodic:
        wide = np.pad(values, margins, mode="wrap")
    else:
        wide = np.pad(values, margins, constant_values=np.nan)
    if axis == 1 and fold is not None:
        wide[:, -2:] = fold.beyond(values, 2)
    steps = np.diff(wide, axis=dim)
    return np.stack([steps.take(range(first, first + size), dim) for first in range(4)])


def slope(steps: np.ndarray) -> np.ndarray:
    """The change per cell from `steps_around`: of fourth order where smooth, or else of second."""
    earlier, before, after, later = steps
    centred = (before + after) / 2
    correction = (before + after - earlier - later) / 12
    smooth = np.linalg.norm(correction, axis=0) < 0.02 * np.linalg.norm(centred, axis=0)
    found = np.where(smooth, centred + correction, centred)
    for one_sided in ((3 * after - later) / 2, (3 * before - earlier) / 2, after, before):
        found = np.where(np.isnan(found), one_sided, found)
    return found
