"""Split the maps that fold into sub-steps, or refuse them, and always say so."""

import warnings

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
        pending, self._pending = self._pending, []
        if not pending:
            return False
        before = self.maps, self.split
        rounds = self._count(torch.cat(pending))
        if rounds <= self.planned:
            return False
        self.planned, (self.maps, self.split) = rounds, before
        return True

    def report(self) -> None:
        if self.split:
            warnings.warn(
                f"{self.split} of {self.maps} maps would have folded, and were split into "
                "sub-steps. Smaller or smoother displacements avoid this.",
                NumericalWarning,
                stacklevel=3,
            )

    def _count(self, needed: Tensor) -> int:
        rounds, folded = int(needed.max().clamp(max=1e9)), int((needed > 1).sum())
        if folded and (self.on_fold == "refuse" or rounds > MOST_STEPS):
            remedy = "pass on_fold='split'" if rounds <= MOST_STEPS else "check its units"
            raise BlowUp(
                f"The map folds: det ∇T is near zero or negative, and it would take {rounds} "
                f"sub-steps to avoid that. Use a smaller or smoother displacement, or {remedy}."
            )
        self.maps, self.split = self.maps + len(needed), self.split + folded
        return rounds
