"""What every stage works with: the settings, the folder, and where the work runs."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from learn_lu.fit.descent.loop import Progress, no_progress
from learn_lu.fit.descent.processes import Processes
from learn_lu.formats.pairs_file import PairsStore
from learn_lu.formats.stores import open_ours
from learn_lu.geometry.tensors import Tensors
from learn_lu.models.base import Model
from learn_lu.models.registry import make_model
from learn_lu.pipeline.config import Config
from learn_lu.reading.steps import time_units
from learn_lu.steps.applying import model_in_units
from learn_lu.steps.runtime import Engine, Runtime


@dataclass
class Context:
    config: Config
    #: Holds the files of the stages before.
    folder: Path
    progress: Progress = no_progress
    engine: Engine = map
    processes: Processes | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker opens the folder for itself, and shows no progress."""
        return Context, (self.config, self.folder.resolve())

    def map(
        self, label: str, task: Callable[["Context", Any], Any], items: Sequence[Any]
    ) -> Iterator[Any]:
        """task(context, item) for each item, in order, wherever `compute` says."""
        return self.runtime.map(label, partial(task, self), items)

    @property
    def runtime(self) -> Runtime:
        config = self.config
        return Runtime(np.dtype(config.precision), config.device, self.progress, self.engine)

    @cached_property
    def like(self) -> torch.Tensor:
        return self.runtime.like

    @cached_property
    def pairs(self) -> PairsStore:
        # Workers may have another working directory.
        return PairsStore(open_ours(self.folder.resolve() / "pairs.zarr"), self.like)

    @cached_property
    def model(self) -> Model:
        """The forecast model, for the fields of the pairs."""
        pairs = self.pairs
        model = self.make_model(json.loads(pairs.data.attrs["tensors"]))
        return model_in_units(model, pairs.fields, pairs.layout, time_units(pairs.time), pairs.data)

    def make_model(self, tensors: Tensors | None, **changes: Any) -> Model:
        options = self.config.model | changes
        return make_model(options.pop("name", None), tensors, **options).to(self.like)
