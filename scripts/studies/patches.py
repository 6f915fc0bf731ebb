"""Short fits on patches and on the whole grid: their time, and their validation skill.

    python -m scripts.studies.patches radar/knmi.nc

The file holds fields on a plane with no land, and the model is persistence. Skill is always scored
on the whole grid. Larger areas are made of copies of the data, side by side, and are only timed.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch.nn import functional

from learn_lu.api import defaults
from learn_lu.api.pairs import make_pairs
from learn_lu.ensemble.time_loop import Forecaster
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.methods import METHODS, OURS
from learn_lu.fit.options import NoiseOptions
from learn_lu.fit.pairs import Pairs
from learn_lu.fit.problem import Periods
from learn_lu.fit.series import Series, evenly
from learn_lu.formats.pairs_file import PERIODS, PairsStore
from learn_lu.geometry.grid import Grid
from learn_lu.models.persistence import Persistence
from learn_lu.noise.noise import Noise
from learn_lu.transport.tensor import TensorFit

# Copies a side, the patch, the drift's steps and the roll-outs.
FITS = ["1,0,60,6", "1,128,60,6", "2,128,60,6"]
STARTS, MEMBERS, LEADS = 5, 4, 4
# The maps are estimated on blocks of this many cells a side, which is many times quicker.
BLOCK = 4


def fitted(
    held: Periods, maps: Sequence[Series], patch: int, steps: int, roll_outs: int
) -> tuple[Noise, str]:
    """Also says what the processor's time went on."""
    changes = {"patch": patch, "network": {"steps": steps, "refit": 0.0}}
    changes["calibration"] = {"steps": roll_outs}
    chosen = defaults.merged(defaults.section("noise", "hybrid"), changes)
    spans: list[list[float]] = []

    def progress(label: str, count: int) -> Callable[[], None]:
        spans.append(ticks := [time.process_time()])
        return lambda: ticks.append(time.process_time())

    began, options = time.process_time(), defaults.typed(NoiseOptions, chosen, "noise")
    fit = METHODS[OURS].train(replace(held, progress=progress), maps, options, "finite")
    drift, rolled = (ticks[-1] - ticks[0] for ticks in spans)
    whole = time.process_time() - began
    return fit.noise, f"drift {drift:.0f} s, roll-outs {rolled:.0f} s, in all {whole:.0f} s"


def skill(noise: Noise, held: Periods) -> str:
    hindcasts = Hindcasts.of(held.forecaster, held.validation, LEADS)
    rows, ours = (
        evenly(hindcasts.starts, STARTS),
        METHODS[OURS].perturbation(noise, held.forecaster.model),
    )
    crps, error, variance = hindcasts.moments(ours, rows, MEMBERS, 2)
    skills = (1 - crps / hindcasts.moments(None, rows, 1, 2)[0]).mean(1)
    ratios = ((MEMBERS + 1) / MEMBERS * variance / error).sqrt().mean(1)
    return ", ".join(
        f"lead {i + 1}: skill {skills[i]:.3f}, spread/skill {ratios[i]:.2f}"
        for i in (0, -1 % len(skills))
    )


def coarse_maps(pairs: Pairs, store: PairsStore) -> Series:
    grid, rows = store.grid, range(len(pairs.truth))
    axes = [replace(a, size=a.size // BLOCK, spacing=a.spacing * BLOCK) for a in grid.axes]
    ends = [functional.avg_pool2d(x[rows], BLOCK) for x in (pairs.forecast, pairs.truth)]
    found = TensorFit(1.0, iterations=4)(ends[0], ends[1], store.schema, Grid(axes).like(ends[0]))
    return Series.of(functional.interpolate(found.displacement, grid.shape, mode="bicubic"))


def tiled(series: Series, copies: int) -> Series:
    return replace(series, read=lambda rows: series[rows].tile(copies, copies))


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("fits", nargs="*", default=FITS, help="copies,patch,steps,roll-outs")
    arguments, like = parser.parse_args(), torch.empty(0)
    store = PairsStore(make_pairs(arguments.file, device="cpu", progress=False), like)
    periods, model = (
        [store.period(name) for name in PERIODS[:2]],
        Persistence(store.schema.as_dict()),
    )
    maps = [coarse_maps(period, store) for period in periods]
    for copies, *sizes in (map(int, fit.split(",")) for fit in arguments.fits):
        axes = [replace(axis, size=copies * axis.size) for axis in store.grid.axes]
        grid = store.grid if copies == 1 else Grid(axes).like(like)
        earlier, later = (
            Pairs(*(tiled(x, copies) for x in (p.initial, p.forecast, p.truth))) for p in periods
        )
        held = Periods(Forecaster(model, grid, store.interval), earlier, later)
        noise, times = fitted(held, [tiled(x, copies) for x in maps], *sizes)
        scores = skill(noise, held) if copies == 1 else ""
        print(f"{grid.shape}, patch, steps and roll-outs {sizes}: {times}. {scores}", flush=True)


if __name__ == "__main__":
    main()
