"""How a step runs: in which precision, on which device, in which process, and who watches."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learn_lu.fit.descent.loop import Progress, no_progress
from learn_lu.kernels.devices import choose_device
from learn_lu.models.base import Model

Task = Callable[[Any], Any]
#: Like the builtin `map`, and free to run each task in another process.
Engine = Callable[[Task, Sequence[Any]], Iterable[Any]]
# About how often a model's stencils update each value in one interval, for `fusing`.
UPDATES_PER_INTERVAL = 20


@dataclass(frozen=True)
class Runtime:
    dtype: np.dtype
    device: str = "auto"
    progress: Progress = no_progress
    engine: Engine = map

    @property
    def like(self) -> Tensor:
        """An empty tensor with this precision and device."""
        return torch.from_numpy(np.empty(0, self.dtype)).to(choose_device(self.device))

    def map(self, label: str, task: Task, items: Sequence[Any]) -> Iterator[Any]:
        """task(item) for each item, in order."""
        tick = self.progress(label, len(items))
        for result in self.engine(task, items):
            tick()
            yield result

    def place(self, model: Model) -> Model:
        """`model` in this precision and on this device. `to` works in place, so it gets a copy."""
        like = self.like
        tables = [t for t in (*model.parameters(), *model.buffers()) if t.is_floating_point()]
        if all((table.dtype, table.device) == (like.dtype, like.device) for table in tables):
            return model
        return copy.deepcopy(model).to(like)


def in_chunks(count: int, size: int) -> list[np.ndarray]:
    """The rows 0 to count − 1, `size` at a time."""
    return np.split(np.arange(count), range(size, count, size))
