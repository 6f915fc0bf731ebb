"""Every setting of a run, with its type and default. docs/configuration.md explains each."""

import math
from dataclasses import dataclass, field
from typing import Any

from learn_lu.errors import InputError
from learn_lu.fit.learning import Recipe

STAGES = ("pairs", "maps", "fit", "forecast", "verify")
BASELINES = ("additive", "sppt", "additive_network")


@dataclass
class Data:
    """The user's files."""

    path: Any = None
    variables: Any = None
    level: Any = None
    member: Any = None
    region: Any = None
    period: Any = None
    coarsen: int = 1
    interval: Any = None
    tensors: Any = None
    periodic: Any = None
    walls: Any = None
    open_edges: Any = None
    daily_cycle: bool = True
    forecasts: Any = None


@dataclass
class Twin:
    """A fine run of the model as the truth."""

    initial: str = "jets"
    size: int = 128
    coarsen: int = 4
    length: float = 2 * math.pi
    channel: bool = False
    stir: float = 0.01
    spin_up: float = 25.0
    interval: float = 0.192
    pairs: int = 600


@dataclass
class Split:
    """Where the periods begin. By default each later one takes its share of all times."""

    validation_start: Any = None
    test_start: Any = None
    validation: float = 0.2
    test: float = 0.2


@dataclass
class NoiseSettings(Recipe):
    #: A saved noise.nc to apply, in place of learning one.
    path: str | None = None


@dataclass
class Ensemble:
    members: int = 16
    leads: Any = field(default_factory=lambda: [1, 2, 4, 10])
    starts: int | None = 24
    baselines: list[str] = field(default_factory=lambda: ["additive", "sppt"])
    scheme: str = "finite"
    maps_per_interval: int = 1
    on_fold: str = "split"

    @property
    def lead_list(self) -> list[int]:
        """A number n means 1 to n."""
        return (
            list(range(1, self.leads + 1))
            if isinstance(self.leads, int)
            else sorted(set(self.leads))
        )


@dataclass
class Compute:
    engine: str = "local"
    workers: int = 2
    address: str | None = None


@dataclass
class Config:
    name: str = "run"
    source: str = "twin"
    stage: str = "all"
    output: str = "runs/${name}"
    cache: str | None = None
    seed: int = 0
    device: str = "auto"
    precision: str = "float32"
    data: Data = field(default_factory=Data)
    twin: Twin = field(default_factory=Twin)
    split: Split = field(default_factory=Split)
    #: `name`, and that model's own options.
    model: dict[str, Any] = field(default_factory=dict)
    #: `method`, and that estimator's own options.
    transport: dict[str, Any] = field(default_factory=dict)
    noise: NoiseSettings = field(default_factory=NoiseSettings)
    ensemble: Ensemble = field(default_factory=Ensemble)
    compute: Compute = field(default_factory=Compute)


def check(config: Config) -> None:
    """Refuse values of the right type that make no sense, before any work is done."""
    noise, ensemble, twin = config.noise, config.ensemble, config.twin
    choices = {
        "stage": (config.stage, ("all", *STAGES)),
        "source": (config.source, ("twin", "data")),
        "precision": (config.precision, ("float32", "float64")),
        "compute.engine": (config.compute.engine, ("local", "dask")),
        "noise.preset": (noise.preset, (None, "salt", "lu")),
        "ensemble.scheme": (ensemble.scheme, ("finite", "ito")),
        "ensemble.on_fold": (ensemble.on_fold, ("split", "refuse")),
    } | {f"ensemble.baselines[{i}]": (b, BASELINES) for i, b in enumerate(ensemble.baselines)}
    for key, (value, allowed) in choices.items():
        _require(value in allowed, key, value, f"one of {', '.join(map(str, allowed))}")

    tuning, network = noise.calibration, noise.network
    least = {
        "seed": (config.seed, 0),
        "twin.size": (twin.size, 4),
        "twin.coarsen": (twin.coarsen, 1),
        "twin.pairs": (twin.pairs, 1),
        "twin.spin_up": (twin.spin_up, 0),
        "noise.max_modes": (noise.max_modes, 1),
        "noise.network.width": (network.width, 2),
        "noise.network.steps": (network.steps, 0),
        "noise.calibration.steps": (tuning.steps, 0),
        "noise.calibration.members": (tuning.members, 2),
        "noise.calibration.validation_members": (tuning.validation_members, 2),
        "ensemble.members": (ensemble.members, 2),
        "ensemble.starts": (1 if ensemble.starts is None else ensemble.starts, 1),
        "ensemble.maps_per_interval": (ensemble.maps_per_interval, 1),
        "compute.workers": (config.compute.workers, 1),
    }
    least |= {f"noise.network.{key}": (getattr(network, key), 1) for key in ("blocks", "batch")}
    for key in ("leads", "starts", "validation_leads", "validation_starts"):
        least[f"noise.calibration.{key}"] = (getattr(tuning, key), 1)
    for key, (number, bound) in least.items():
        _require(number >= bound, key, number, f"at least {bound}")

    leads = ensemble.leads if isinstance(ensemble.leads, list) else [ensemble.leads]
    counted = bool(leads) and all(_is_count(lead) for lead in leads)
    _require(counted, "ensemble.leads", ensemble.leads, "whole numbers from 1 up, as in [1,4,10]")
    _require(
        noise.modes == "auto" or _is_count(noise.modes),
        "noise.modes",
        noise.modes,
        "auto or a count",
    )
    sized = noise.amplitude == "auto" or (
        not isinstance(noise.amplitude, str) and noise.amplitude >= 0
    )
    _require(sized, "noise.amplitude", noise.amplitude, "auto or a factor from 0 up")
    _require(network.width % 2 == 0, "noise.network.width", network.width, "even")
    _require(twin.interval > 0, "twin.interval", twin.interval, "positive")
    _require(twin.size % twin.coarsen == 0, "twin.size", twin.size, "a multiple of twin.coarsen")
    shares = config.split.validation, config.split.test
    _require(
        min(shares) > 0 and sum(shares) < 1, "split", shares, "two shares that leave some training"
    )
    if config.source == "twin":
        _require(
            config.data.path is None,
            "data.path",
            config.data.path,
            "used with experiment=reanalysis",
        )
    plain = noise.path is not None or not (noise.tail or noise.flow_dependent)
    _require(ensemble.scheme == "finite" or plain, "ensemble.scheme", "ito", "used with noise=eof")
    learnt = noise.preset is None or not noise.flow_dependent
    _require(learnt, "noise.preset", noise.preset, "used with noise=eof or noise=tail")


def _is_count(value: Any) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value >= 1


def _require(holds: bool, key: str, value: Any, wanted: str) -> None:
    if not holds:
        raise InputError(f"{key} is {value!r}, but must be {wanted}.")
