"""One table from the runs of `scripts/ablation`: scores at lead 10, conservation and cost."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import avg_pool2d

from learn_lu.ensemble.stepping import Forecaster, Members
from learn_lu.formats.scores_file import read_scores
from learn_lu.formats.stores import open_ours
from learn_lu.kernels.fusion import fusing
from learn_lu.noise.memory import GaussianDraws
from learn_lu.pipeline.context import Context
from scripts.benchmarks.timing import side_by_side
from scripts.studies.finished import forecaster, reopen

LEAD, MEMBERS = 10, 16
# Each row's run, and its method there.
ROWS = {
    "Brenier maps, EOFs, white": ("brenier", "transport"),
    "Tensor maps, EOFs, white": ("white", "transport"),
    "+ memory (`noise=eof`)": ("memory", "transport"),
    "+ tail and calibration (`noise=tail`)": ("tail", "transport"),
    "+ network (`noise=flow`)": ("flow", "transport"),
    "Additive noise": ("flow", "additive"),
    "SPPT": ("flow", "sppt"),
    "Additive network": ("tail", "additive_network"),
}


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


def joined(values: list[float]) -> str:
    return " / ".join(f"{value:z.2f}" for value in values)


@torch.no_grad()
@fusing()
def main(folder: Path) -> None:
    runs = {name: reopen(folder / name) for name in ["finer", *(run for run, _ in ROWS.values())]}
    names, plain = runs["flow"].pairs.names, [(runs[n], "deterministic") for n in ("flow", "finer")]
    finer, *others = costs([*plain, *((runs[run], method) for run, method in ROWS.values())])
    print(f"| Method | Skill in {' / '.join(names)} | Spread/skill | Mass | Energy | Cost |")
    print("|---|---|---|---|---|---|")
    for (label, (run, method)), cost in zip(ROWS.items(), others, strict=True):
        scores = read_scores(folder / run / "scores.csv").query(f"lead == {LEAD}")
        values = scores.set_index(["method", "metric", "variable"])["value"][method]
        cells = [joined(values[metric][names].tolist()) for metric in ("skill", "spread_skill")]
        cells += [f"{values['invariant_drift'][name]:.0e}" for name in ("mass", "energy")]
        print(f"| {label} | {' | '.join(cells)} | {cost:.1f} |")
    skill = joined(skill_of_finer(runs["finer"], runs["flow"]))
    print(f"| One plain run at twice the resolution | {skill} | | | | {finer:.1f} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
