"""The estimators against the usual tools, on pairs whose map is known."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import ot
import torch
from skimage.registration import optical_flow_tvl1
from torch import Tensor

from learn_lu.transport.registry import TUNING_PAIRS, make_estimator
from scripts.benchmarks.dynamics import square
from scripts.benchmarks.timing import once, side_by_side
from tests.transport.cases import Case, planar

SHIFTS = (0.02, 1.5)


def known(size: int, cells: float, kind: str, pairs: int, device: torch.device) -> Case:
    """One field, moved by a gradient if it is a density, and otherwise by a rotation too."""
    grid = square(size, torch.device("cpu")).like(torch.zeros((), dtype=torch.float64))
    cases = [
        planar(grid, cells, kinds=[kind], swirl=kind != "density", seed=s) for s in range(pairs)
    ]
    forecast, truth, d = (
        torch.cat([getattr(case, name) for case in cases]).float().to(device)
        for name in ("forecast", "truth", "displacement")
    )
    return Case(forecast, truth, cases[0].schema, grid.like(d), d)


def error(case: Case, displacement: Tensor) -> float:
    exact = case.displacement[: len(displacement)]
    return float((displacement.to(exact) - exact).norm() / exact.norm())


def debiased_sinkhorn(case: Case) -> Tensor:
    """The first pair's map by POT as it comes: reg = 2Δx², float64, and its own stopping rule."""
    grid = case.grid.like(case.truth.double())
    paths = grid.separations()
    cost = paths.square().sum(0)
    here, there = (
        x[0].double().flatten() / x[0].double().sum() for x in (case.truth, case.forecast)
    )
    plans = [ot.sinkhorn(here, to, cost, 2 * grid.cell_size**2, warn=False) for to in (there, here)]
    d = torch.linalg.vecdot(paths, plans[0] - plans[1]) / here
    return d.view(1, 2, *grid.shape)


def monge(device: torch.device) -> Iterator[str]:
    for cells in SHIFTS:
        case, found = known(64, cells, "density", 32, device), []
        ours = side_by_side(partial(case.estimate, "monge"))[0] / len(case.truth)
        theirs = once(lambda case=case, found=found: found.append(debiased_sinkhorn(case)))
        yield (
            f"64², {cells} cells: monge {ours * 1e3:.2f} ms a pair, error "
            f"{case.error(case.estimate('monge')):.2%}; ot.sinkhorn {theirs:.1f} s, error "
            f"{error(case, found[0]):.2%}; ratio {theirs / ours:,.0f}"
        )
    sizes, times = np.array([128, 256, 512, 1024]), []
    for size in sizes.tolist():
        case = known(size, 1.5, "density", 1, device)
        times.append(side_by_side(partial(case.estimate, "monge"), rounds=3)[0])
        miss = case.error(case.estimate("monge"))
        yield f"{size}², one pair: {times[-1] * 1e3:.0f} ms, error {miss:.2%}"
    yield f"time grows as N^{np.polyfit(np.log(sizes**2), np.log(times), 1)[0]:.2f}"


def tensor(device: torch.device) -> Iterator[str]:
    for size, pairs in ((64, 64), (128, 32)):
        for cells in SHIFTS:
            case = known(size, cells, "scalar", pairs, device)
            few = replace(
                case, forecast=case.forecast[:TUNING_PAIRS], truth=case.truth[:TUNING_PAIRS]
            )
            tune = partial(
                make_estimator("tensor").tuned, few.forecast, few.truth, few.schema, few.grid
            )
            estimate = partial(case.estimate, "tensor", smoothness=tune().smoothness)
            ours, tuning = side_by_side(estimate, tune, rounds=3)
            flows: list[Tensor] = []
            theirs = once(lambda case=case, flows=flows: flows.append(tvl1(case)))
            yield (
                f"{size}², {cells} cells: tensor {ours / pairs * 1e3:.1f} ms a pair, error "
                f"{case.error(estimate()):.0%}; TV-L1 {theirs / pairs * 1e3:.0f} ms, error "
                f"{error(case, flows[0]):.0%}; ratio {theirs / ours:.1f}. "
                f"Choosing the smoothness takes {tuning * 1e3:.0f} ms, once"
            )


def tvl1(case: Case) -> Tensor:
    pairs = zip(case.truth[:, 0].cpu().numpy(), case.forecast[:, 0].cpu().numpy(), strict=True)
    rows_and_columns = torch.tensor(np.array([optical_flow_tvl1(*pair) for pair in pairs]))
    return rows_and_columns.flip(1) * case.grid.cell_size
