import numpy as np
import pytest
import xarray as xr

import learn_lu as lu
from tests.api import worlds
from tests.api.worlds import PERIODIC, rms


def test_the_finite_and_the_ito_scheme_converge_to_the_same_paths():
    line = worlds.plane(32)
    x = line["x"]
    noise = lu.make_noise(line, a=[0.05 * np.cos(x)], e=[[0.1 + 0.05 * np.sin(x)]], periodic="x")
    tensors = {"f": "scalar", "h": "density", "theta": "n_vector"}
    start = xr.Dataset(dict.fromkeys(tensors, 2 + np.sin(x)))
    gaps = []
    for often in (2, 8, 32):
        options = {"members": 200, "leads": 1, "maps_per_interval": often, "seed": 0}
        finite, ito = (
            lu.run_ensemble("persistence", start, noise, tensors=tensors, scheme=scheme, **options)
            for scheme in ("finite", "ito")
        )
        gaps.append([rms(finite[n] - ito[n]) / rms(finite[n] - start[n]) for n in tensors])
    # They differ by Σ (Δη² − Δt), which is of order ½.
    orders = -np.diff(np.log(gaps), axis=0) / np.log(4)
    np.testing.assert_allclose(orders, 0.5, atol=0.12)
    assert max(gaps[-1]) < 0.03


@pytest.mark.parametrize("scheme", ["finite", "ito"])
def test_the_mean_of_a_scalar_diffuses_with_half_the_variance_tensor(scheme):
    grid = worlds.plane(12, 12)
    x, y = worlds.angles(grid)
    e, leads = np.array([[0.05, 0.03], [0.0, 0.04]]), 4
    waves = {"along": (1, 1), "across": (1, -1)}
    start = xr.Dataset({name: np.cos(k * x + m * y) for name, (k, m) in waves.items()})
    noise = lu.make_noise(grid, e=e, **PERIODIC)
    options = {"members": 3000, "leads": [leads], "scheme": scheme, "seed": 0}
    mean = lu.run_ensemble("persistence", start.astype("float32"), noise, **options).mean("member")
    for name, k in waves.items():
        rate = -np.log(float((mean[name] * start[name]).mean() / 0.5)) / leads
        assert rate == pytest.approx(k @ (e.T @ e / 2) @ k, rel=0.08)
