"""Small Datasets laid out as ocean models write them."""

import numpy as np
import xarray as xr

from learn_lu.geometry.metric import Metric, unit_vectors
from learn_lu.geometry.sphere import EARTH_RADIUS
from tests.geometry import curved

SPACE = ("y", "x")


def positions(points, dims=SPACE, names=("nav_lon", "nav_lat")):
    return {
        name: (dims, np.degrees(values), {"units": units})
        for name, values, units in zip(
            names, points, ("degrees_east", "degrees_north"), strict=True
        )
    }


def fields(points, sea=True):
    """A scalar `t`, and one flow twice: `east` and `north`, and `u` and `v` along the grid."""
    places = unit_vectors(*points)
    wind = curved.components(curved.flow(places), points)
    along = (Metric.of(points, EARTH_RADIUS).frame * wind).sum(1)
    arrays = {
        "t": (curved.scalar(places), "sea_surface_temperature"),
        "east": (wind[0], "eastward_sea_water_velocity"),
        "north": (wind[1], "northward_sea_water_velocity"),
        "u": (along[0], "sea_water_x_velocity"),
        "v": (along[1], "sea_water_y_velocity"),
    }
    variables = {
        name: (SPACE, np.where(sea, values, np.nan), {"standard_name": standard})
        for name, (values, standard) in arrays.items()
    }
    return xr.Dataset(variables, positions(points))


def rotation(data, angle):
    """The maps of a rotation of the globe, and the exact `t` that they lead to."""
    points = np.radians([data["nav_lon"], data["nav_lat"]])
    matrix, d = curved.turned(points, angle)
    exact = curved.scalar(np.einsum("ab,byx->ayx", matrix, unit_vectors(*points)))
    return xr.Dataset({"dx": (SPACE, d[0]), "dy": (SPACE, d[1])}, positions(points)), exact


def nemo_files(n=16):
    """T, U and V files of a tripolar grid with its repeated row and columns."""
    # Every second point of a grid twice as fine is a centre, and the others are faces.
    z_points, sea = curved.tripolar(2 * n, through_centres=True, repeated=3)
    fine, time = fields(z_points, sea), {"time_counter": np.array(["2020-01-01"], "M8[ns]")}
    files = []
    for name, (up, across) in {"t": (0, 0), "u": (0, 1), "v": (1, 0)}.items():
        cells = {"y": slice(up, up + 2 * n + 2, 2), "x": slice(2 + across, 8 * n + 6, 2)}
        one = fine[[name]].isel(cells).drop_attrs(deep=False).expand_dims(time)
        files.append(one.expand_dims({f"depth{name}": [0.5]}, 1))
    return files
