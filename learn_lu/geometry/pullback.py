"""T*θ for every tensor type. A density keeps its total to round-off, and its sign."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from learn_lu.geometry import fused, matrices
from learn_lu.geometry.coast import Coast
from learn_lu.geometry.folds import Folds
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.maps import FAR, GAUSS_POINTS, LEAST_VOLUME, NEAR, Map, can_peek
from learn_lu.geometry.tensors import DENSITY, Schema, TensorType, join
from learn_lu.kernels import backend, densities, gpu

#: No density falls below this share of its least value, which no unfolded map could do.
LEAST_SHARE = LEAST_VOLUME / 2


def pullback(
    state: Tensor, displacement: Tensor, schema: Schema, grid: Grid, folds: Folds | None = None
) -> Tensor:
    """Pull `state` (batch, channel, *space) back by x + `displacement` (batch, axis, *space).

    A map that folds is applied as n steps of d / n. That is reported here, unless the caller
    passes its own `folds` and reports once for many maps.
    """
    if folds is not None:
        return Pullback(displacement, grid, folds)(state, schema)
    folds = Folds()
    moved = pullback(state, displacement, schema, grid, folds)
    while folds.replan():
        moved = pullback(state, displacement, schema, grid, folds)
    folds.report()
    return moved


@dataclass(frozen=True)
class Pullback:
    """`pullback` by one batch of maps, as the operation that `Model.move` takes."""

    displacement: Tensor
    grid: Grid
    folds: Folds

    @cached_property
    def map(self) -> Map:
        return Map(self.displacement, self.grid)

    def __call__(self, state: Tensor, schema: Schema) -> Tensor:
        needed, rounds = self.folds.steps(self.map)
        if rounds == 1:
            return _keep_sign(pull(state, self.map, schema), state, schema, self.map.grid)
        grid, moved, split = self.map.grid, state, needed > 1
        step = self.displacement / grid.broadcast(needed[:, None])
        for done in range(rounds):
            if can_peek(needed):
                rest = (needed > done).nonzero()[:, 0]
                further = pull(moved[rest], Map(step[rest], grid, split[rest]), schema)
                moved = moved.index_copy(0, rest, further)
            else:
                further = pull(moved, Map(step, grid, split), schema)
                moved = torch.where(grid.broadcast(needed[:, None] > done), further, moved)
        return _keep_sign(moved, state, schema, grid)

    def fused(
        self,
        variables: densities.Variables,
        state: Tensor,
        plain: Callable[[Tensor, "Pullback"], Tensor],
    ) -> Tensor:
        """`plain(state, self)`, but by a native kernel for the members that it can take."""
        if not _can_fuse(state, self.displacement, self.grid):
            return plain(state, self)
        grid = self.grid

        def unfused(state: Tensor, d: Tensor) -> Tensor:
            return plain(state, Pullback(d, grid, Folds()))

        moved, done = _move_natively(variables, state, self.displacement, grid, unfused)
        self.folds.maps += int(done.sum())
        if not done.all():
            rest = replace(self, displacement=self.displacement[~done])
            moved[~done] = plain(state[~done], rest)
        return moved


def pull(state: Tensor, map_: Map, schema: Schema) -> Tensor:
    """The pullback in one step, with no check for folds."""
    return join([_pull_block(block, kind, map_) for kind, block in schema.split(state)])


def _pull_block(block: Tensor, kind: TensorType, map_: Map) -> Tensor:
    if kind == DENSITY:
        return _pull_density(block, map_)
    moved = map_.compose(block, kind.rank)
    for slot in range(kind.rank):
        upper = slot < kind.upper
        matrix = map_.inverse_deformation if upper else map_.deformation.transpose(1, 2)
        moved = matrices.apply(matrix, moved, slot)
    if kind.weight:
        moved = moved * map_.volume.clamp(min=LEAST_VOLUME) ** kind.weight
    return moved


def _keep_sign(moved: Tensor, state: Tensor, schema: Schema, grid: Grid) -> Tensor:
    """Interpolation overshoots, but a field that is nowhere negative must stay so."""
    blocks = []
    for (kind, old), (_, new) in zip(schema.split(state), schema.split(moved), strict=True):
        if kind.rank == 0 and kind != DENSITY:
            new = new.where((_least(old, grid) < 0) | ~(new < 0), 0)
        blocks.append(new)
    return join(blocks)


def _can_fuse(state: Tensor, displacement: Tensor, grid: Grid) -> bool:
    return (
        grid.is_plain_box
        and state.shape[2:] == grid.shape
        and displacement.shape == (len(state), 2, *grid.shape)
        and backend.runs_natively(state, displacement)
    )


def _move_natively(
    variables: densities.Variables,
    state: Tensor,
    displacement: Tensor,
    grid: Grid,
    plain: Callable[[Tensor, Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    constants = sub_cell_constants(grid.like(state))
    return densities.move(variables, state, displacement, constants, grid.periodic, plain)


def sub_cell_constants(grid: Grid) -> Tensor:
    """For `kernels.densities.move`."""
    return grid.cached(
        densities.move,
        lambda: grid.table([*(1 / step for step in grid.spacings), NEAR, FAR, LEAST_VOLUME]),
    )


def _pull_density(density: Tensor, map_: Map) -> Tensor:
    grid, d = map_.grid, map_.displacement
    # A subclass of Map has rules of its own, which the kernel does not know.
    if type(map_) is Map and _can_fuse(density, d, grid):
        moved, done = _move_natively(
            "densities", density, d, grid, lambda x, by: _swept_density(x, Map(by, grid))
        )
        if done.all():
            return moved
    return _swept_density(density, map_)


def _swept_density(density: Tensor, map_: Map) -> Tensor:
    grid, d = map_.grid, map_.displacement
    fits = grid.is_plain_box and density.shape[2:] == grid.shape and len(density) == len(d)
    if type(map_) is Map and fits and gpu.serves(density, d):
        return changed_density(density, _change_on_gpu(density, d, grid), grid)
    change = _change(density, map_)
    whole = map_.nearness is None and can_peek(change)
    if whole and not (change < _floor(density, grid) - density).any():
        return density + change
    return changed_density(density, change, grid)


def _change(density: Tensor, map_: Map) -> Tensor:
    change = map_.grid.divergence(map_.swept_flux(density))
    if map_.nearness is None:
        return change
    direct = map_.volume * map_.interpolate(density) - density
    return torch.lerp(direct, change, map_.nearness)


def _change_on_gpu(density: Tensor, displacement: Tensor, grid: Grid) -> Tensor:
    values = [*(1 / step for step in grid.spacings), NEAR, FAR, *GAUSS_POINTS, 1]
    return gpu.run(
        "densities",
        lambda density, d: _change(density, Map(d, grid)),
        (density, displacement),
        grid.cached(_change_on_gpu, lambda: grid.table(values)),
        grid.periodic,
    )


def changed_density(density: Tensor, change: Tensor, grid: Grid) -> Tensor:
    """density + change, as far as that keeps its sign and each sealed basin's total."""
    plain = partial(_changed_density, grid=grid)
    if gpu.serves(density, change, grid.wet) and density.shape == change.shape:
        coast = Coast.of(grid)
        tables = _least(density, grid), grid.wet, grid.weights, coast.labels, coast.sealed
        return gpu.run("balance", plain, (density, change), *tables, LEAST_SHARE)
    moved = fused.changed_density(plain, density, change, grid, LEAST_SHARE)
    return plain(density, change) if moved is None else moved


