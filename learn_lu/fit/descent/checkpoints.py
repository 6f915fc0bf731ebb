"""Resume a fit by running it again, with the results of its long phases read from a checkpoint.

A fit is deterministic, and spends its time in descents and in hindcasts. A checkpoint lists the
results of those that have ended, and the state of the descent that is under way. All else, such as
the EOFs, is computed again.
"""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

log = logging.getLogger(__name__)
#: Numbers, text and tensors, nested in lists and in dicts with text for keys.
Tree = Any


class Checkpoints:
    def __init__(self, phases: list[Tree], write: Callable[[Tree], None], seconds: float) -> None:
        """Go on from these `phases`, and `write` the longer list once in so many `seconds`."""
        self.phases, self._write, self._seconds = phases, write, seconds
        self._reached, self._written = 0, time.monotonic()

    def save(self) -> None:
        self._write(self.phases)
        self._written = time.monotonic()

    def next_phase(self, name: str) -> dict[str, Tree]:
        """What is known of it, which the caller adds to."""
        index, self._reached = self._reached, self._reached + 1
        if index < len(self.phases) and self.phases[index]["name"] != name:
            log.warning("The fit has taken another course than its checkpoint, and goes on alone.")
            del self.phases[index:]
        if index == len(self.phases):
            self.phases.append({"name": name})
        return self.phases[index]

    def drop_later(self) -> None:
        """Forget the phases after the current one."""
        del self.phases[self._reached :]

    @property
    def due(self) -> bool:
        return time.monotonic() - self._written >= self._seconds


class Phase:
    """Lets long work save its state, and take it up again."""

    def __init__(self, checkpoints: Checkpoints | None, known: dict[str, Tree]) -> None:
        self._checkpoints, self._known = checkpoints, known
        self.state: Tree = known.get("state")

    def offer(self, state: Callable[[], Tree]) -> None:
        """Save `state()` if a checkpoint is due."""
        if self._checkpoints is not None and self._checkpoints.due:
            self._known["state"] = state()
            self._checkpoints.save()


_active: ContextVar[Checkpoints | None] = ContextVar("checkpoints", default=None)


@contextlib.contextmanager
def keeping(checkpoints: Checkpoints | None) -> Iterator[None]:
    """`once` uses these `checkpoints` in this block."""
    token = _active.set(checkpoints)
    try:
        yield
    finally:
        _active.reset(token)


def once(name: str, work: Callable[[Phase], Tree]) -> Tree:
    """The result of `work`, from the checkpoint if that has it.

    Tensors from a checkpoint are on the CPU. Phases within `work` are part of it. Work that blew up
    is tried again, since the user may have mended the model.
    """
    if (checkpoints := _active.get()) is None:
        return work(Phase(None, {}))
    known = checkpoints.next_phase(name)
    if "result" not in known:
        with keeping(None):
            known["result"] = work(Phase(checkpoints, known))
        known.pop("state", None)
        checkpoints.drop_later()
        if checkpoints.due:
            checkpoints.save()
    return known["result"]
