"""What a member of each method costs, beside one plain run on a grid twice as fine.

The arguments are a run of twin_full, and the pairs of the same twin with twin.coarsen=2.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import avg_pool2d

from learn_lu.ensemble.stepping import Forecaster, Members
from learn_lu.formats.stores import open_ours
from learn_lu.kernels.fusion import fusing
from learn_lu.noise.memory import GaussianDraws
from learn_lu.pipeline.context import Context
from scripts.benchmarks.timing import side_by_side
from scripts.studies.finished import forecaster, reopen

LEAD, MEMBERS = 10, 16
METHODS = ("transport", "additive_network", "additive", "sppt")


def roll_out(model: Forecaster, states: torch.Tensor) -> torch.Tensor:
    draws = GaussianDraws.seeded(0, [0], len(states), states.device)
    return next(model.run(Members(states), draws, [LEAD])).state


def costs(methods: list[tuple[Context, str]]) -> list[float]:
    """The time for a member, as a multiple of that of the first method."""
    works = []
    for run, method in methods:
        states = run.pairs.period("test").initial[[0]].repeat(MEMBERS, 1, 1, 1)
        works.append(partial(roll_out, forecaster(run, method), states))
    times = side_by_side(*works)
    return [time / times[0] for time in times[1:]]


def skill_of_finer(finer: Context, coarse: Context) -> list[float]:
    """One plain forecast from the finer truth, scored on the coarse grid from the same starts."""
    starts = open_ours(coarse.folder / "ensemble.zarr")["start"].values
    rows = np.abs(coarse.pairs.data["start"].values - starts[:, None]).argmin(1)
    truth = coarse.pairs.series("truth")[rows + LEAD - 1]
    fine, plain = (
        roll_out(forecaster(run, "deterministic"), run.pairs.series("initial")[rows])
        for run in (finer, coarse)
    )
    errors = [(x - truth).abs().mean((0, 2, 3)) for x in (avg_pool2d(fine, 2), plain)]
    return (1 - errors[0] / errors[1]).tolist()


@torch.no_grad()
@fusing()
def main(coarse: Context, finer: Context) -> None:
    plain = [(run, "deterministic") for run in (coarse, finer)]
    found = costs([*plain, *((coarse, method) for method in METHODS)])
    for label, cost in zip(("one finer run", *METHODS), found, strict=True):
        print(f"{label}: {cost:.1f} times the plain model")
    skill = " / ".join(f"{value:z.2f}" for value in skill_of_finer(finer, coarse))
    print(f"Skill of the finer run at lead {LEAD}: {skill}")


if __name__ == "__main__":
    main(*(reopen(Path(folder)) for folder in sys.argv[1:3]))
