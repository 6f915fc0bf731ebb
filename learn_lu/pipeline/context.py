"""What every stage works with: the settings, the folder, and where the work runs."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from learn_lu.fit.descent import Progress, no_progress
from learn_lu.formats.pairs_file import PairsStore
from learn_lu.formats.stores import open_ours
from learn_lu.geometry.tensors import Tensors
from learn_lu.kernels.devices import choose_device
from learn_lu.models.base import Model
from learn_lu.models.registry import make_model
from learn_lu.pipeline.config import Config

Task = Callable[["Context", Any], Any]
Engine = Callable[[Task, "Context", Sequence[Any]], Iterable[Any]]
# About how often a model's stencils update each value in one interval, for `fusing`.
UPDATES_PER_INTERVAL = 20


def in_chunks(count: int, size: int) -> list[np.ndarray]:
    """The rows 0 to count − 1, `size` at a time."""
    return np.split(np.arange(count), range(size, count, size))


def in_process(task: Task, context: "Context", items: Sequence[Any]) -> Iterator[Any]:
    return (task(context, item) for item in items)


@dataclass
class Context:
    config: Config
    #: Holds the files of the stages before.
    folder: Path
    progress: Progress = no_progress
    engine: Engine = in_process

    def map(self, label: str, task: Task, items: Sequence[Any]) -> Iterator[Any]:
        """task(context, item) for each item, in order, wherever `compute` says."""
        tick = self.progress(label, len(items))
        for result in self.engine(task, self, items):
            tick()
            yield result

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.config.precision)

    @cached_property
    def like(self) -> torch.Tensor:
        """An empty tensor with the run's precision and device."""
        return torch.from_numpy(np.empty(0, self.dtype)).to(choose_device(self.config.device))

    @cached_property
    def pairs(self) -> PairsStore:
        return PairsStore(open_ours(self.folder / "pairs.zarr"), self.like)

    @cached_property
    def model(self) -> Model:
        """The forecast model, for the fields of the pairs."""
        return self.make_model(json.loads(self.pairs.data.attrs["tensors"]))

    def make_model(self, tensors: Tensors | None, **changes: Any) -> Model:
        options = self.config.model | changes
        return make_model(options.pop("name", None), tensors, **options).to(self.like)
