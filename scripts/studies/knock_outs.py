"""Train the default noise with one stage or part left out, and score it on validation data.

    python -m scripts.studies.knock_outs RUN --seeds 0 1 --without calibrate fit_spread map

RUN is a folder of the command that holds pairs and maps. The last quarter of its training period
validates each training, and its validation period gives the scores. The test period is never read.
"""

import argparse
import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
import yaml

from learn_lu.api import defaults
from learn_lu.ensemble.time_loop import Forecaster
from learn_lu.errors import BlowUp
from learn_lu.fit import training, warm_start
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.methods import METHODS, OURS
from learn_lu.fit.options import Calibration, NoiseOptions
from learn_lu.fit.pairs import Pairs
from learn_lu.fit.problem import Periods
from learn_lu.fit.series import evenly, total
from learn_lu.fit.vertical import correlation_gaps
from learn_lu.formats.stores import open_ours
from learn_lu.noise.memory import GaussianDraws
from learn_lu.report.settings import saved_settings
from learn_lu.steps.noise import displacements
from learn_lu.verify.diagnostics import spectrum
from scripts.studies.finished import reopen

MEMBERS, STARTS, LONG_RUNS = 8, 24, 8
PARTS = ("map", "remainder", "last_error")


@contextlib.contextmanager
def knocked_out(name: str) -> Iterator[None]:
    """Training goes without the stage or the mechanism of this name, if there is one."""
    new_hybrid = warm_start.new_hybrid

    def hybrid_with(**parts: Any) -> tuple[Any, ...]:
        return warm_start, "new_hybrid", lambda *given: replace(new_hybrid(*given), **parts)

    stages = training, "STAGES", [stage for stage in training.STAGES if stage.__name__ != name]
    others = {
        "train_drift": (warm_start, "train_drift", lambda _, noise, *__: noise),
        "fit_spread": (training, "fit_spread", lambda *_: 1.0),
        "refit": (training, "refit", lambda noise, _: noise),
        "folds": (training, "_folds", lambda problem: [problem]),
        "last_map": hybrid_with(last_map_weight=None),
        "intermittent": hybrid_with(intermittent=()),
    }
    known = ["nothing", *others, *PARTS, *METHODS, *(s.__name__ for s in training.STAGES)]
    if name not in known:
        raise SystemExit(f"Cannot leave out {name!r}. Choose from {', '.join(known)}.")
    with mock.patch.object(*others.get(name, stages)):
        yield


def scores(forecaster: Forecaster, pairs: Pairs, lead: int) -> str:
    plain = replace(forecaster, perturbation=None)
    held, acting = Hindcasts.of(plain, pairs, lead), forecaster.perturbation
    rows = evenly(held.starts, STARTS)
    crps, error, variance = held.moments(acting, rows, MEMBERS, 2)
    skill = 1 - crps[-1] / held.moments(None, rows, 1, 2)[0, -1]
    ratio = ((MEMBERS + 1) / MEMBERS * variance / error).sqrt()
    ends = total(end.mean() for end in held.final_states(acting, rows, MEMBERS))
    amount = ends / len(rows) / pairs.truth[rows + held.leads - 1].mean()
    _, error, variance = replace(held, leads=1, shows_last_error=False).moments(
        acting, rows, MEMBERS, 2
    )
    lone = ((MEMBERS + 1) / MEMBERS * variance / error).sqrt().mean()
    row = f"{skill.mean():.3f} | {ratio.min():.2f} to {ratio.max():.2f} | {lone:.2f} | {amount:.2f}"
    if forecaster.grid.levels is None:
        return row
    gaps = correlation_gaps(acting, held, Calibration(validation_starts=STARTS))
    return f"{row} (correlations between levels within {gaps.abs().max():.2f})"


def long_runs(forecaster: Forecaster, pairs: Pairs, length: int) -> str:
    """How many stay finite, and the rms of log10 of their spectra over the truth's."""
    grid, found = forecaster.grid, []
    leads = range(length // 2, length + 1, max(1, length // 20))
    for row in evenly(np.arange(len(pairs.truth)), LONG_RUNS)[:, None]:
        start = pairs.members(row, 1, forecaster.interval)
        draws = GaussianDraws.seeded(0, row.tolist(), 1, start.state.device)
        with contextlib.suppress(BlowUp):
            found.append(torch.cat([m.state for m in forecaster.run(start, draws, leads)]))
    if not found:
        return f"0 of {LONG_RUNS} |"
    truth = pairs.truth[evenly(np.arange(len(pairs.truth)), 64)]
    ours, theirs = (spectrum(x.double(), grid)[1].mean(0) for x in (torch.cat(found), truth))
    return f"{len(found)} of {LONG_RUNS} | {(ours / theirs).log10().square().mean().sqrt():.3f}"


def study(folder: Path, changes: dict[str, Any], seed: int, name: str) -> tuple[Forecaster, Pairs]:
    """The forecaster with the noise that was trained without `name`, and the pairs to score on."""
    run = reopen(folder)
    store, pairs = run.pairs, run.pairs.period("training")
    maps = displacements(open_ours(folder / "maps.zarr"), store, run.like)[0]
    settings = {k: x for k, x in saved_settings(folder)["noise"].items() if k != "path"}
    settings = defaults.merged(settings, changes | ({name: False} if name in PARTS else {}))
    spans = (0, 3 * len(maps) // 4), (3 * len(maps) // 4, len(maps))
    forecaster = Forecaster(run.model, store.grid, store.interval)
    periods = Periods(forecaster, *(pairs.part(*span) for span in spans), seed)
    method, options = (
        METHODS.get(name, METHODS[OURS]),
        defaults.typed(NoiseOptions, settings, "noise"),
    )
    with knocked_out(name):
        noise = method.train(periods, [maps.part(*span) for span in spans], options).noise
    acting = method.perturbation(noise, run.model)
    return replace(forecaster, perturbation=acting), store.period("validation")


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", type=Path)
    parser.add_argument("--without", nargs="+", default=["nothing"], help="or a rival's name")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--lead", type=int, default=10)
    parser.add_argument("--long", type=int, default=0, help="intervals in each long run")
    parser.add_argument("--noise", type=yaml.safe_load, default={}, help="settings, as YAML")
    given = parser.parse_args()
    columns = (
        "Without | Seed | Skill | Spread/skill | With no last error | Mean / truth's | Seconds"
    )
    print(columns + " | Finite | Error of the spectra" * bool(given.long))
    for name in given.without:
        for seed in given.seeds:
            began = time.process_time()
            trained = study(given.run, given.noise, seed, name)
            seconds = time.process_time() - began
            row = [name, seed, scores(*trained, given.lead), round(seconds)]
            row += [long_runs(*trained, given.long)] if given.long else []
            print(*row, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
