"""What every stage of a training works with: the periods, the settings and the validation score."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.ensemble.time_loop import Forecaster
from learn_lu.fit.descent.loop import Progress, no_progress
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.options import NoiseOptions
from learn_lu.fit.pairs import Pairs
from learn_lu.fit.patches import Patches, runs_on_patches
from learn_lu.fit.series import Series, evenly
from learn_lu.fit.untrained import network_scales
from learn_lu.noise.noise import Noise


@dataclass(frozen=True)
class Periods:
    """The training and the validation period, and the model that is to forecast."""

    forecaster: Forecaster
    training: Pairs
    validation: Pairs
    seed: int = 0
    progress: Progress = no_progress


@dataclass(frozen=True, kw_only=True)
class Problem(Periods):
    """The periods, with the method that is to be trained on them."""

    #: Makes a noise act on states.
    action: Callable[[Noise], Perturbation]
    #: Of both periods: the maps, or for a baseline the errors.
    increments: Sequence[Series]
    is_displacement: bool
    #: With every size chosen.
    options: NoiseOptions
    patches: Patches | None
    random: np.random.Generator
    #: The step at which each descent validated best, of which a refit takes a fraction.
    best_steps: dict[str, int] = field(default_factory=dict, init=False)

    @staticmethod
    def of(
        periods: Periods,
        action: Callable[[Noise], Perturbation],
        increments: Sequence[Series],
        options: NoiseOptions,
        *,
        is_displacement: bool,
    ) -> "Problem":
        grid, model, pairs = periods.forecaster.grid, periods.forecaster.model, periods.training
        patches = None
        if options.wants_patches(grid.shape):
            sizes = options.patch, options.patch_margin
            patches = Patches.of(grid, *sizes, model, pairs.forecast[[0]])
        if options.is_hybrid:
            scales = network_scales(pairs, grid, options.network.scales)
            options = replace(options, network=replace(options.network, scales=scales))
        counts = len(pairs.truth), grid.mask.size, None if patches is None else patches.cells
        return Problem(
            **vars(periods),
            action=action,
            increments=increments,
            is_displacement=is_displacement,
            options=options.sized(*counts, runs_on_patches(model), model.differentiable),
            patches=patches,
            random=np.random.default_rng(periods.seed),
        )

    def holding_out(self, first: int, stop: int) -> "Problem":
        """The same problem, validated on these training pairs and trained on all the others."""
        training = self.training.without(first, stop).then(self.validation)
        own, later = self.increments
        increments = own.without(first, stop).then(later), own.part(first, stop)
        held = self.training.part(first, stop)
        return replace(self, training=training, validation=held, increments=increments)

    def roll_outs(self, pairs: Pairs) -> Hindcasts:
        """Those that a descent takes its gradients through."""
        forecaster = replace(self.forecaster, model_gradient=self.options.calibrate)
        return self._hindcasts(forecaster, pairs, self.options.calibration.leads)

    @cached_property
    def held_out(self) -> Hindcasts:
        leads = self.options.calibration.validation_leads
        return self._hindcasts(self.forecaster, self.validation, leads)

    def validation_loss(self, noise: Noise, spread_weight: float = 0.0) -> Tensor:
        """The loss on fixed starts and random numbers, so that two noises can be compared."""
        members = self.options.calibration.validation_members
        return self.held_out.loss(self.action(noise), self._starts, members, 0, spread_weight)

    def validation_moments(self, noise: Noise | None) -> Tensor:
        """`Hindcasts.moments` on those starts. None is the deterministic forecast."""
        members = 1 if noise is None else self.options.calibration.validation_members
        acting = None if noise is None else self.action(noise)
        return self.held_out.moments(acting, self._starts, members, 1)

    @property
    def _starts(self) -> np.ndarray:
        return evenly(self.held_out.starts, self.options.calibration.validation_starts)

    def _hindcasts(self, forecaster: Forecaster, pairs: Pairs, leads: int) -> Hindcasts:
        patches = self.patches if runs_on_patches(forecaster.model) else None
        return replace(Hindcasts.of(forecaster, pairs, leads), patches=patches)
