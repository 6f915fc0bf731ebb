"""A channel whose levels drift at their own speeds above a sloping floor, with a known answer."""

import numpy as np
import xarray as xr

#: From the floor up, which is not the order inside. The deepest level is all land.
DEPTHS = np.array([900.0, 400.0, 100.0, 10.0])
EDGES = np.array([[600.0, 1200], [200, 600], [20, 200], [0, 20]])
#: In cells a step, on the levels that have water.
SPEEDS = xr.DataArray([-0.1, 0.1, 0.3], {"depth": DEPTHS[1:]})
TYPES = {"salt": "density", "ssh": "scalar"}


def sloping_sea(steps=60, shared=0.15, own=0.0, seed=0):
    """Each step moves a level by its speed, one `shared` random shift, and one of its `own`.

    Returns the fields, and those moves over time and depth.
    """
    random = np.random.default_rng(seed)
    coords = {"time": np.arange(float(steps)), "depth": DEPTHS}
    moves = shared * random.normal(size=(steps, 1)) + own * random.normal(size=(steps, 4))
    moves = xr.DataArray(moves + np.array([0, *SPEEDS.values]), coords)
    x, y = (xr.DataArray(np.arange(n) + 0.5, dims=dim) for n, dim in ((24, "x"), (14, "y")))
    phase = 2 * np.pi * (x - moves.cumsum("time")) / 24
    salt = 4 + np.sin(phase + y / 3) + np.cos(2 * phase - y / 2 + moves["depth"] / 200)
    fields = xr.Dataset(
        {
            "salt": salt.where(moves["depth"] < 700 - 40 * y - 20).transpose(
                "time", "depth", "y", "x"
            ),
            "ssh": np.cos(phase.sel(depth=10, drop=True) - y / 4).transpose("time", "y", "x"),
            "depth_bounds": (("depth", "edge"), EDGES),
        },
        {"x": x, "y": y},
    )
    fields["depth"].attrs.update(units="m", positive="down", bounds="depth_bounds")
    return fields, moves
