"""The perturbation as a torch module, for use inside one's own model."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from learn_lu.api.inputs import duration, model_for
from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.stepping import Members, perturb
from learn_lu.errors import InputError
from learn_lu.geometry.folds import Folds
from learn_lu.geometry.maps import can_peek
from learn_lu.geometry.tensors import Tensors
from learn_lu.io import noise_file
from learn_lu.io.layout import Edges, Layout, Names
from learn_lu.noise.memory import Shocks
from learn_lu.noise.noise import Noise


class LocationPerturbation(nn.Module):
    """state ↦ T*state with a new random map for each member, differentiably.

    States are (..., channel, *space): channels in the order of `tensors`, and space in the order
    of the noise's own coordinates. The module remembers the noise from call to call; `reset`
    starts new members. `a` and `e` are parameters, frozen until `requires_grad_()` is called.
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
        edges = Edges(periodic, walls, open_edges)
        self._layout = Layout.of(stored[["a"]], edges, stored.sizes["component"]).with_land_of(
            stored[["a"]]
        )
        dynamics = model_for(tensors, model)
        self.names = dynamics.schema(self._layout.grid).names
        random = noise_file.decode(stored, self._layout, self.names)
        self.a, self.e = (nn.Parameter(x, requires_grad=False) for x in (random.a, random.e))
        self.register_buffer("memory", None, persistent=False)
        self._transport = Transport(random, dynamics, Folds(on_fold), scheme)
        self._copies: dict[tuple[torch.dtype, torch.device], Noise] = {}

    def reset(self) -> None:
        self.memory = None

    def forward(
        self, state: Tensor, dt: Any = None, *, generator: torch.Generator | None = None
    ) -> Tensor:
        """`dt` is the time that the noise stands for; by default, its interval."""
        orderings = self._layout.orderings
        shape = (len(self.names), *(len(ordering.outward) for ordering in orderings))
        if state.shape[-len(shape) :] != shape or not state.is_floating_point():
            raise InputError(
                f"Expected floats of a shape ending in {shape}, got {tuple(state.shape)}."
            )
        rows = self._reorder(state.reshape(-1, *shape), "inward")
        if self.memory is not None and len(self.memory) != len(rows):
            raise InputError(
                f"The noise remembers {len(self.memory)} members, but got {len(rows)}. Call reset()."
            )
        noise, key = self._transport.noise, (state.dtype, state.device)
        noise = self._copies[key] = self._copies.get(key) or noise.like(state)
        folds = Folds(self._transport.folds.on_fold)
        noise = replace(noise, a=self.a.to(state), e=self.e.to(state))
        transport = replace(self._transport, noise=noise, folds=folds)
        step = noise.interval if dt is None else duration(dt, "dt")

        wet = noise.grid.wet > 0
        start = Members(rows.where(wet, 1), None if self.memory is None else self.memory.to(state))
        if can_peek(state) and not start.state.isfinite().all():
            raise InputError("The state is NaN or infinite off the land. Check the model's step.")
        while True:
            members = perturb(transport, start, start.state, Shocks([generator], len(rows)), step)
            if state.is_meta or not folds.replan():
                break
        folds.report()
        self.memory = members.memory
        return self._reorder(members.state.where(wet, rows), "outward").reshape(state.shape)

    def _reorder(self, fields: Tensor, way: str) -> Tensor:
        for dim, ordering in enumerate(self._layout.orderings, 2):
            if not ordering.plain:
                fields = fields.index_select(
                    dim, torch.as_tensor(getattr(ordering, way), device=fields.device)
                )
        return fields
