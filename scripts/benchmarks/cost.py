"""What a member of each method costs and gains, beside one plain run on a grid twice as fine."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch.nn.functional import avg_pool2d

from learn_lu.ensemble.time_loop import Forecaster, Members
from learn_lu.fit.methods import METHODS, OURS
from learn_lu.formats.stores import open_ours
from learn_lu.kernels.fusion import fusing
from learn_lu.noise.memory import GaussianDraws
from learn_lu.pipeline.context import Context
from learn_lu.pipeline.methods import noise_path
from scripts.benchmarks.timing import side_by_side
from scripts.studies.finished import forecaster, reopen

LEAD, MEMBERS = 10, 32
PLAIN, FINER = "the plain model", "one run twice as fine"


def roll_out(model: Forecaster, states: torch.Tensor) -> torch.Tensor:
    draws = GaussianDraws.seeded(0, [0], len(states), states.device)
    return next(model.run(Members(states), draws, [LEAD])).state


def work(run: Context, method: str) -> partial:
    states = run.pairs.period("test").initial[[0]].repeat(MEMBERS, 1, 1, 1)
    return partial(roll_out, forecaster(run, method), states)


def skill(run: Context, method: str) -> list[float]:
    scores = pd.read_csv(run.folder / "scores.csv")
    chosen = (scores.method == method) & (scores.lead == LEAD) & (scores.metric == "skill")
    return scores.value[chosen].tolist()


def skill_of_finer(finer: Context, coarse: Context) -> list[float]:
    """One plain forecast from the finer truth, scored on the coarse grid from the same starts."""
    starts = open_ours(coarse.folder / "ensemble.zarr")["start"].values
    rows = np.abs(coarse.pairs.data["start"].values - starts[:, None]).argmin(1)
    truth = coarse.pairs.series("truth")[rows + LEAD - 1]
    own = avg_pool2d(finer.pairs.series("truth")[rows + LEAD - 1], 2)
    if not torch.allclose(own, truth, atol=1e-4):
        raise SystemExit("The two runs have different truths. Make both with one seed and machine.")
    fine, plain = (
        roll_out(forecaster(run, "deterministic"), run.pairs.series("initial")[rows])
        for run in (finer, coarse)
    )
    errors = [(x - truth).abs().mean((0, 2, 3)) for x in (avg_pool2d(fine, 2), plain)]
    return (1 - errors[0] / errors[1]).tolist()


def draw(points: dict[str, tuple[float, list[float]]], path: Path) -> None:
    axes = Figure(figsize=(6.5, 3.8), layout="constrained").subplots()
    for (label, (cost, skills)), marker in zip(points.items(), "osD^vP<>", strict=False):
        mean = np.mean(skills)
        span = [[mean - min(skills)], [max(skills) - mean]]
        axes.errorbar(cost, mean, span, fmt=marker, capsize=3, label=label)
    axes.set(xscale="log", ylim=(-0.04, 1), ylabel=f"Skill at lead {LEAD}, range over the fields")
    axes.set_xlabel("Time for a member, with the plain model as 1")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("{x:g}")
    axes.legend(loc="lower right", edgecolor="0.5")
    axes.figure.savefig(path, dpi=110)


@torch.no_grad()
def cost(runs: list[Path], device: object) -> Iterator[str]:
    """`runs` are one of twin_full, and the pairs of the same twin with twin.coarsen=2."""
    if len(runs) != 2:
        yield "Skipped. It needs --runs with two folders: see docs/performance.md."
        return
    coarse, finer = map(reopen, runs)
    fitted = [name for name in METHODS if noise_path(coarse.folder, name).exists()]
    works = {PLAIN: work(coarse, "deterministic"), FINER: work(finer, "deterministic")}
    works |= {METHODS[name].label: work(coarse, name) for name in fitted}
    with fusing():
        times = dict(zip(works, side_by_side(*works.values()), strict=True))
    skills = [[0.0], skill_of_finer(finer, coarse), *(skill(coarse, name) for name in fitted)]
    points = {
        label: (times[label] / times[PLAIN], own) for label, own in zip(times, skills, strict=True)
    }
    for label, (ratio, own) in points.items():
        listed = " / ".join(f"{value:z.2f}" for value in own)
        yield f"{label}: {times[label] * 1e3:.0f} ms, {ratio:.1f} times the plain, skill {listed}"
    yield f"ours / finer = {times[METHODS[OURS].label] / times[FINER]:.2f}"
    draw(points, coarse.folder / "skill-against-cost.png")
