"""How time and peak memory grow when the record is ten times as long.

Runs the whole command on synthetic files of N and of 10 N steps, each in a process of its own.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np

FACTOR = 10
# A child's peak memory starts from its parent's, so a small process in between measures it.
MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)
RUN = "from learn_lu.cli import main; main()"
COMMAND = [sys.executable, "-c", MEASURE, sys.executable, "-c", RUN]
# Every start in the test period is forecast and scored, so that all five stages grow.
SETTINGS = [
    "experiment=reanalysis",
    "data.periodic=[x,y]",
    "transport.smoothness=1.0",
    "transport.iterations=1",
    "noise=eof",
    "noise.modes=4",
    "noise.max_modes=4",
    "noise.calibration.validation_leads=1",
    "ensemble.members=4",
    "ensemble.leads=1",
    "ensemble.starts=null",
    "ensemble.baselines=[]",
    "split.test=0.1",
]


@dataclass(frozen=True)
class Cost:
    steps: int
    seconds: float
    peak_mb: float
    #: What the run wrote: about what it would add to its memory if it held everything.
    output_mb: float


def write_record(path: Path, steps: int, size: int) -> None:
    """Wandering waves."""
    x = np.arange(size) * 2 * np.pi / size
    shifts = np.random.default_rng(0).normal(0.2, 0.2, (steps, 2)).cumsum(0) * x[1]
    with netCDF4.Dataset(path, "w") as file:
        for name, values in {"time": np.arange(steps), "y": x, "x": x}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
        field = file.createVariable("q", "f4", ("time", "y", "x"))
        for step, (east, north) in enumerate(shifts):
            along, across = x - east, x[:, None] - north
            field[step] = np.sin(3 * along + across) + np.cos(2 * along - 4 * across)


def measure(folder: Path, steps: int, size: int) -> Cost:
    record, output = folder / f"{steps}.nc", folder / str(steps)
    write_record(record, steps, size)
    arguments = [*SETTINGS, f"data.path={record.name}", f"output={output.name}"]
    # One run alone would be long enough to compile, which would blur the comparison.
    environment = os.environ | {"LEARN_LU_COMPILE": "0"}
    began = time.perf_counter()
    run = subprocess.run(
        [*COMMAND, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    seconds = time.perf_counter() - began
    if run.returncode:
        sys.exit(f"The run of {steps} steps failed:\n{run.stderr}")
    peak = int(run.stdout.split()[-1]) * (1 if sys.platform == "darwin" else 1024)
    written = sum(file.stat().st_size for file in output.rglob("*") if file.is_file())
    return Cost(steps, seconds, peak / 1e6, written / 1e6)


def records(device: object, steps: int = 200, size: int = 128) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        short, long = (measure(Path(folder), k * steps, size) for k in (1, FACTOR))
    for cost in (short, long):
        yield (
            f"{cost.steps} steps of {size}²: {cost.seconds:.0f} s, "
            f"peak memory {cost.peak_mb:.0f} MB, {cost.output_mb:.0f} MB written"
        )
    yield f"time × {long.seconds / short.seconds:.1f}, memory × {long.peak_mb / short.peak_mb:.2f}"
