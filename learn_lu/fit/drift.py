"""Train the network's drift to mend one interval's error."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from learn_lu.ensemble.hybrid_step import hybrid_step
from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.fit.descent.loop import descend
from learn_lu.fit.descent.processes import shared_sum
from learn_lu.fit.gains import Gains
from learn_lu.fit.hindcasts import WITHOUT_CHANGE, WITHOUT_LAST_ERROR, power_mean
from learn_lu.fit.pairs import Pairs
from learn_lu.fit.patches import Patch, chosen_places
from learn_lu.fit.problem import Problem
from learn_lu.fit.series import evenly, total
from learn_lu.geometry.layers import Layers
from learn_lu.kernels.devices import upload
from learn_lu.noise.noise import Noise

# The absolute error is rounded off below this fraction of the usual error.
_ROUNDED = 0.1
# In all the pairs on which a hybrid is validated.
_MOST_CELLS = 2**18


def drifted(
    perturbation: Perturbation, pairs: Pairs, rows: np.ndarray, shown: np.ndarray | None = None
) -> Tensor:
    """The forecasts after the drift. `shown` (2, row) says which read the change and last error."""
    noise, given = perturbation.noise, pairs.inputs(rows)
    if noise.hybrid is None:
        increment = noise.increment(None, given.state, noise.interval, given.clock)
        return perturbation.apply(given.state, increment, given.state, noise.interval)
    if shown is not None:
        change, error = noise.grid.broadcast(upload(shown, given.state).unsqueeze(2))
        given = replace(given, change=change * given.change, last_error=error * given.last_error)
    return hybrid_step(perturbation, given, None, noise.interval).state


def train_drift(label: str, noise: Noise, problem: Problem, pairs: Pairs, steps: int) -> Noise:
    """Train the noise's network in place, to bring the forecasts of `pairs` to their truth."""
    settings, validation, patches = problem.options.network, problem.validation, problem.patches
    batch, grid, hybrid = settings.batch or 1, noise.grid, noise.hybrid is not None
    unit, perturbation = grid.broadcast(pairs.error_size(grid)), problem.action(noise)
    random, folds, gains = problem.random, perturbation.folds, Gains(noise)
    # How much of the mean map and of the last one a hybrid needs is learnt too.
    adjust = gains if hybrid else lambda noise: noise

    def sums(
        pairs: Pairs, rows: np.ndarray, shown: np.ndarray | None, patch: Patch | None
    ) -> Tensor:
        """(2, field): the size of the error that is left, and of the model's own."""
        if patch is None:
            acting = replace(perturbation, noise=adjust(noise))
        else:
            pairs, acting = pairs.on(patch), patch.perturbation(perturbation, adjust)
        states = drifted(acting, pairs, rows, shown), pairs.forecast[rows]
        errors = torch.stack(states) - pairs.truth[rows]
        squares = (pairs.masked(errors, rows) / unit).square()
        if settings.robust:
            squares = (squares + (_ROUNDED / (1 + 4 * hybrid)) ** 2).sqrt()
        return (patch or Layers.of(grid)).mean(squares).sum(1)

    def misfit(means: Tensor) -> Tensor:
        """The fraction of each field's error that the drift leaves."""
        sizes = means if settings.robust else (means + 1e-4).sqrt()
        # A calm batch, as on a dry day, must not outweigh the others.
        return sizes[0] / (sizes[1].clamp(min=0.5) if hybrid else sizes[1])

    def validation_loss() -> Tensor:
        cells = grid.mask.size if patches is None else patches.cells
        most = max(4, min(48, _MOST_CELLS // cells)) if hybrid else 48
        rows = evenly(np.arange(len(validation.truth)), most)
        places = chosen_places(patches, 0, len(rows))
        parts = np.split(np.arange(len(rows)), range(batch, len(rows), batch))

        def misfit_of(part: np.ndarray) -> Tensor:
            each = (partial(sums, validation, rows[i], None, patch) for patch, i in places(part))
            return misfit(total(map(folds.settled, each)) / len(part))

        def terms(own: np.ndarray) -> Tensor:
            return torch.stack([misfit_of(parts[i]) for i in own]).sum(0)

        return power_mean(shared_sum(terms, len(parts), unit) / len(parts))

    def training_loss() -> Tensor:
        rows, shown = random.integers(len(pairs.truth), size=batch), np.ones((2, batch), bool)
        if hybrid:
            shown = random.random((2, batch)) >= [[WITHOUT_CHANGE], [WITHOUT_LAST_ERROR]]
        places = chosen_places(patches, random, batch)

        def terms(own: np.ndarray) -> Tensor:
            return total(sums(pairs, rows[i], shown[:, i], patch) for patch, i in places(own))

        return power_mean(misfit(shared_sum(terms, batch, unit) / batch))

    problem.best_steps[label] = descend(
        gains.groups(noise, settings),
        training_loss,
        validation_loss,
        steps,
        problem.progress(label, steps),
        average=settings.average,
        random=random,
        folds=folds,
    )
    return gains.applied(noise)
