"""Orthogonal grids in closed form, and smooth fields and maps on the sphere to test them with."""

import numpy as np
from scipy.spatial.transform import Rotation

from learn_lu.geometry.metric import angles_of, east_and_north, unit_vectors
from learn_lu.geometry.sphere import EARTH_RADIUS

TILT = Rotation.from_euler("xyz", [35, -80, 20], degrees=True).as_matrix()


def stretched(n):
    """Points (2, n, n + 4) around the north pole, with exact areas. Cells vary by half again."""

    def angles(size, shift):
        s = (np.arange(size + (shift == 0)) + shift) / size
        return 0.9 * (s - 0.5) + 0.03 * np.sin(2 * np.pi * s)

    places = np.einsum(
        "ab,byx->ayx", TILT, unit_vectors(*np.meshgrid(angles(n + 4, 0.5), angles(n, 0.5)))
    )
    areas = np.outer(np.diff(np.sin(angles(n, 0))), np.diff(angles(n + 4, 0)))
    return angles_of(places), EARTH_RADIUS**2 * areas


def tripolar(n, through_centres=False, repeated=False):
    """A cap of confocal ellipses that close on a seam, and its sea. The two foci are on land.

    It has `repeated` more columns at each end and rows past the seam. NEMO has one.
    """
    columns = np.arange(-repeated, 4 * n + repeated) + 0.5 * (not through_centres)
    rows = np.arange(n + repeated) - n + (1 if through_centres else 0.5)
    z = 0.3 * np.cosh((1j * columns * np.pi / 2 - 1.2 * rows[:, None]) / n) + 0.02j
    sea = np.minimum(abs(z - 0.02j - 0.3), abs(z - 0.02j + 0.3)) > 0.12
    return np.array([np.angle(z), np.pi / 2 - 2 * np.arctan(abs(z))]), sea


def scalar(places):
    x, y, z = places
    return 3 + np.sin(7 * x + 1) * np.cos(5 * y) + z


def flow(places):
    """A smooth field of vectors along the sphere, as (3, ...)."""
    x, y, z = places
    vectors = np.array([1 + np.sin(3 * y), 0.5 + np.cos(4 * x), z])
    return vectors - places * (vectors * places).sum(0)


def components(vectors, points):
    """East and north."""
    return (east_and_north(*points) * vectors).sum(1)


def turned(points, angle):
    """A rotation about an axis in the equator: its matrix, and its displacements east and north."""
    matrix = Rotation.from_rotvec(angle * np.array([0.8, 0.6, 0])).as_matrix()
    here = unit_vectors(*points)
    there = np.einsum("ab,byx->ayx", matrix, here)
    way = components(there, points)
    return matrix, EARTH_RADIUS * way / np.sinc(np.arccos((here * there).sum(0)) / np.pi)
