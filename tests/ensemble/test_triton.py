import importlib.util

import pytest

from tests.kernels.cases import run_python

SCRIPT = """
import os
from unittest import mock

import xarray as xr

import learn_lu as lu
from learn_lu.kernels import gpu
from tests.api import worlds

grid = worlds.plane(6, 6)
start = worlds.fields(grid)
noise = lu.spectral_noise(grid, amplitude=0.3, modes=2, **worlds.PERIODIC)


def run():
    options = {"members": 2, "leads": 1, "interval": 0.1, "seed": 0}
    with mock.patch.object(gpu, "launching", wraps=gpu.launching) as launch:
        return lu.run_ensemble("thermal_shallow_water", start, noise, **options), launch.call_count


actual, launches = run()
os.environ["LEARN_LU_BACKEND"] = "torch"
expected, none = run()
assert launches > 0 and none == 0 and not gpu._failed, (launches, none)
assert worlds.rms(actual.std("member")) > 1e-3
xr.testing.assert_allclose(actual, expected, rtol=0, atol=1e-12)
"""


@pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs triton")
def test_an_ensemble_runs_through_the_triton_kernels():
    run_python("-c", SCRIPT, LEARN_LU_BACKEND="triton", TRITON_INTERPRET="1")
