"""One evenly spaced axis, and the five-point differences that respect its ends and coasts."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from learn_lu.errors import InputError
from learn_lu.kernels.stencil import HALO

Boundary = Literal["periodic", "wall", "open", "pole", "fold"]

# Fourth-order values on a cell's two faces. Their difference is the centred derivative.
FACE_AFTER = np.array([0, -1, 7, 7, -1]) / 12
FACE_BEFORE = FACE_AFTER[::-1]


@dataclass(frozen=True)
class Axis:
    """`size` cells centred on `start + i spacing`. A wall lies half a cell past the last centre."""

    size: int
    spacing: float
    ends: tuple[Boundary, Boundary] = ("periodic", "periodic")
    start: float = 0.0

    def __post_init__(self) -> None:
        if self.size < 2 * HALO:
            raise InputError(
                f"Each axis needs at least {2 * HALO} cells, but one has {self.size}. "
                "Choose a wider region or a finer grid."
            )
        if not 0 < self.spacing < math.inf:
            raise InputError(f"The grid spacing must be positive, but is {self.spacing}.")
        half_periodic = (self.ends[0] == "periodic") != (self.ends[1] == "periodic")
        if half_periodic or not set(self.ends) <= set(get_args(Boundary)):
            raise InputError(
                "The ends of an axis must both be 'periodic', or each be 'wall', 'open', "
                f"'pole' or 'fold'; got {self.ends}."
            )

    @property
    def periodic(self) -> bool:
        return self.ends[0] == "periodic"

    @property
    def length(self) -> float:
        return self.size * self.spacing

    @property
    def centres(self) -> np.ndarray:
        return self.start + self.spacing * np.arange(self.size)


def reflected_weights(
    weights: np.ndarray, wet: np.ndarray, dim: int, ends: tuple[Boundary, Boundary], odd: bool
) -> np.ndarray:
    """Fold five-point `weights` (5, *space) back at edges and coasts, as in a mirror.

    An `odd` field changes sign in the mirror of a wall or coast, so its value on that face is
    zero. That is how no flux crosses one. At an open edge every field is even.
    """
    size = wet.shape[dim]
    cell = np.broadcast_to(np.arange(size).reshape(-1, *[1] * (-1 - dim)), wet.shape)
    passes_after = wet & np.roll(wet, -1, dim) & ((cell < size - 1) | (ends[1] == "periodic"))
    passes_before = np.roll(passes_after, 1, dim)

    folded = np.zeros((2 * HALO + 1, *wet.shape))
    folded[HALO] = weights[HALO]
    for side in (-1, 1):
        shift, heading, sign = np.zeros_like(cell), np.full_like(cell, side), np.ones(wet.shape)
        for distance in range(1, HALO + 1):
            here = (cell + shift) % size
            after, before = (
                np.take_along_axis(p, here, dim) for p in (passes_after, passes_before)
            )
            passes = np.where(heading > 0, after, before)
            leaves = np.where(
                heading > 0,
                (here == size - 1) & (ends[1] == "open"),
                (here == 0) & (ends[0] == "open"),
            )
            sign = np.where(odd & ~passes & ~leaves, -sign, sign)
            shift, heading = shift + heading * passes, np.where(passes, heading, -heading)
            for offset in range(-HALO, HALO + 1):
                folded[HALO + offset] += weights[HALO + side * distance] * sign * (shift == offset)
    return folded * wet
