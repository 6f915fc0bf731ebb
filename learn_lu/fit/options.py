"""What a noise is made of, and how long it is trained. docs/configuration.md explains each key."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

T = TypeVar("T")
# What one call costs in Python's overhead, in cells of work.
_OVERHEAD = 3000
# A grid must have this many times a patch's cells for patches to save more than their margins cost.
_LARGE = 1.5
# Patches differ more from one another than whole states do, so validation takes at least so many.
_VALIDATION_PATCHES = 8


@dataclass
class NetworkOptions:
    """The network's size, and how long its drift is trained before the calibration.

    None, here and in `Calibration`, is chosen from the size of the data.
    """

    width: int = 32
    #: Of `noise=hybrid`: 1 is the local network, and more make a U-Net. None goes by the errors.
    scales: int | None = None
    #: Pairs of convolutions: all that `noise=flow` has, those on a U-Net's coarsest scale, and
    #: those of the local network before the map, which has one fewer after it.
    blocks: int = 2
    steps: int | None = None
    batch: int | None = None
    learning_rate: float = 5e-3
    weight_decay: float = 0.05
    #: Show it the anomalies from the training mean too. Useful where geography matters.
    climate: bool = False
    #: Minimise the absolute error, as the CRPS does, lest a few storms outweigh all else.
    robust: bool = False
    #: Keep a running mean of the weights, which evens out the noise of small batches.
    average: bool = False
    #: For a short record: once all else is tuned, take this share of the steps again, on the
    #: validation pairs too.
    refit: float = 0.0
    #: Leave a hybrid's network untrained, so that it has no effect. None lets a short record
    #: decide, unless `steps` is given.
    frozen: bool | None = None


@dataclass
class Calibration:
    """How much work goes into tuning through the model."""

    #: Gradient steps. With 0, only the overall amplitude is tuned.
    steps: int | None = None
    #: Intervals in each roll-out, and its starts and members in each gradient step.
    leads: int = 4
    starts: int | None = None
    members: int = 3
    #: The network's learning rate.
    learning_rate: float | None = None
    #: The weight of the penalty on a spread/skill far from 1. Baselines minimise their CRPS alone.
    spread_weight: float = 2.0
    #: The size of the validation ensembles.
    validation_leads: int = 8
    validation_starts: int | None = None
    validation_members: int = 4
    #: Whether to damp the local network to the true budget of variance. None does so if no gradient
    #: passes through the model, since training then cannot see what a perturbation feeds.
    budget: bool | None = None


@dataclass
class NoiseOptions:
    """Which ingredients the noise has."""

    #: The number of EOFs, or "auto" to choose up to `max_modes` on validation data.
    modes: int | str = "auto"
    max_modes: int = 64
    memory: bool = True
    tail: bool = False
    flow_dependent: bool = False
    #: Whether the network is the hybrid's, with those of the next three parts that are set.
    hybrid: bool = False
    map: bool = True
    remainder: bool = True
    last_error: bool = True
    #: Whether the hybrid's network reads the model's change over the interval.
    model_change: bool = True
    #: Whether a field that is never negative in the data is kept so.
    bounds: bool = True
    #: Whether to take gradient steps through the model, which must then be differentiable.
    calibrate: bool = True
    #: "salt" or "lu" replaces the learnt drift.
    preset: str | None = None
    incompressible: bool = False
    #: A factor on the random part, or "auto" to tune it on validation data.
    amplitude: float | str = "auto"
    #: A large grid is trained on patches of this many cells a side, or with 0 as a whole.
    patch: int = 128
    #: The cells along a patch's cuts that its loss leaves out.
    patch_margin: int = 16
    network: NetworkOptions = field(default_factory=NetworkOptions)
    calibration: Calibration = field(default_factory=Calibration)

    @property
    def is_hybrid(self) -> bool:
        return self.flow_dependent and self.hybrid

    def wants_patches(self, shape: tuple[int, ...]) -> bool:
        """`noise=flow` and an incompressible noise project their maps, which takes every cell."""
        local = self.is_hybrid or not self.flow_dependent
        large = len(shape) == 2 and math.prod(shape) > _LARGE * self.patch**2 > 0
        return large and local and not self.incompressible

    def sized(
        self,
        pairs: int,
        cells: int,
        patch_cells: int | None = None,
        roll_outs: bool = False,
        differentiable: bool = True,
    ) -> "NoiseOptions":
        """With each None chosen for this many training `pairs` on a grid of `cells`.

        With `patch_cells`, the drift is trained on patches, and perhaps the `roll_outs` too.
        """
        if not differentiable:
            # The identity in the model's place does not show how that amplifies a perturbation, so
            # forecasts must last long enough to show it themselves. They are dear, and so fewer.
            tuning = self.calibration
            tuning = replace(
                tuning, leads=2 * tuning.leads, validation_leads=6 * tuning.validation_leads
            )
            longer = replace(self, calibration=tuning).sized(pairs, cells, patch_cells, roll_outs)
            steps = (longer.calibration.steps or 0) // (3 if self.network.scales == 1 else 2)
            steps = steps if tuning.steps is None else tuning.steps
            return replace(longer, calibration=replace(longer.calibration, steps=steps))
        sizes = _hybrid_sizes if self.is_hybrid else _flow_sizes
        network, calibration = sizes(self, pairs, cells)
        if patch_cells is not None:
            network, small = sizes(self, pairs * cells // patch_cells, patch_cells)
            small["validation_starts"] = max(small["validation_starts"], _VALIDATION_PATCHES)
            calibration = small if roll_outs else calibration
        network |= {} if self.network.steps is None else {"frozen": False}
        return replace(
            self,
            network=_filled(self.network, network),
            calibration=_filled(self.calibration, calibration),
        )


Sizes = tuple[dict[str, Any], dict[str, Any]]


def _hybrid_sizes(options: NoiseOptions, pairs: int, cells: int) -> Sizes:
    """So many passes over the pairs, unless a large grid makes that too much work."""
    tuning, local = options.calibration, options.network.scales == 1
    # The local network is cheap, and gains more from many small steps than from few large ones.
    per_batch, passes, cheaper = (4000, 18, 5) if local else (12_000, 12, 1)
    batch = options.network.batch or _clipped(min(per_batch / cells, pairs / 30), 1, 16)
    starts = tuning.starts or _clipped(min(4000 / cells, pairs / 60), 1, 8)
    states = starts * tuning.members * (tuning.leads + 1) / 2
    steps = min(passes * pairs / batch, cheaper * 1.6e7 / (batch * cells + _OVERHEAD))
    work = states * cells + tuning.leads * _OVERHEAD
    roll_outs = min(passes * pairs / states, cheaper * 2e7 / work)
    held = tuning.validation_leads * tuning.validation_members * (cells + 1000)
    return (
        {"steps": _clipped(steps, 400, cheaper * 4000), "batch": batch},
        {
            "steps": _clipped(roll_outs, 60, 2000),
            "starts": starts,
            "learning_rate": 1e-3,
            "validation_starts": _clipped(1.6e6 / held, 3, 48),
        },
    )


def _flow_sizes(options: NoiseOptions, pairs: int, cells: int) -> Sizes:
    """A record that is refitted is short, and is soon overfitted through the model."""
    if options.network.refit:
        return {"steps": 1500, "batch": 2}, {
            "steps": 150,
            "starts": 1,
            "learning_rate": 1e-4,
            "validation_starts": 12,
        }
    long = pairs > 500
    return (
        {"steps": 1500 if long else 1000, "batch": 4},
        {"steps": 900 if long else 150, "starts": 1, "learning_rate": 7e-4, "validation_starts": 8},
    )


def _clipped(value: float, least: int, most: int) -> int:
    return max(least, min(most, round(value)))


def _filled(options: T, values: dict[str, Any]) -> T:
    unset = {key: value for key, value in values.items() if getattr(options, key) is None}
    return replace(options, **unset)  # type: ignore[type-var]
