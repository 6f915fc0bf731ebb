"""Change amplitudes, and keep the signs of fields and the totals that a model conserves."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from learn_lu.geometry.coast import Coast
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.maps import can_peek
from learn_lu.geometry.pullback import changed_density
from learn_lu.geometry.tensors import DENSITY, Schema, join
from learn_lu.kernels import backend, shallow_water
from learn_lu.models.base import Model


def add_remainder(
    state: Tensor, source: Tensor, flux: Tensor | None, model: Model, grid: Grid
) -> Tensor:
    """θ + source + div flux, taken in the variables q(θ) that the model moves.

    `source` is like `state`, and `flux` is (batch, channel, axis, *space), through the faces of
    `Grid.face_divergence`. A density gets the divergence of q(θ + flux) − q(θ), which moves it
    between neighbours alone. Its change then passes through the pullback's floor and mass fixer,
    so its total holds to round-off whatever the source.
    """

    def on_level(grid: Grid, state: Tensor, source: Tensor, flux: Tensor | None = None) -> Tensor:
        return _changed(state, source, flux, model, grid)

    return Layers.of(grid).map(on_level, state, source, *([] if flux is None else [flux]))


def _changed(
    state: Tensor, source: Tensor, flux: Tensor | None, model: Model, grid: Grid
) -> Tensor:
    if type(model).move is Model.move:
        change = source if flux is None else source + grid.face_divergence(flux)
        return _added(state, change, model.schema(grid), grid)
    return model.move(state, grid, _Remainder(state, source, flux, model, grid))


@dataclass(frozen=True)
class _Remainder:
    """The operation for a model that moves other variables than those of its `state`."""

    state: Tensor
    source: Tensor
    flux: Tensor | None
    model: Model
    grid: Grid

    def __call__(self, fields: Tensor, schema: Schema) -> Tensor:
        first, *along = (variables for variables, _ in next(self._nudged))
        change = first - fields
        if along:
            change = change + self.grid.face_divergence(torch.stack(along, 2) - fields.unsqueeze(2))
        return _added(fields, change, schema, self.grid)

    def fused(self, variables: str, state: Tensor, plain: Callable[..., Tensor]) -> Tensor:
        """`plain(state, self)`, as in `Pullback.fused`."""
        grid, flux = self.grid.like(state), self.flux
        if (
            flux is None
            or not (variables == "shallow_water" and state is self.state and grid.is_plain_box)
            or backend.needs_gradient(state, self.source, flux)
            or not backend.runs_natively(state, self.source, flux)
        ):
            return plain(state, self)
        densities, change = shallow_water.remainder(state, self.source, flux, *grid.face_tables)
        return shallow_water.convert(None, changed_density(densities, change, grid), back=True)

    @cached_property
    def _nudged(self) -> Iterator[tuple[tuple[Tensor, Schema], ...]]:
        """For each call by `model.move`: its variables with the source, and with each flux."""
        nudges = [self.source, *([] if self.flux is None else self.flux.unbind(2))]
        found = (moved_variables(self.state + nudge, self.model, self.grid) for nudge in nudges)
        return zip(*found, strict=True)


def _added(fields: Tensor, change: Tensor, schema: Schema, grid: Grid) -> Tensor:
    blocks = zip(schema.split(fields), schema.split(change), strict=True)
    return join(
        [
            changed_density(old, by, grid) if kind == DENSITY else old + by
            for (kind, old), (_, by) in blocks
        ]
    )


def conserved_fields(state: Tensor, model: Model, grid: Grid) -> tuple[bool, ...]:
    """For each channel of one `state`, whether a density that the model moves depends on it."""
    layers = Layers.of(grid)
    state, grid = layers.split(state)[0][:1], layers.grids[0]
    count = state.shape[1]
    nudges = grid.broadcast(torch.eye(count + 1, count).to(state)) * (1 + state.abs())
    depends = torch.zeros(count, dtype=torch.bool, device=state.device)
    for fields, schema in moved_variables(state + nudges, model, grid):
        for kind, block in schema.split(fields):
            if kind == DENSITY:
                depends |= (block[:-1] != block[-1:]).flatten(1).any(1)
    return tuple(layers.per_channel(depends.tolist()))


def moved_variables(state: Tensor, model: Model, grid: Grid) -> list[tuple[Tensor, Schema]]:
    """What `model.move` hands to an operation, in each of its calls."""
    seen = []

    def record(fields: Tensor, schema: Schema) -> Tensor:
        seen.append((fields, schema))
        return fields.detach()

    model.move(state, grid, record)
    return seen


def non_negative(
    state: Tensor, before: Tensor, channels: Sequence[int], densities: Sequence[int], grid: Grid
) -> Tensor:
    """Raise these `channels` to zero, in the members that were nowhere negative `before`.

    One of the `densities` is then scaled back to its total in each basin.
    """
    if can_peek(state) and all(state.detach()[:, c].amin() >= 0 for c in channels):
        return state
    grid, raised, count = grid.like(state), state.clamp(min=0), state.shape[1]
    if balanced := [channel for channel in channels if channel in densities]:
        coast = Coast.of(grid)
        wanted, found = coast.integrate(state), coast.integrate(raised)
        shares = torch.where(found > 0, wanted.clamp(min=0) / found.where(found > 0, 1), 1)
        raised = raised * coast.fill(shares).where(_among(balanced, count, grid), 1)
    bounded = (before * grid.wet).amin(grid.dims, keepdim=True) >= 0
    return raised.where(bounded & _among(channels, count, grid), state)


def _among(channels: Sequence[int], count: int, grid: Grid) -> Tensor:
    def build() -> Tensor:
        return grid.broadcast(grid.table([channel in channels for channel in range(count)]) > 0)

    return grid.cached((_among, tuple(channels), count), build)
