"""How time and peak memory grow when the record is ten times as long.

Runs the whole command on synthetic files of N and of 10 N steps, each in a process of its own.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import netCDF4
import numpy as np

FACTOR = 10
COMMAND = [sys.executable, "-c", "from learn_lu.cli import main; main()"]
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
    cpu_seconds: float
    peak_mb: float
    #: What the run wrote: about what it would add to its memory if it held everything.
    output_mb: float


def write_record(path: Path, steps: int, size: int) -> None:
    """Wandering waves, written step by step: a child's peak memory starts from this process's."""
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
    record, output, log = (folder / f"{steps}{suffix}" for suffix in (".nc", "", ".log"))
    write_record(record, steps, size)
    arguments = [*SETTINGS, f"data.path={record.name}", f"output={output.name}"]
    # One run alone would be long enough to compile, which would blur the comparison.
    environment = os.environ | {"LEARN_LU_COMPILE": "0"}
    began = time.perf_counter()
    with log.open("w") as printed:
        process = subprocess.Popen(
            [*COMMAND, *arguments], cwd=folder, env=environment, stdout=printed, stderr=printed
        )
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"The run of {steps} steps failed:\n{log.read_text()}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    written = sum(file.stat().st_size for file in output.rglob("*") if file.is_file())
    return Cost(steps, seconds, usage.ru_utime + usage.ru_stime, peak / 1e6, written / 1e6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200, help="N")
    parser.add_argument("--size", type=int, default=128, help="cells along each side")
    parser.add_argument("--json", action="store_true", help="print one JSON object instead")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        short, long = (measure(Path(folder), k * options.steps, options.size) for k in (1, FACTOR))
    ratios = {
        "time": long.seconds / short.seconds,
        "cpu_time": long.cpu_seconds / short.cpu_seconds,
        "peak_memory": long.peak_mb / short.peak_mb,
    }
    if options.json:
        print(json.dumps({"runs": [asdict(short), asdict(long)], "ratios": ratios}))
        return
    for cost in (short, long):
        print(
            f"{cost.steps} steps of {options.size}²: {cost.seconds:.0f} s ({cost.cpu_seconds:.0f} "
            f"s of CPU), peak memory {cost.peak_mb:.0f} MB, {cost.output_mb:.0f} MB written"
        )
    print("Ratios:", ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items()))


if __name__ == "__main__":
    main()
