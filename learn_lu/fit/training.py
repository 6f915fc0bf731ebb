"""The whole fit, the same for our perturbation and for each baseline."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from learn_lu.ensemble.perturbations import Perturbation, Sppt
from learn_lu.ensemble.stepping import Forecaster
from learn_lu.fit.calibration import Calibration, calibrate, tune_amplitude
from learn_lu.fit.descent import Progress, no_progress
from learn_lu.fit.drift import NetworkOptions, new_network, train_drift
from learn_lu.fit.hindcasts import Hindcasts, Pairs
from learn_lu.fit.moments import Fit, fit_moments
from learn_lu.fit.series import Series
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.volume import to_swept
from learn_lu.noise.noise import Noise
from learn_lu.noise.presets import constrain
from learn_lu.noise.tail import Tail, band_means

# With no network there are only a few dozen factors to tune, and they settle sooner.
_STEPS_FOR_GAINS = 100
# A network that has seen each training pair this often is short of data, and not of steps.
_EPOCHS_OF_A_SHORT_RECORD = 4


@dataclass
class NoiseOptions:
    """Which ingredients the noise has."""

    #: The number of EOFs, or "auto" to choose up to `max_modes` on validation data.
    modes: int | str = "auto"
    max_modes: int = 64
    memory: bool = True
    tail: bool = False
    flow_dependent: bool = False
    #: Whether to take gradient steps through the model, which must then be differentiable.
    calibrate: bool = True
    #: "salt" or "lu" replaces the learnt drift.
    preset: str | None = None
    incompressible: bool = False
    #: A factor on the random part, or "auto" to tune it on validation data.
    amplitude: float | str = "auto"
    network: NetworkOptions = field(default_factory=NetworkOptions)
    calibration: Calibration = field(default_factory=Calibration)


@dataclass(frozen=True)
class Trainer:
    """The training and the validation period, and the model that is to forecast."""

    forecaster: Forecaster
    training: Pairs
    validation: Pairs
    seed: int = 0
    progress: Progress = no_progress

    def learn(
        self,
        kind: Callable[[Noise], Perturbation],
        increments: Sequence[Series],
        options: NoiseOptions,
        *,
        vector: bool,
    ) -> tuple[Fit, float]:
        """Fit to the `increments` of both periods, then tune. Also returns the tuned amplitude."""
        grid, random = self.forecaster.grid, np.random.default_rng(self.seed)
        swept = vector and self._wants_swept(options)
        if swept:
            increments = [series.map(lambda _, d: to_swept(d, grid)) for series in increments]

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
            return replace(fit, noise=replace(fit.noise, swept=swept))

        fit = moments(*increments)
        pairs, settings = (self.training, self.validation), options.network
        if options.flow_dependent:
            states = self.training.forecast
            network = new_network(kind(fit.noise), increments[0], states, settings, random)
            drift = replace(fit.noise, network=network)
            tick = self.progress("network", settings.steps)
            train_drift(kind(drift), pairs[:1], self.validation, settings, random, tick)
            fit = moments(
                *(_less_drift(s, p, drift) for s, p in zip(increments, pairs, strict=True))
            )
            noise = replace(fit.noise, a=drift.a, daily_drift=drift.daily_drift, network=network)
            fit = replace(fit, noise=noise)

        # Tuning changes e_i, so the constraints on a are met again afterwards.
        noise = constrain(fit.noise, options.preset, options.incompressible)
        noise, amplitude = self.tune(kind(noise), options, random)
        noise = constrain(noise, options.preset, options.incompressible)
        epochs = settings.steps * settings.batch / len(self.training.truth)
        settings = replace(settings, steps=round(settings.refit * settings.steps))
        if options.flow_dependent and settings.steps and epochs >= _EPOCHS_OF_A_SHORT_RECORD:
            tick = self.progress("refit", settings.steps)
            train_drift(kind(noise), pairs, self.validation, settings, random, tick)
        return replace(fit, noise=noise), amplitude

    def _wants_swept(self, options: NoiseOptions) -> bool:
        """Only volumes feel the difference, and plain modes stay displacements for export."""
        fields = self.forecaster.model.schema(self.forecaster.grid).fields
        free = options.preset is None and not options.incompressible
        return (
            free and (options.tail or options.flow_dependent) and any(f.kind.weight for f in fields)
        )

    def learn_sppt(self, options: NoiseOptions) -> tuple[Noise, float]:
        """SPPT has nothing to fit: its pattern's spectrum and memory are tuned from a guess."""
        grid, interval = self.forecaster.grid, self.forecaster.interval
        errors = self.training.errors()
        steps = self.training.forecast.map(lambda rows, x: x - self.training.initial[rows])
        ratio = grid.mean(errors.lagged_moments()[0]) / grid.mean(steps.lagged_moments()[0])
        size = float(ratio.nan_to_num(0, 0).median().sqrt().clamp(1e-6, 0.5))
        perturbation = Sppt(_pattern(grid, interval, size), self.forecaster.model)
        return self.tune(perturbation, options, np.random.default_rng(self.seed))

    def tune(
        self, perturbation: Perturbation, options: NoiseOptions, random: np.random.Generator
    ) -> tuple[Noise, float]:
        settings = options.calibration
        validation = Hindcasts.of(self.forecaster, self.validation, settings.validation_leads)
        if perturbation.noise.network is None:
            settings = replace(settings, steps=min(settings.steps, _STEPS_FOR_GAINS))
        if options.calibrate and settings.steps:
            perturbation, _ = tune_amplitude(perturbation, validation, settings)
            training = Hindcasts.of(self.forecaster, self.training, settings.leads)
            tick = self.progress("calibration", settings.steps)
            perturbation = calibrate(perturbation, training, validation, settings, random, tick)
        if not isinstance(options.amplitude, str):
            return perturbation.noise.scaled(options.amplitude), options.amplitude
        perturbation, amplitude = tune_amplitude(perturbation, validation, settings)
        return perturbation.noise, amplitude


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
