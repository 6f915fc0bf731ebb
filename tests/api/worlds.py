"""Small smooth fields and maps on every kind of grid, written with numpy alone."""

import numpy as np
import xarray as xr

TENSORS = {"h": "density", "theta": "n_vector", "u": "scalar", "v": "scalar"}
PERIODIC = {"periodic": ("x", "y")}
RADIUS = 6_371_000.0


def plane(*shape):
    """The coordinates of [0, 2π)ⁿ, given in the order (z, y, x)."""
    names = "zyx"[-len(shape) :]
    points = (np.arange(size) * 2 * np.pi / size for size in shape)
    return xr.Dataset(coords=dict(zip(names, points, strict=True)))


def globe(step=15.0):
    return xr.Dataset(coords={"lat": np.arange(90, -91, -step), "lon": np.arange(0, 360, step)})


def box():
    """A region across the date line."""
    lon = (np.arange(160.0, 208, 3) + 180) % 360 - 180
    return xr.Dataset(coords={"lat": np.arange(20.0, 56, 3), "lon": lon})


def angles(grid):
    """Each axis in radians over the whole grid, x first."""
    axes = xr.broadcast(*(grid[name] for name in grid.coords if name in grid.dims))
    return [axis.rename(None) for axis in axes[::-1]]


def smooth(grid, random, **batch):
    """A random field of about unit size, with a few waves across the grid."""
    if "lat" in grid.coords:
        lon, lat = (np.radians(axis) for axis in angles(grid))
        waves = 1.5 if grid.sizes["lon"] >= 24 else 6
        place = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        place = [waves * axis for axis in place]
    else:
        place = angles(grid)
    phases = [*place, sum(place), 2 * place[0] - place[-1]]
    basis = xr.concat([f(phase) for phase in phases for f in (np.sin, np.cos)], "wave")
    weights = random.normal(size=(*batch.values(), len(basis))) / np.sqrt(len(phases))
    return xr.dot(xr.DataArray(weights, dims=(*batch, "wave")), basis).drop_attrs()


def fields(grid, seed=0, **batch):
    random = np.random.default_rng(seed)
    means = {"h": 1.0, "theta": 9.0, "u": 0.0, "v": 0.0}
    return xr.Dataset({n: mean + 0.1 * smooth(grid, random, **batch) for n, mean in means.items()})


def cell(grid):
    if "lat" in grid.coords:
        return RADIUS * np.radians(abs(float(grid["lat"][1] - grid["lat"][0])))
    return float(grid["x"][1] - grid["x"][0])


def maps(grid, cells=0.05, seed=1, **batch):
    random = np.random.default_rng(seed)
    names = ("dx", "dy", "dz")[: len(grid.dims)]
    size = cells * cell(grid)
    if grid.sizes.get("lon", 0) >= 24:
        size = size * np.cos(np.radians(grid["lat"]))
    return xr.Dataset({name: smooth(grid, random, **batch) * size for name in names})


def with_island(data):
    y, x = ("lat", "lon") if "lat" in data.dims else ("y", "x")
    land = np.zeros((data.sizes[y], data.sizes[x]), bool)
    land[4:7, 5:9] = True
    return data.where(~xr.DataArray(land, dims=(y, x)))


def rms(data):
    values = data.to_dataarray() if isinstance(data, xr.Dataset) else data
    return float(np.sqrt((values**2).mean()))


def totals(state):
    """Thermal shallow water's mass, momentum and energy on an even plane."""
    h, theta, u, v = (state[name] for name in TENSORS)
    energy = (h * (u**2 + v**2) + h**2 * theta) / 2
    return xr.Dataset({"mass": h, "hu": h * u, "hv": h * v, "energy": energy}).mean(("y", "x"))
