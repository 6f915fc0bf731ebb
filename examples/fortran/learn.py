"""Learn noise.nc from what `model forecasts` wrote. netCDF files would need no reshaping."""

import numpy as np
import xarray as xr

import learn_lu as lu

SIZE = 24
# Enough for this small problem. Leave these out to have them chosen from the data.
TRAINING = {"network": {"width": 8, "steps": 150}, "calibration": {"steps": 30}}


def learn(training: dict) -> None:
    truth, forecast = np.fromfile("forecasts.bin").reshape(2, -1, SIZE, SIZE)
    points = np.arange(SIZE) * 2 * np.pi / SIZE
    coords = {"time": np.arange(len(truth)), "y": points, "x": points}
    analyses, forecasts = (xr.Dataset({"c": (list(coords), c)}, coords) for c in (truth, forecast))
    pairs = lu.make_pairs(
        analyses,
        forecasts=forecasts.expand_dims(lead=[1]),
        tensors={"c": "density"},
        periodic=("x", "y"),
    )
    lu.train_noise(pairs, seed=0, **training).save("noise.nc")


if __name__ == "__main__":
    learn(TRAINING)
