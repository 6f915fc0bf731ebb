"""The local network of `noise=hybrid`, for errors at the grid scale, as a coarse model's are."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from learn_lu.geometry.grid import Grid
from learn_lu.kernels.layers import gated_blocks, ghost_links, pointwise
from learn_lu.noise.architecture import (
    LARGEST_INPUT,
    LARGEST_OUTPUT,
    Architecture,
    HybridNetwork,
    as_gain,
    is_absent,
    padded,
)
from learn_lu.noise.network import derivatives, place

# The channels of `place`, and the flags for a missing change and a missing last error.
_PLACE, _FLAGS = 3, 2


class LocalNetwork(HybridNetwork):
    """Gated, separable blocks on the model's own cells: some before the map, and some after it.

    Each block reaches one cell further. It takes a sixth of the U-Net's arithmetic.
    """

    def __init__(self, shape: Architecture, climate: Tensor | None = None) -> None:
        plain = shape.climate + shape.reads_change + shape.reads_last_error
        features = shape.fields * (2 * shape.ndim + 1 + plain)
        super().__init__(shape, climate, features)
        width, late = shape.width, 2 * shape.fields + shape.components
        self.stem = _uniform(width, features + _PLACE + _FLAGS + 1)
        self.before = _Blocks(shape.ndim, width, shape.blocks)
        self.map_head = nn.Parameter(torch.zeros((shape.ndim + 1) * shape.maps, width + 1))
        self.late = nn.Parameter(torch.cat([torch.eye(width), _uniform(width, late + 1) / 2], 1))
        self.after = _Blocks(shape.ndim, width, shape.fine_blocks)
        self.head = nn.Parameter(torch.zeros(shape.components + shape.fields, width + 1))

    def hidden_weights(self) -> list[nn.Parameter]:
        stacks = self.before, self.after
        return [self.stem, *(w for stack in stacks for w in (*stack.expand, *stack.project))]

    def stencils(self) -> list[nn.Parameter]:
        return [self.before.taps, self.after.taps]

    def latent_shapes(self, grid: Grid) -> list[tuple[int, ...]]:
        return []

    def features(self, state: Tensor, change: Tensor, last_error: Tensor, grid: Grid) -> Tensor:
        return torch.cat(self._features(state, change, last_error, grid), 1)

    def forward(
        self, state: Tensor, change: Tensor, last_error: Tensor, latents: Tensor | None, grid: Grid
    ) -> tuple[Tensor, Tensor]:
        inputs = self._features(state, change, last_error, grid)
        bounds = torch.full_like(self.unit, LARGEST_INPUT)
        scaling = torch.stack([self.centre, 1 / self.unit, bounds])
        flags = torch.cat([is_absent(change), is_absent(last_error)], 1).to(state)
        context = [flags] if grid.is_plain_box else [flags, place(grid)[None]]
        inputs += [x.expand(len(state), -1, *grid.shape) for x in context]
        count = sum(x.shape[1] for x in context)
        weights = torch.cat([self.stem[:, : len(self.unit) + count], self.stem[:, -1:]], 1)
        hidden = pointwise(inputs, torch.cat([scaling, _bounded(count, grid)], 1), weights)
        hidden = self.before(hidden * grid.wet if grid.has_land else hidden, grid)
        return hidden, hidden

    def velocity(self, hidden: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        out = pointwise([hidden], _bounded(self.shape.width, grid), self.map_head)
        return self._with_gain(*out.split(grid.ndim * self.shape.maps, 1))

    def remainder(
        self, hidden: Tensor, moved: Tensor, carried: Tensor, random: Tensor, grid: Grid
    ) -> tuple[Tensor, Tensor]:
        late = [x * grid.wet if grid.has_land else x for x in (moved, carried, random)]
        scaling = _bounded(self.late.shape[1] - 1, grid)
        hidden = self.after(pointwise([hidden, *late], scaling, self.late), grid)
        out = pointwise([hidden], _bounded(self.shape.width, grid), self.head)
        drift, gain = out.split([self.shape.components, self.shape.fields], 1)
        return drift, as_gain(gain)

    def _features(
        self, state: Tensor, change: Tensor, last_error: Tensor, grid: Grid
    ) -> list[Tensor]:
        found = [state, *derivatives(state, grid)]
        found += [] if self.climate is None else [state - self.climate]
        return (
            found + [change] * self.shape.reads_change + [last_error] * self.shape.reads_last_error
        )


class _Blocks(nn.Module):
    def __init__(self, ndim: int, width: int, count: int) -> None:
        super().__init__()
        self.expand = nn.ParameterList(_uniform(2 * width, width) for _ in range(count))
        self.project = nn.ParameterList(_uniform(width, width) for _ in range(count))
        self.taps = _uniform(count, 2 * width, 3**ndim + 1)
        # Each stencil starts near the identity.
        self.taps.data[..., 3**ndim // 2] += 0.7

    def forward(self, hidden: Tensor, grid: Grid) -> Tensor:
        pad = partial(padded, cells=1, grid=grid)
        links = grid.cached(ghost_links, lambda: ghost_links(pad, grid.shape))
        expand, project = (torch.stack(list(x)) for x in (self.expand, self.project))
        return gated_blocks(hidden, expand, self.taps, project, pad, links)


def _uniform(*shape: int) -> nn.Parameter:
    return nn.Parameter((2 * torch.rand(shape) - 1) / math.sqrt(shape[-1]))


def _bounded(channels: int, grid: Grid) -> Tensor:
    """The scaling of inputs that are in standard units already."""
    rows = [[0.0], [1.0], [LARGEST_OUTPUT]]
    return grid.cached((_bounded, channels), lambda: grid.table(rows).repeat(1, channels))
