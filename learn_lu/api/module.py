"""The perturbation as a torch module, for use inside one's own model."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from learn_lu.api.arguments import duration, model_for
from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.stepping import Members, perturb_settled
from learn_lu.errors import InputError
from learn_lu.formats import noise_file
from learn_lu.geometry.folds import Folds
from learn_lu.geometry.maps import can_peek
from learn_lu.geometry.tensors import Tensors
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.noise import Noise
from learn_lu.reading.layout import Edges, Layout, Names


class LocationPerturbation(nn.Module):
    """state ↦ T*state with a new random map for each member, differentiably.

    States are (..., channel, *space): channels in the order of `tensors`, and space in the order
    of the noise's own coordinates. The module remembers the noise from call to call; `reset`
    starts new members. `a` and `e` are parameters, frozen until `requires_grad_()` is called.
    Their axes ascend, whatever the order of the noise's coordinates.
    """

    memory: Tensor | None

    def __init__(
        self,
        noise: Any,
        *,
        tensors: Tensors | None = None,
        model: Any = None,
        scheme: str = "finite",
        on_fold: str = "split",
        periodic: Names = None,
        walls: Names = None,
        open_edges: Names = None,
    ) -> None:
        super().__init__()
        stored = noise_file.as_noise(noise)
        drift, edges = stored[["a"]], Edges(periodic, walls, open_edges)
        self._layout = Layout.of(drift, edges, stored.sizes["component"]).with_land_of(drift)
        dynamics = model_for(tensors, model)
        self.names = dynamics.schema(self._layout.grid).names
        random = noise_file.decode(stored, self._layout, self.names)
        self.a, self.e = (nn.Parameter(x, requires_grad=False) for x in (random.a, random.e))
        self.register_buffer("memory", None, persistent=False)
        self._transport = Transport(random, dynamics, Folds(on_fold), scheme)
        self._copies: dict[tuple[torch.dtype, torch.device], Noise] = {}

    def reset(self) -> None:
        """Forget the noise so far."""
        self.memory = None

    def forward(
        self, state: Tensor, dt: Any = None, *, generator: torch.Generator | None = None
    ) -> Tensor:
        """`dt` is the time that the noise stands for; by default, its interval."""
        rows, transport = self._rows(state), self._transport_like(state)
        step = transport.noise.interval if dt is None else duration(dt, "dt")
        wet = transport.noise.grid.wet > 0
        # Land may hold NaN, and a model may divide by it.
        start = Members(rows.where(wet, 1), None if self.memory is None else self.memory.to(state))
        if can_peek(state) and not start.state.isfinite().all():
            raise InputError("The state is NaN or infinite off the land. Check the model's step.")
        members = perturb_settled(transport, start, GaussianDraws([generator], len(rows)), step)
        transport.folds.report()
        self.memory = None if self._transport.noise.is_white else members.memory
        return self._reorder(members.state.where(wet, rows), "outward").reshape(state.shape)

    def _rows(self, state: Tensor) -> Tensor:
        """(member, channel, *space), in the grid's order."""
        shape = (len(self.names), *self._layout.shape)
        if state.shape[-len(shape) :] != shape or state.dtype not in (torch.float32, torch.float64):
            raise InputError(
                f"Expected float32 or float64 of a shape ending in {shape}, got {state.dtype} of "
                f"the shape {tuple(state.shape)}."
            )
        rows = state.reshape(-1, *shape)
        if self.memory is not None and len(self.memory) != len(rows):
            raise InputError(
                f"The noise remembers {len(self.memory)} members, not {len(rows)}. Call reset()."
            )
        return self._reorder(rows, "inward")

    def _transport_like(self, state: Tensor) -> Transport:
        """Built for each call, since `a` and `e` may have been trained since the last."""
        first, key = self._transport, (state.dtype, state.device)
        if key not in self._copies:
            self._copies[key] = first.noise.like(state)
        noise = replace(self._copies[key], a=self.a.to(state), e=self.e.to(state))
        return replace(first, noise=noise, folds=Folds(first.folds.on_fold))

    def _reorder(self, fields: Tensor, way: str) -> Tensor:
        for dim, ordering in enumerate(self._layout.orderings, 2):
            if not ordering.plain:
                index = torch.as_tensor(getattr(ordering, way), device=fields.device)
                fields = fields.index_select(dim, index)
        return fields
