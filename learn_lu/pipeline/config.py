"""Every setting of a run, with its type and default. docs/configuration.md explains each."""

import math
from dataclasses import dataclass, field
from typing import Any

from learn_lu.fit.options import NoiseOptions
from learn_lu.steps.resuming import SECONDS
from learn_lu.steps.settings import Data, Ensemble, Split

STAGES = ("pairs", "maps", "fit", "forecast", "verify", "assimilate")
INFLATIONS = (
    "none",
    "multiplicative",
    "rtps",
    "additive",
    "transport_no_drift",
    "transport_no_stretch",
)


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
class NoiseSettings(NoiseOptions):
    #: A saved noise.nc to apply, in place of learning one.
    path: str | None = None


@dataclass
class Assimilation:
    """The filter and its observations, which come once an interval."""

    members: int = 20
    #: Cells between stations along each axis.
    spacing: int = 2
    #: The observed fields; by default all.
    variables: list[str] | None = None
    #: The observations' error, as a share of each field's variability in the training period.
    error: float = 0.1
    #: Cycles that are run before any is scored.
    spin_up: int = 20
    validation_cycles: int = 40
    #: By default all INFLATIONS, and the additive network if the run trains one.
    baselines: list[str] | None = None


@dataclass
class Compute:
    engine: str = "local"
    workers: int = 2
    address: str | None = None
    checkpoint_seconds: float = SECONDS


@dataclass
class Config:
    name: str = "run"
    source: str = "twin"
    task: str = "forecast"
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
    assimilation: Assimilation = field(default_factory=Assimilation)
    compute: Compute = field(default_factory=Compute)

    @property
    def inflations(self) -> list[str]:
        """Those that the filter compares with ours."""
        if self.assimilation.baselines is not None:
            return self.assimilation.baselines
        return [*INFLATIONS, *{"additive_network"} & set(self.ensemble.baselines)]
