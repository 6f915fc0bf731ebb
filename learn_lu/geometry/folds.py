"""Split the maps that fold into sub-steps, or refuse them, and always say so."""

import contextlib
import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from learn_lu.errors import BlowUp, InputError, NumericalWarning
from learn_lu.geometry.maps import Map, can_peek

MOST_STEPS = 64


class Folds:
    """Decides how many sub-steps each map takes, and keeps count for one report at the end.

    On a GPU, asking would stall the time loop. So every map gets `planned` rounds there, and the
    caller redoes its work if `replan` then finds that some map needed more.
    """

    def __init__(self, on_fold: str = "split") -> None:
        if on_fold not in ("split", "refuse"):
            raise InputError(f"`on_fold` must be 'split' or 'refuse', got {on_fold!r}.")
        self.on_fold = on_fold
        self.planned = 1
        self.maps = self.split = 0
        self._pending: list[Tensor] = []
        self._deferring = False

    def steps(self, map_: Map) -> tuple[Tensor, int]:
        """The sub-steps that each map needs, and the rounds to run now."""
        # Not under `no_grad`: the map caches ∇d and J here, and the pullback differentiates them.
        needed = torch.ones_like(map_.folded, dtype=map_.displacement.dtype)
        if not can_peek(needed) or map_.folded.any():
            # While |∇d| < 1, no eigenvalue of F can reach zero.
            strain = map_.jacobian.detach().square().sum((1, 2)).flatten(1).amax(1).sqrt()
            enough = (strain / 0.8).ceil().nan_to_num(2).clamp(min=2)
            needed = torch.where(map_.folded, enough, needed)
        if can_peek(needed):
            return needed, self._count(needed)
        self._pending.append(needed)
        return needed, self.planned

    def replan(self) -> bool:
        """Whether the maps since the last call must be applied again, with more rounds."""
        if self._deferring or not self._pending:
            return False
        pending, self._pending = self._pending, []
        before = self.maps, self.split
        rounds = self._count(torch.cat(pending))
        if rounds <= self.planned:
            return False
        self.planned, (self.maps, self.split) = rounds, before
        return True

    def settled(self, work: Callable[[], Tensor]) -> Tensor:
        """`work()`, done again until each of its maps has had enough rounds."""
        result = work()
        while self.replan():
            result = work()
        return result

    @contextlib.contextmanager
    def deferring(self) -> Iterator[list[Tensor]]:
        """Collect the sub-steps that the maps in this block need, and let `replan` ask nothing.

        The caller reads their largest number along with its own results, and passes it to `plan`.
        """
        self._pending, self._deferring = [], True
        try:
            yield self._pending
        finally:
            self._pending, self._deferring = [], False

    def plan(self, rounds: int) -> None:
        """Plan for maps that needed this many. Rounds that one wild map called for then fade."""
        self._check(rounds)
        self.planned = max(rounds, self.planned - 1, min(self.planned, 2))

    def report(self) -> None:
        if self.split:
            warnings.warn(
                f"{self.split} of {self.maps} maps would have folded, and were split into "
                "sub-steps. Smaller or smoother displacements avoid this.",
                NumericalWarning,
                stacklevel=3,
            )

    def _count(self, needed: Tensor) -> int:
        most, folded = torch.stack([needed.max().clamp(max=1e9), (needed > 1).sum()]).tolist()
        self._check(rounds := int(most))
        self.maps, self.split = self.maps + len(needed), self.split + int(folded)
        return rounds

    def _check(self, rounds: int) -> None:
        if rounds > 1 and (self.on_fold == "refuse" or rounds > MOST_STEPS):
            remedy = "pass on_fold='split'" if rounds <= MOST_STEPS else "check its units"
            raise BlowUp(
                f"The map folds: det ∇T is near zero or negative, and it would take {rounds} "
                f"sub-steps to avoid that. Use a smaller or smoother displacement, or {remedy}."
            )
