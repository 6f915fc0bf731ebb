"""The settings of the steps: the command's keys under `data`, `split` and `ensemble`."""

from dataclasses import dataclass, field
from typing import Any

from learn_lu.reading.selection import WhereOffered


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
    infer_missing: bool = True
    vectors: str | None = None

    @property
    def selection(self) -> dict[str, Any]:
        """What is chosen alike from the truth and from archived forecasts."""
        chosen = {key: getattr(self, key) for key in ("level", "member")}
        if self.forecasts is not None:
            chosen = {k: None if v is None else WhereOffered(v) for k, v in chosen.items()}
        return chosen | {key: getattr(self, key) for key in ("region", "coarsen", "infer_missing")}


@dataclass
class Split:
    """Where the periods begin. By default each later one takes its share of all times."""

    validation_start: Any = None
    test_start: Any = None
    validation: float = 0.2
    test: float = 0.2


@dataclass
class Ensemble:
    members: int = 16
    leads: Any = field(default_factory=lambda: [1, 2, 4, 10])
    starts: int | None = 24
    baselines: list[str] = field(default_factory=lambda: ["additive", "sppt"])
    scheme: str = "finite"
    maps_per_interval: int = 1
    on_fold: str = "split"
    #: The intervals of one long run of each method. True is twice the test period.
    climate: Any = False

    @property
    def lead_list(self) -> list[int]:
        """A number n means 1 to n."""
        if isinstance(self.leads, int):
            return list(range(1, self.leads + 1))
        return sorted(set(self.leads))
