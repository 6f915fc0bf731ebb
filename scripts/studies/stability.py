"""Whether long forecasts stay finite, keep their invariants and have the truth's spectrum."""

import sys
from pathlib import Path

import numpy as np
import torch

from learn_lu.kernels.fusion import fusing
from learn_lu.noise.memory import GaussianDraws
from learn_lu.verify.diagnostics import spectrum
from scripts.studies.finished import forecaster, reopen

LEAD, STARTS, MEMBERS = 250, 4, 16


@torch.no_grad()
@fusing()
def main(folder: Path) -> None:
    run = reopen(folder)
    test, grid = run.pairs.period("test"), run.pairs.grid
    rows = np.unique(np.linspace(0, len(test.truth) - LEAD, STARTS).astype(int))
    winds = [run.pairs.names.index(name) for name in "uv"]

    def kinetic(states: torch.Tensor) -> torch.Tensor:
        return spectrum(states[:, winds].double(), grid)[1].sum(1).mean(0) / 2

    truth = kinetic(test.truth[rows + LEAD - 1])
    for method, count in (("deterministic", 1), ("transport", MEMBERS)):
        members = test.members(rows, count, run.pairs.interval)
        draws = GaussianDraws.seeded(0, rows.tolist(), count, members.state.device)
        # This raises if any member blows up.
        end = next(forecaster(run, method, audit=True).run(members, draws, [LEAD]))
        misfit = (kinetic(end.state) / truth).log10().square().mean().sqrt()
        print(f"{method}: {len(end.state)} forecasts of {LEAD} intervals, all finite")
        print(f"  kinetic energy spectrum, rms of log10(forecast / truth): {misfit:.3f}")
        if method == "transport" and end.invariant_change is not None:
            invariants = run.model.invariants(end.state, grid)
            for name, change in zip(invariants, end.invariant_change.abs().amax(0), strict=True):
                print(f"  {name} changed by the perturbations: at most {change:.0e}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
