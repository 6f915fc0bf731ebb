"""How soon the default noise reaches the validation CRPS of an earlier release's default.

    python -m scripts.benchmarks.fitting REVISION OUTPUT [KEY=VALUE ...]

The release makes the pairs and the maps, and fits its noise. Today's code then fits to the same
files, with ever more steps, and at last with its defaults. Each time is the processor time of the
whole command `learn-lu stage=fit` on one thread, start-up included. Finished fits are kept.
"""

import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import torch

from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.methods import OURS
from learn_lu.fit.series import evenly
from scripts.studies.finished import forecaster, reopen

ROOT = Path(__file__).parents[2]
STEPS = (100, 200, 400, 800, 1600)
LEADS, STARTS, MEMBERS = 4, 16, 4


def run(code: Path, folder: Path, stage: str, settings: list[str]) -> float:
    """The seconds that a stage took with the package in `code`."""
    record = folder.with_name(f"{folder.name}-{stage}.seconds")
    if not record.exists():
        command = [sys.executable, "-P", "-c", "from learn_lu.cli import main; exit(main())"]
        keys = [*settings, "ensemble.baselines=[]", f"stage={stage}", f"output={folder}"]
        environment = os.environ | {"PYTHONPATH": str(code), "OMP_NUM_THREADS": "1"}
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run([*command, *keys], env=environment, check=True, stdout=subprocess.DEVNULL)
        record.write_text(str(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before))
    return float(record.read_text())


@torch.no_grad()
def validation_crps(folder: Path) -> float:
    """As a share of the deterministic forecast's, on the same starts for every noise."""
    context = reopen(folder)
    held = Hindcasts.of(
        forecaster(context, "deterministic"), context.pairs.period("validation"), LEADS
    )
    rows, noise = evenly(held.starts, STARTS), forecaster(context, OURS).perturbation
    return float((held.moments(noise, rows, MEMBERS, 7) / held.moments(None, rows, 1, 7))[0].mean())


def main(revision: str, output: Path, settings: list[str]) -> None:
    code, old = output / "code", output / "release"
    if not code.exists():
        files = subprocess.run(["git", "archive", revision], capture_output=True, check=True)
        code.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", code], input=files.stdout, check=True)
    *_, took = (run(code, old, stage, settings) for stage in ("pairs", "maps", "fit"))
    goal = validation_crps(old)
    print(f"{revision}: {took:.0f} s, validation CRPS {goal:.3f}", flush=True)

    def fit(name: str, keys: list[str]) -> float:
        if not (folder := output / name).exists():
            shutil.copytree(old, folder, ignore=shutil.ignore_patterns("noise.nc"))
        seconds, crps = run(ROOT, folder, "fit", settings + keys), validation_crps(folder)
        print(
            f"{name}: {seconds:.0f} s, {took / seconds:.1f} times as fast, {crps:.3f}", flush=True
        )
        return crps

    # With no refit, these never train on the validation period, although the release's may have.
    for steps in STEPS:
        short = {"network.steps": steps, "network.refit": 0, "calibration.steps": steps // 20}
        short["calibration.validation_starts"] = 4
        if fit(f"steps-{steps}", [f"noise.{k}={v}" for k, v in short.items()]) <= goal:
            break
    fit("defaults", [])


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]).resolve(), sys.argv[3:])
