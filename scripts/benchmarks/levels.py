"""How time and peak memory grow with the number of levels.

Runs the whole command with the default noise and a fixed amount of training, on a sea in which
every level has other land. That is the dearest case, since no two levels can share a batch.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from scripts.benchmarks.scaling import RUN

# A child's peak memory starts from its parent's, so a small process in between measures it.
MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "used = resource.getrusage(resource.RUSAGE_CHILDREN); "
    "print(used.ru_utime + used.ru_stime, used.ru_maxrss)"
)
SETTINGS = [
    "experiment=reanalysis",
    "data.periodic=[x]",
    "transport.smoothness=1.0",
    "transport.iterations=2",
    "noise.modes=4",
    "noise.network.steps=20",
    "noise.network.batch=2",
    "noise.network.refit=0",
    "noise.amplitude=1.0",
    "noise.calibration.steps=4",
    "noise.calibration.starts=1",
    "noise.calibration.leads=2",
    "noise.calibration.validation_leads=2",
    "noise.calibration.validation_starts=2",
    "ensemble.members=4",
    "ensemble.leads=2",
    "ensemble.starts=2",
    "ensemble.baselines=[]",
]


def sea(levels: int, steps: int = 24, size: int = 32) -> xr.Dataset:
    """Two fields of wandering waves and a surface field, above a floor that slopes both ways."""
    x, y = (xr.DataArray(np.arange(size) * 2 * np.pi / size, dims=dim) for dim in "xy")
    depth = xr.DataArray((np.arange(levels) + 0.5) / levels, dims="depth")
    shift = xr.DataArray(np.random.default_rng(0).normal(0.2, 0.2, steps).cumsum(), dims="time")
    along, wet = x - shift * float(x[1]) * (1.5 - depth), depth < 1.5 - y / 7 + np.sin(x) / 5
    fields = {"t": np.sin(3 * along + y), "s": 3 + np.cos(2 * along - 4 * y + depth)}
    data = xr.Dataset(fields).where(wet).assign(ssh=np.cos(along - y).isel(depth=0))
    return data.assign_coords(time=np.arange(steps), depth=depth, y=y, x=x).astype("float32")


def measure(folder: Path, levels: int) -> tuple[float, float]:
    """CPU seconds, and the peak memory in MB."""
    sea(levels).to_netcdf(folder / f"{levels}.nc")
    arguments = [*SETTINGS, f"data.path={levels}.nc", f"output=run{levels}"]
    command = [sys.executable, "-c", MEASURE, sys.executable, "-c", RUN, *arguments]
    environment = os.environ | {"LEARN_LU_COMPILE": "0", "OMP_NUM_THREADS": "1"}
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"The run of {levels} levels failed:\n{run.stderr}")
    seconds, peak = map(float, run.stdout.split()[-2:])
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def levels(device: object, counts: tuple[int, ...] = (4, 22, 40)) -> Iterator[str]:
    """Start-up hides a steep rise, so each further level's cost is given too."""
    with tempfile.TemporaryDirectory() as folder:
        costs = np.array([measure(Path(folder), count) for count in counts])
    slopes = np.diff(costs, axis=0) / np.diff(counts)[:, None]
    for index, (count, (seconds, peak)) in enumerate(zip(counts, costs, strict=True)):
        text = f"{count} levels: {seconds:.0f} CPU seconds, peak memory {peak:.0f} MB"
        yield text + (
            "; {:.2f} s and {:.1f} MB a further level".format(*slopes[index - 1]) if index else ""
        )
    yield "time × {:.1f}, memory × {:.2f}".format(*costs[-1] / costs[0])
