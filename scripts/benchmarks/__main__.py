"""Time each fast path beside what it replaces, in float32 on two threads."""

import argparse
import os
import platform
import time
from pathlib import Path

import torch

from scripts.benchmarks import cost, dynamics, estimators, levels, scaling, timing

PARTS = {
    "stage": dynamics.stage,
    "ensemble": dynamics.ensemble,
    "monge": estimators.monge,
    "tensor": estimators.tensor,
    "cost": lambda device: cost.cost(options.runs, device),
    "scaling": scaling.records,
    "levels": levels.levels,
}


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
parser.add_argument("--runs", type=Path, nargs=2, default=[], help="for cost: see its docstring")
parser.add_argument("--threads", type=int, default=2)
parser.add_argument(
    "--cpu-time", action="store_true", help="on a busy machine: one thread, and its CPU time"
)
options = parser.parse_args()
if options.cpu_time:
    options.threads, timing.clock = 1, time.process_time
if unknown := set(options.parts) - set(PARTS):
    parser.error(f"{', '.join(unknown)}: choose from {', '.join(PARTS)}")
torch.set_num_threads(options.threads)
gpu = torch.cuda.get_device_name() if torch.cuda.is_available() else None
print(f"{processor()}, {os.cpu_count()} cores, {options.threads} threads, GPU: {gpu or 'none'}")
print(f"torch {torch.__version__} with {torch.backends.cpu.get_cpu_capability()}")
for name in options.parts or PARTS:
    for device in ["cpu", "cuda"] if gpu and name not in ("cost", "scaling", "levels") else ["cpu"]:
        print(f"\n{name} on {device}")
        for line in PARTS[name](torch.device(device)):
            print(f"  {line}", flush=True)
