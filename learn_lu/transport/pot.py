"""Brenier's map from entropic optimal transport, by POT."""

import math
import warnings
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.geometry.coast import Coast
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.maps import Map
from learn_lu.geometry.solvers import conjugate_gradients
from learn_lu.geometry.tensors import Schema
from learn_lu.transport.base import (
    Estimate,
    Estimator,
    assess,
    check_limits,
    find_density,
    match_mass,
)

MOST_CELLS = 5000


@dataclass(frozen=True)
class Sinkhorn(Estimator):
    """The barycentric map from truth to forecast, minus that from the truth to itself.

    The entropy's blur alone displaces mass by more than a typical map, and the subtraction
    cancels it. The work is in float64, on dense N × N matrices.

    Args:
        field: The density to match; by default the first.
        blur: The entropic weight, in squared cell widths.
        tolerance: The error allowed in the marginals, as a share of the forecast's error.
        iterations: The most Sinkhorn iterations.
    """

    field: str | None = None
    blur: float = 2.0
    tolerance: float = 1e-3
    iterations: int = 20_000

    def __post_init__(self) -> None:
        check_limits(self.tolerance, self.iterations)
        if not 0 < self.blur < math.inf:
            raise InputError(f"`blur` must be positive, got {self.blur}.")

    def check(self, schema: Schema, grid: Grid) -> None:
        find_density("pot", self.field, schema, grid)
        if (cells := int(grid.mask.sum())) > MOST_CELLS:
            raise InputError(
                f"`pot` takes at most {MOST_CELLS:,} cells, because its cost grows with their "
                f"square; this grid has {cells:,}. Use `tensor`, or on an even grid with no land "
                "`monge`, which finds the same map."
            )

    def __call__(
        self,
        forecast: Tensor,
        truth: Tensor,
        schema: Schema,
        grid: Grid,
        observed: Tensor | None = None,
    ) -> Estimate:
        self.check(schema, grid)
        channel = find_density("pot", self.field, schema, grid)
        name, target = schema.names[channel.start], truth[:, channel].double()
        exact = grid.like(target)
        source, rescaled = match_mass("pot", name, forecast[:, channel].double(), target, exact)

        wet = exact.wet > 0
        paths = exact.separations()
        basins = Coast.of(exact).labels[wet.flatten()]
        cost = paths.square().sum(0) / (self.blur * max(grid.spacings) ** 2)
        # Exact zeros in the kernel are many times faster than subnormal numbers.
        cost[(cost > 300) | (basins[:, None] != basins)] = 1e6
        kernel = (-cost).exp()

        d = target.new_zeros(len(target), grid.ndim, *grid.shape)
        converged = torch.zeros(len(target), dtype=torch.bool, device=target.device)
        for pair in range(len(target)):
            here, there = ((field[pair, 0] * exact.weights)[wet] for field in (target, source))
            change, converged[pair] = self._plan(
                here / here.sum(), there / here.sum(), cost, kernel
            )
            d[pair][:, wet] = torch.linalg.vecdot(paths, change)
        map_, rescaled = Map(d.to(truth.dtype), grid), rescaled.to(truth.dtype)
        return assess(
            map_, forecast, truth, schema, converged, observed, fitted=channel, rescaled=rescaled
        )

    def _plan(
        self, here: Tensor, there: Tensor, cost: Tensor, kernel: Tensor
    ) -> tuple[Tensor, bool]:
        """Where each cell sends its mass, less where the blur alone sends it."""
        import ot  # It takes seconds to import, and few runs need it.

        scaling = here.sqrt()
        for _ in range(50):
            # The plan from a density to itself is symmetric, and this average finds it quickly.
            scaling = (scaling * here / (kernel @ scaling)).sqrt()
        goal = max(self.tolerance * float((here - there).norm()), 1e-15)
        start = _warm_start(here, there, kernel, scaling, goal)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # POT only warns, so the marginals are checked below.
            plan = ot.sinkhorn(
                here,
                there,
                cost,
                reg=1.0,
                numItermax=self.iterations,
                stopThr=goal,
                warmstart=((here / (kernel @ start)).log(), start.log()),
            )
        miss = max((plan.sum(1) - here).norm(), (plan.sum(0) - there).norm())
        change = (plan - scaling[:, None] * kernel * scaling) / here[:, None]
        return change, bool(miss <= 2 * goal)


def _warm_start(here: Tensor, there: Tensor, kernel: Tensor, v: Tensor, goal: float) -> Tensor:
    """Improve the column scaling `v` by Newton steps on the concave dual problem.

    Sinkhorn's iteration is a diffusion, so on n cells a side its longest waves take about n²
    iterations. Conjugate gradients take about n.
    """
    for _ in range(12):
        rows = kernel @ v
        u = here / rows
        received = v * (kernel @ u)
        if (there - received).norm() <= goal / 2:
            break
        scale = received.rsqrt()
        curvature = partial(_dual_curvature, kernel, scale * v, u / rows)
        rhs = (scale * (there - received))[None]
        step = scale * conjugate_gradients(curvature, rhs, tolerance=0.02, iterations=200)[0][0]
        for length in (1, 1 / 2, 1 / 4, 1 / 16, 1 / 64):
            trial = v * (length * step).exp()
            gain = there @ (length * step) - here @ (kernel @ trial / rows).log()
            if 0 < gain < math.inf:
                v = trial
                break
        else:
            break
    return v


def _dual_curvature(kernel: Tensor, outer: Tensor, inner: Tensor, x: Tensor) -> Tensor:
    return x - outer * (kernel @ (inner * (kernel @ (outer * x[0]))))
