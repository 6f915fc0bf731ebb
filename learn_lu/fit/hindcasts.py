"""Short ensemble forecasts from past pairs, and how good they are."""

import math
from collections.abc import Callable, Iterator
from contextvars import copy_context
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.ensemble.time_loop import Forecaster, Members
from learn_lu.errors import locating_errors
from learn_lu.fit.descent.checkpoints import once
from learn_lu.fit.descent.processes import shared_sum
from learn_lu.fit.pairs import Pairs
from learn_lu.fit.patches import Patch, Patches, chosen_places
from learn_lu.fit.series import CHUNK_VALUES, evenly, sample_rows, total
from learn_lu.geometry.layers import Layers
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.noise import Noise
from learn_lu.verify.scales import by_scale
from learn_lu.verify.scores import fair_crps

# Roll-outs with more values than this keep only each interval's start for the backward pass.
_MOST_KEPT_VALUES = 2**23
_POWER = 6
# A log spread/skill this near zero is not penalised.
_CALIBRATED = 0.1
#: The share of a hybrid's training in which each of these inputs is left out.
WITHOUT_LAST_ERROR, WITHOUT_CHANGE = 0.2, 0.1
# The weight of the CRPS by scale, in a hybrid's loss.
_BY_SCALE = 0.3


def power_mean(shares: Tensor) -> Tensor:
    """One loss from each field's share of its first error, along the last axis.

    One map must serve all fields. A plain mean would spend it on those that are easiest to mend,
    so this is a power mean, which attends most to the field that lags.
    """
    return (shares.clamp(min=1e-3) ** _POWER).mean(-1).pow(1 / _POWER).mean()


def spread_penalty(squared_ratios: Tensor) -> Tensor:
    """Zero while every log spread/skill is near 0, and quadratic beyond."""
    return (squared_ratios.log().abs() / 2 - _CALIBRATED).relu().square().mean()


