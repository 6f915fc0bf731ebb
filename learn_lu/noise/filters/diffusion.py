"""Diffusion, which noises of format version 2 may hold. Training fits none."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from learn_lu.noise.filters.base import Filter, Increment, Step, Table


@dataclass(frozen=True)
class Diffusion(Filter):
    """δ ← δ + κ ∇²(θ − climate) dt / interval. The climate's own short waves stay."""

    #: (channel,): κ, in cells² an interval.
    diffusivity: Tensor

    TABLES: ClassVar = {
        "diffusivity": Table(
            "remainder_diffusivity",
            ("remainder_part",),
            "diffusivity, in squared cells an interval",
        )
    }

    def __call__(self, increment: Increment, step: Step) -> Increment:
        anomalies = step.moved if step.climate is None else step.moved - step.climate
        bends = step.layers.map(lambda on, x: on.face_divergence(on.face_slopes(x)), anomalies)
        return increment.plus(step.apportion(step.layers.grid.broadcast(self.diffusivity) * bends))
