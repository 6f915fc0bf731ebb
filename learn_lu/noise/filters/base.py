"""The increment that a step proposes, and what a filter of it must offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

from torch import Tensor

from learn_lu.geometry.layers import Layers


@dataclass(frozen=True)
class Step:
    """What a filter may know of the step, besides the increment."""

    #: Those of the channels that the network reads, which are the increment's.
    layers: Layers
    #: dt / interval.
    fraction: float
    #: The channels whose remainder has a flux.
    conserved: list[int]
    #: The fields as the map leaves them, and their mean in training if the network reads it.
    moved: Tensor
    climate: Tensor | None
    #: Turns a whole interval's change into this step's, less the members' mean if that is asked.
    apportion: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Increment:
    """The change shift + source + div(flux) over one step. All are (member, channel, ...)."""

    #: T*θ − θ. The map has acted already, so a filter changes the other two.
    shift: Tensor
    source: Tensor
    #: (member, channel, axis, *space), or None if no field is conserved.
    flux: Tensor | None
    layers: Layers

    @cached_property
    def remainder(self) -> Tensor:
        """source + div(flux), which is first-order where the model moves other variables."""
        if self.flux is None:
            return self.source
        return self.source + self.layers.map(lambda grid, x: grid.face_divergence(x), self.flux)

    def plus(self, source: Tensor) -> "Increment":
        return replace(self, source=self.source + source)


class Table(NamedTuple):
    """How noise.nc stores one of a filter's tensors, whose values are never negative."""

    name: str
    #: A last dimension "band" is mapped onto the bands of a patch.
    dims: tuple[str, ...]
    long_name: str
    #: None stands for each field's own.
    units: str | None = "1"


@dataclass(frozen=True)
class Filter(ABC):
    """A frozen dataclass of tensors, which turns an increment into another."""

    #: For each of its attributes. That is all it needs to be saved, moved and cropped.
    TABLES: ClassVar[dict[str, Table]]

    @abstractmethod
    def __call__(self, increment: Increment, step: Step) -> Increment: ...

    def tensors(self) -> dict[str, Tensor]:
        return {key: x for key in self.TABLES if (x := getattr(self, key)) is not None}

    def mapped(self, change: Callable[[Tensor, Table], Tensor]) -> Self:
        changed = {key: change(x, self.TABLES[key]) for key, x in self.tensors().items()}
        return replace(self, **changed)