def _changed_density(density: Tensor, change: Tensor, grid: Grid) -> Tensor:
    allowed = _floor(density, grid) - density
    change = torch.where(change < allowed, allowed, change)
    return density + mass_fixer(change * grid.wet, Coast.of(grid))


def _least(fields: Tensor, grid: Grid) -> Tensor:
    values = fields.detach()
    if grid.has_land:
        values = values.masked_fill(grid.wet == 0, torch.inf)
    return values.amin(grid.dims, keepdim=True)


def _floor(density: Tensor, grid: Grid) -> Tensor:
    """Less than any unfolded map can leave of a field that is nowhere negative; −∞ for others."""
    least = _least(density, grid)
    # The second term survives rounding when the floor is reached by adding a change.
    floor = LEAST_SHARE * least + 4 * torch.finfo(least.dtype).eps * density.detach()
    return torch.where(least >= 0, floor, -torch.inf)


def mass_fixer(change: Tensor, coast: Coast) -> Tensor:
    """Scale down each sealed basin's gains or its losses, whichever is larger, until they cancel.

    They differ by the truncation error alone. Every value stays between its old and its new one,
    so the floor holds, and cells that the map leaves alone stay as they are.
    """
    gains, losses = change.clamp(min=0), (-change).clamp(min=0)
    gained, lost = coast.integrate(gains), coast.integrate(losses)
    larger = torch.maximum(gained, lost)
    excess = coast.sealed * (gained - lost) / torch.where(larger > 0, larger, 1)
    return change - coast.fill(excess) * torch.where(coast.fill(excess) > 0, gains, losses)