@dataclass(frozen=True)
class Hindcasts:
    """Roll-outs of up to `leads` intervals, scored against the deterministic forecast's error."""

    forecaster: Forecaster
    pairs: Pairs
    starts: np.ndarray
    leads: int
    #: (lead, channel): the deterministic forecast's CRPS.
    reference: Tensor
    #: (band, lead, channel): the same by scale, in units of `reference`.
    reference_by_scale: Tensor | None = None
    #: False starts the members with no last error.
    shows_last_error: bool = True
    #: With these, each start is scored on one patch.
    patches: Patches | None = None
    #: Applied to the noise first, and on a patch to that part alone.
    gains: Callable[[Noise], Noise] | None = None

    @staticmethod
    def of(forecaster: Forecaster, pairs: Pairs, leads: int) -> "Hindcasts":
        """Gaps may leave only shorter roll-outs than were asked for."""
        while leads > 1 and len(pairs.truth.starts(leads)) < max(2, len(pairs.truth) // 4):
            leads -= 1
        like, starts = pairs.truth[[0]], pairs.truth.starts(leads)
        plain = Hindcasts(forecaster, pairs, starts, leads, like.new_ones(leads, like.shape[1]))
        rows = starts[sample_rows(len(starts), 16, forecaster.grid.mask.size)]
        with torch.no_grad():
            found = plain._moments(None, rows, 1, 0, scales=True)
        error = pairs.as_unit(found[0], forecaster.grid)
        return replace(
            plain, reference=error, reference_by_scale=(found[3:] / error).clamp(min=1e-3)
        )

    def loss(
        self,
        perturbation: Perturbation,
        rows: np.ndarray,
        members: int,
        seed: int,
        spread_weight: float = 0.0,
    ) -> Tensor:
        """The mean CRPS as a share of the deterministic one, plus a penalty on log spread/skill.

        For a hybrid, which could buy a lower CRPS with a wrong spectrum, each scale is scored too.
        """
        hybrid = perturbation.noise.hybrid is not None
        found = self._moments(perturbation, rows, members, seed, scales=hybrid)
        crps, error, variance = found[:3]
        loss = power_mean(crps)
        if hybrid and self.reference_by_scale is not None:
            loss = loss + _BY_SCALE * (found[3:] / self.reference_by_scale[:, : self.leads]).mean()
        if not spread_weight:
            return loss
        ratios = ((members + 1) / members * variance + 1e-4) / (error + 1e-4)
        if not hybrid:
            return loss + spread_weight * spread_penalty(ratios)
        # Each doubling of the lead counts alike, or the many long leads would drown the first.
        weights = 1 / torch.arange(1, len(ratios) + 1, device=ratios.device)
        return (
            loss
            + spread_weight * (weights * (ratios.log() / 2).square().mean(1)).sum() / weights.sum()
        )

    def moments(
        self, perturbation: Perturbation | None, rows: np.ndarray, members: int, seed: int
    ) -> Tensor:
        """(3, lead, channel): CRPS, squared error and variance, in units of `reference`."""
        return self._moments(perturbation, rows, members, seed, scales=False)[:3]

    def whole_starts(self, most: int | None) -> np.ndarray:
        """For `final_states`, which takes no patches: starts with as many cells as `most` have."""
        rows, patches = evenly(self.starts, most), self.patches
        share = 1 if patches is None else patches.cells / patches.grid.mask.size
        return evenly(rows, math.ceil(share * len(rows)))

    def final_states(
        self, perturbation: Perturbation, rows: np.ndarray, members: int
    ) -> Iterator[Tensor]:
        """For each start, (member, channel, *space) at the last lead."""
        forecaster, pairs = replace(self.forecaster, perturbation=perturbation), self.pairs
        for row in rows[:, None]:
            start = pairs.members(row, members, forecaster.interval)
            draws = GaussianDraws.seeded(0, row.tolist(), members, start.state.device)
            forcing = None if pairs.forcing is None else pairs.forcing[row]
            yield next(forecaster.run(start, draws, [self.leads], forcing)).state

    def _moments(
        self,
        perturbation: Perturbation | None,
        rows: np.ndarray,
        members: int,
        seed: int,
        *,
        scales: bool,
    ) -> Tensor:
        """After those three comes the CRPS of each scale."""
        like, places = self.reference, chosen_places(self.patches, seed, len(rows))

        def terms(own: np.ndarray) -> Tensor:
            return total(
                self._sums(perturbation, rows[some], members, seed, scales, patch)
                for patch, some in places(own)
            )

        name = f"{len(rows)} hindcasts of {members} members over {self.leads} leads"
        return once(name, lambda _: shared_sum(terms, len(rows), like)).to(like.device) / len(rows)

    def _sums(
        self,
        perturbation: Perturbation | None,
        rows: np.ndarray,
        members: int,
        seed: int,
        scales: bool,
        patch: Patch | None,
    ) -> Tensor:
        pairs, grid = self.pairs, self.forecaster.grid
        if patch is not None:
            pairs, grid = pairs.on(patch), patch.grid
            perturbation = perturbation and patch.perturbation(perturbation, self.gains)
        elif perturbation is not None and self.gains is not None:
            perturbation = replace(perturbation, noise=self.gains(perturbation.noise))
        forecaster = replace(self.forecaster, grid=grid, perturbation=perturbation)
        here = replace(self, forecaster=forecaster, pairs=pairs)
        size = max(1, CHUNK_VALUES // (members * _values(pairs.truth[[0]], perturbation)))
        while True:
            parts = np.split(rows, range(size, len(rows), size))
            sums = [here._roll_out(part, members, seed, scales, patch) for part in parts]
            if perturbation is None or not perturbation.folds.replan():
                return torch.stack(sums).sum(0)

    def _roll_out(
        self, rows: np.ndarray, count: int, seed: int, scales: bool, patch: Patch | None
    ) -> Tensor:
        forecaster = self.forecaster
        grid, members = forecaster.grid, self.pairs.members(rows, count, forecaster.interval)
        members = members if self.shows_last_error else replace(members, last_error=None)
        forcing = None if self.pairs.forcing is None else self.pairs.forcing[rows]
        kept = self.leads * _values(members.state, forecaster.perturbation)
        long = torch.is_grad_enabled() and kept > _MOST_KEPT_VALUES

        def step(members: Members, lead: int) -> Members:
            # Fresh generators make a step repeatable when the backward pass computes it again.
            groups = (rows * len(self.reference) + lead).tolist()
            draws = GaussianDraws.seeded(seed, groups, count, members.state.device)
            added = None if forcing is None else forcing[:, lead]
            with locating_errors(step=lead + 1):
                return forecaster.step(members, draws, added)

        layers = Layers.of(grid).like(members.state)
        scored, areas = patch or layers, None if patch is None else patch.areas

        def crps(errors: Tensor) -> Tensor:
            return fair_crps(errors, torch.zeros_like(errors[:, 0]))

        results = []
        for lead in range(self.leads):
            # The first step fills the noise's caches, so it would not be computed again alike.
            if long and lead:
                # CUDA's backward pass runs on another thread, which lacks this one's settings.
                members = checkpoint(copy_context().run, step, members, lead, use_reentrant=False)
            else:
                members = step(members, lead)
            errors = members.state.unflatten(0, (-1, count)).transpose(0, 1)
            errors = self.pairs.masked(errors - self.pairs.truth[rows + lead], rows + lead)
            errors = errors.transpose(0, 1) / grid.broadcast(self.reference[lead])
            mean = errors.mean(1, keepdim=True)
            variance = (errors - mean).square().sum(1) / max(count - 1, 1)
            found = list(
                scored.mean(torch.stack([crps(errors), mean[:, 0].square(), variance])).sum(1)
            )
            for band, weights in (
                by_scale((errors * layers.wet).flatten(0, 1), grid, areas) if scales else ()
            ):
                found.append((crps(band.unflatten(0, (-1, count))) * weights).sum((0, *grid.dims)))
            results.append(torch.stack(found))
        return torch.stack(results, 1)


def _values(states: Tensor, perturbation: Perturbation | None) -> int:
    """The size of `states`, or what a hybrid makes of them, which is many times as much."""
    if perturbation is None or perturbation.noise.hybrid is None:
        return states.numel()
    return 16 * perturbation.noise.input_layers.depth * states[:, 0].numel()
