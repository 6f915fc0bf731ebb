"""The whole fit, the same for our perturbation and for each baseline."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import torch
from torch import Tensor, nn

from learn_lu.ensemble.perturbations import Perturbation, Sppt
from learn_lu.ensemble.stepping import Forecaster
from learn_lu.fit.calibration import calibrate, tune_amplitude
from learn_lu.fit.descent import Progress, no_progress
from learn_lu.fit.drift import error_size, flow_misfits, new_network, train_drift
from learn_lu.fit.hindcasts import Hindcasts, Pairs
from learn_lu.fit.hybrid import (
    drift_misfits,
    fit_random_part,
    network_scales,
    new_hybrid,
    with_taken_back,
)
from learn_lu.fit.long_runs import steadied, steadied_like
from learn_lu.fit.moments import Fit, fit_mean, fit_moments, refit_moments
from learn_lu.fit.options import NetworkOptions, NoiseOptions
from learn_lu.fit.patches import Patches, runs_on_patches
from learn_lu.fit.series import Series, evenly, total
from learn_lu.fit.spread import SpreadTuning, tune_memory, tune_missing_inputs, with_diffusion
from learn_lu.fit.vertical import with_coherence
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.volume import to_swept
from learn_lu.noise.noise import Noise
from learn_lu.noise.presets import constrain
from learn_lu.noise.tail import Tail, band_means

log = logging.getLogger(__name__)
Action = Callable[[Noise], Perturbation]
# With no network there are only a few dozen factors to tune, and they settle sooner.
_STEPS_FOR_GAINS = 100
# A network that has seen each training pair this often is short of data, and not of steps.
_EPOCHS_OF_A_SHORT_RECORD = 4
# The share of the learning rate in a refit by roll-outs. At the whole rate, a short one undoes more
# than it learns, and no validation is left to notice.
_REFIT_RATE = 0.3


@dataclass(frozen=True)
class Trainer:
    """The training and the validation period, and the model that is to forecast."""

    forecaster: Forecaster
    training: Pairs
    validation: Pairs
    seed: int = 0
    progress: Progress = no_progress
    _held: dict[int, Hindcasts] = field(default_factory=dict, init=False)
    _cut: dict[tuple[int, int], Patches | None] = field(default_factory=dict, init=False)

    def learn(
        self,
        action: Action,
        increments: Sequence[Series],
        options: NoiseOptions,
        *,
        vector: bool,
    ) -> tuple[Fit, float]:
        """Fit to the `increments` of both periods, then tune. Also returns the tuned amplitude."""
        grid, random = self.forecaster.grid, np.random.default_rng(self.seed)
        options = self._sized(options)
        if vector:
            self._warn_of_exact_fields()
        swept = vector and self._wants_swept(options)
        if swept:
            increments = [series.map(lambda _, d: to_swept(d, grid)) for series in increments]
        bounded = self._never_negative() if options.bounds else ()

        def moments(training: Series, validation: Series) -> Fit:
            fit = fit_moments(
                training,
                validation,
                grid,
                self.forecaster.interval,
                modes=None if isinstance(options.modes, str) else options.modes,
                max_modes=options.max_modes,
                tail=options.tail,
                memory=options.memory,
                vector=vector,
            )
            return replace(fit, noise=replace(fit.noise, swept=swept, non_negative=bounded))

        steps = options.network.steps or 0
        if options.is_hybrid:
            mean = replace(
                fit_mean(increments[0], grid, self.forecaster.interval, vector),
                non_negative=bounded,
            )
            fit, steps = self._fit_hybrid(action, mean, increments, moments, options, random)
        elif options.flow_dependent:
            fit = self._fit_flow(action, increments, moments, options, random)
        else:
            fit = moments(*increments)

        # Tuning changes e_i, so the constraints on a are met again afterwards.
        first = action(constrain(fit.noise, options.preset, options.incompressible))
        calibrated, roll_outs = self._calibrated(first, options, random)
        held = self._held_out(options)
        steady = steadied(calibrated, held, options.calibration)
        tuning = self._tune_spread(replace(calibrated, noise=steady), options)
        noise = constrain(tuning(steady), options.preset, options.incompressible)
        fit = self._validated(fit, action(noise), options)

        # The validation pairs have nothing left to decide, so a short record learns from them too.
        if options.network.refit and not (vector or noise.flow_dependent):
            noise = refit_moments(noise, fit.noise, increments[0].then(increments[1]))
        elif noise.flow_dependent and self._is_short(options.network):
            # Each training is repeated for a share of the steps that it gained from.
            if noise.hybrid is not None and roll_outs:
                again = self._calibrated_again(calibrated, roll_outs, options, random)
                again = tuning(steadied_like(again, steady))
                noise = constrain(again, None, options.incompressible)
            else:
                self._refit_drift(action(noise), steps, options, random)
        noise = with_coherence(action(noise), held, options.calibration)
        if noise.hybrid is not None:
            noise = with_diffusion(action(noise), held, options.calibration)
        # The budget would undo an amplitude that the user has chosen.
        if options.amplitude == "auto":
            noise = steadied(action(noise), held, options.calibration)
        return replace(fit, noise=noise), tuning.amplitude

    def learn_sppt(self, options: NoiseOptions) -> tuple[Noise, float]:
        """SPPT has nothing to fit: its pattern's spectrum and memory are tuned from a guess."""
        grid, interval = self.forecaster.grid, self.forecaster.interval
        errors = self.training.errors()
        steps = self.training.forecast.map(lambda rows, x: x - self.training.initial[rows])
        mean = Layers.of(grid).mean
        ratio = mean(errors.lagged_moments()[0]) / mean(steps.lagged_moments()[0])
        size = float(ratio.nan_to_num(0, 0).median().sqrt().clamp(1e-6, 0.5))
        bounded = self._never_negative() if options.bounds else ()
        noise = replace(_pattern(grid, interval, size), non_negative=bounded)
        perturbation = Sppt(noise, self.forecaster.model)
        return self.tune(
            perturbation, replace(options, flow_dependent=False), np.random.default_rng(self.seed)
        )

    def tune(
        self, perturbation: Perturbation, options: NoiseOptions, random: np.random.Generator
    ) -> tuple[Noise, float]:
        """The calibrated noise, and the last factor that was put on its random part."""
        options = self._sized(options)
        calibrated, _ = self._calibrated(perturbation, options, random)
        tuning = self._tune_spread(calibrated, options)
        return tuning(calibrated.noise), tuning.amplitude

    def _calibrated(
        self, perturbation: Perturbation, options: NoiseOptions, random: np.random.Generator
    ) -> tuple[Perturbation, int]:
        settings, noise = options.calibration, perturbation.noise
        steps = (settings.steps or 0) if options.calibrate or noise.hybrid else 0
        steps = steps if noise.flow_dependent else min(steps, _STEPS_FOR_GAINS)
        if not steps:
            return perturbation, 0
        validation = self._held_out(options)
        if noise.hybrid is None:
            amplitude = tune_amplitude(perturbation, validation, settings)
            perturbation = replace(perturbation, noise=noise.scaled(amplitude))
        return calibrate(
            perturbation,
            self._hindcasts(self.training, options),
            validation,
            replace(settings, steps=steps),
            options.descent,
            random,
            self.progress("calibration", steps),
        )

    def _tune_spread(self, perturbation: Perturbation, options: NoiseOptions) -> SpreadTuning:
        settings, tuning, noise = options.calibration, SpreadTuning(), perturbation.noise
        validation = self._held_out(options)
        if noise.hybrid and options.memory:
            tuning = SpreadTuning(tune_memory(perturbation, validation, settings))
        amplitude = options.amplitude
        if isinstance(amplitude, str):
            longer = replace(perturbation, noise=tuning(noise))
            amplitude = tune_amplitude(longer, validation, settings)
        tuning = replace(tuning, amplitude=amplitude)
        if noise.hybrid:
            tuning = tune_missing_inputs(perturbation, tuning, validation, settings)
        return tuning

    def _fit_flow(
        self,
        action: Action,
        increments: Sequence[Series],
        moments: Callable[[Series, Series], Fit],
        options: NoiseOptions,
        random: np.random.Generator,
    ) -> Fit:
        first, states = moments(*increments).noise, self.training.forecast
        network = new_network(action(first), increments[0], states, options.network, random)
        drift = replace(first, network=network)
        self._train_drift("network", action(drift), self.training, options, random)
        periods = zip(increments, (self.training, self.validation), strict=True)
        fit = moments(*(_less_drift(series, pairs, drift) for series, pairs in periods))
        noise = replace(fit.noise, a=drift.a, daily_drift=drift.daily_drift, network=network)
        return replace(fit, noise=noise)

    def _fit_hybrid(
        self,
        action: Action,
        mean: Noise,
        increments: Sequence[Series],
        moments: Callable[[Series, Series], Fit],
        options: NoiseOptions,
        random: np.random.Generator,
    ) -> tuple[Fit, int]:
        """Also returns the step of the drift's training that validated best."""
        hybrid = new_hybrid(action(mean), increments[0], self.training, options, random)
        if mean.vector and not hybrid.moves:
            mean = mean.without_drift()
        drift = action(constrain(replace(mean, hybrid=hybrid), None, options.incompressible))
        steps = self._train_drift("network", drift, self.training, options, random)
        drift, periods = with_taken_back(drift, self.training), (self.training, self.validation)
        return fit_random_part(drift, increments, periods, moments, options), steps

    def _train_drift(
        self,
        label: str,
        perturbation: Perturbation,
        pairs: Pairs,
        options: NoiseOptions,
        random: np.random.Generator,
    ) -> int:
        settings, patches = options.network, self._patches(options)
        noise, tick = perturbation.noise, self.progress(label, settings.steps or 0)
        network: nn.Module | None = noise.hybrid.network if noise.hybrid else noise.network
        assert network is not None
        mended = drift_misfits if noise.hybrid else flow_misfits
        return train_drift(
            network, mended, perturbation, pairs, self.validation, settings, random, tick, patches
        )

    def _is_short(self, settings: NetworkOptions) -> bool:
        seen = (settings.steps or 0) * (settings.batch or 0)
        return settings.refit > 0 and seen >= _EPOCHS_OF_A_SHORT_RECORD * len(self.training.truth)

    def _refit_drift(
        self,
        perturbation: Perturbation,
        steps: int,
        options: NoiseOptions,
        random: np.random.Generator,
    ) -> None:
        if steps := round(options.network.refit * steps):
            pairs = self.training.then(self.validation)
            options = replace(options, network=replace(options.network, steps=steps))
            self._train_drift("refit", perturbation, pairs, options, random)

    def _calibrated_again(
        self,
        perturbation: Perturbation,
        steps: int,
        options: NoiseOptions,
        random: np.random.Generator,
    ) -> Noise:
        """Errors are smaller in the sample than out of it, which the tuned amplitude makes up for.

        So `perturbation` comes without that factor, since the CRPS would undo it.
        """
        steps = round(options.network.refit * steps)
        assert options.calibration.learning_rate is not None
        rate = _REFIT_RATE * options.calibration.learning_rate
        return calibrate(
            perturbation,
            self._hindcasts(self.training.then(self.validation), options),
            None,
            replace(options.calibration, steps=steps, learning_rate=rate),
            options.descent,
            random,
            self.progress("refit", steps),
        )[0].noise

    def _validated(self, fit: Fit, perturbation: Perturbation, options: NoiseOptions) -> Fit:
        settings = options.calibration
        hindcasts = self._held_out(options)
        rows = evenly(hindcasts.starts, settings.validation_starts)
        ours, plain = (
            hindcasts.moments(how, rows, members, 1)[0] * hindcasts.reference
            for how, members in ((perturbation, settings.validation_members), (None, 1))
        )
        return replace(fit, validation=ours, validation_reference=plain)

    def _held_out(self, options: NoiseOptions) -> Hindcasts:
        if (leads := options.calibration.validation_leads) not in self._held:
            self._held[leads] = Hindcasts.of(self.forecaster, self.validation, leads)
        return self._placed(self._held[leads], options)

    def _hindcasts(self, pairs: Pairs, options: NoiseOptions) -> Hindcasts:
        forecaster = replace(self.forecaster, model_gradient=options.calibrate)
        return self._placed(Hindcasts.of(forecaster, pairs, options.calibration.leads), options)

    def _placed(self, hindcasts: Hindcasts, options: NoiseOptions) -> Hindcasts:
        local = runs_on_patches(self.forecaster.model)
        return replace(hindcasts, patches=self._patches(options) if local else None)

    def _patches(self, options: NoiseOptions) -> Patches | None:
        grid, model = self.forecaster.grid, self.forecaster.model
        if not options.wants_patches(grid.shape):
            return None
        if (sizes := (options.patch, options.patch_margin)) not in self._cut:
            self._cut[sizes] = Patches.of(grid, *sizes, model, self.training.forecast[[0]])
        return self._cut[sizes]

    def _sized(self, options: NoiseOptions) -> NoiseOptions:
        patches, local = self._patches(options), runs_on_patches(self.forecaster.model)
        if options.is_hybrid:
            scales = network_scales(self.training, self.forecaster.grid, options.network.scales)
            options = replace(options, network=replace(options.network, scales=scales))
        pairs, cells = len(self.training.truth), self.forecaster.grid.mask.size
        patch_cells = None if patches is None else patches.cells
        if self.forecaster.model.differentiable:
            return options.sized(pairs, cells, patch_cells, local)
        sized = options.without_gradient().sized(pairs, cells, patch_cells, local)
        if options.calibration.steps is not None:
            return sized
        # Such a model's calls are dear, and each roll-out makes twice as many. The local network
        # is given more roll-outs only because they are cheap, so it loses those too.
        steps = (sized.calibration.steps or 0) // (3 if options.network.scales == 1 else 2)
        return replace(sized, calibration=replace(sized.calibration, steps=steps))

    def _never_negative(self) -> tuple[int, ...]:
        grid, periods = self.forecaster.grid, (self.training, self.validation)
        series = [states for pairs in periods for states in (pairs.initial, pairs.truth)]
        layers = Layers.of(grid)
        chunks = (chunk * layers.wet for states in series for _, chunk in states.chunks())
        negative = total(layers.by_level(x.lt(0).sum(grid.dims)).sum((0, 1)) for x in chunks)
        # A vector's component has a sign only by the choice of axes.
        ranks = [f.kind.rank for f in self.forecaster.model.schema(grid).fields for _ in f.names]
        return tuple(c for c, count in enumerate(negative.tolist()) if not count and not ranks[c])

    def _warn_of_exact_fields(self) -> None:
        """A map moves them with the others, and the loss then attends to nothing else."""
        grid, pairs = self.forecaster.grid, self.training
        sizes = error_size(pairs, grid)
        exact = (sizes <= pairs.as_unit(0 * sizes, grid)).tolist()
        if any(exact) and not all(exact):
            names = Layers.of(grid).per_channel(self.forecaster.model.schema(grid).names)
            log.warning(
                "The model forecasts %s with no error, so every map makes it worse, and the other "
                "fields lose skill. Leave a fixed field, such as orography, out of data.variables.",
                ", ".join(dict.fromkeys(compress(names, exact))),
            )

    def _wants_swept(self, options: NoiseOptions) -> bool:
        """Only volumes feel the difference, and plain modes stay displacements for export."""
        fields = self.forecaster.model.schema(self.forecaster.grid).fields
        free = options.preset is None and not options.incompressible and not options.is_hybrid
        return (
            free and (options.tail or options.flow_dependent) and any(f.kind.weight for f in fields)
        )


def _less_drift(increments: Series, pairs: Pairs, noise: Noise) -> Series:
    states = pairs.forecast

    @torch.no_grad()
    def rest(rows: np.ndarray, chunk: Tensor) -> Tensor:
        return chunk - noise.interval * noise.drift(states[rows], states.clock_at(rows, chunk))

    return increments.map(rest).stored()


def _pattern(grid: Grid, interval: float, size: float) -> Noise:
    """A pattern of root mean square `size`, with a Gaussian spectrum and a short memory."""
    power = torch.exp(-((basis_of(grid).wavenumber * grid.cell_size) ** 2))
    amplitude = (band_means(power, grid) * interval / power.sum()).sqrt()[None] * size
    tail = Tail(
        amplitude, torch.full_like(amplitude, 2 * interval), torch.ones_like(grid.wet)[None]
    )
    nothing = torch.zeros_like(grid.wet)[None]
    return Noise(grid, nothing, nothing[None][:0], amplitude[0, :0], interval, False, tail=tail)
