"""The local network of `noise=hybrid`, for errors at the grid scale, as a coarse model's are."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.pooling import padded
from learn_lu.kernels.layers import Stage, ghost_links
from learn_lu.noise.networks.base import (
    LARGEST_INPUT,
    LARGEST_OUTPUT,
    Architecture,
    Hidden,
    HybridNetwork,
    absent_inputs,
    as_gain,
)
from learn_lu.noise.networks.flow import derivatives, place

# The channels of `place`, and the flags for a missing change and a missing last error.
_PLACE, _FLAGS = 3, 2


class LocalNetwork(HybridNetwork):
    """Gated, separable blocks on the model's own cells: some before the map, and some after it.

    Each block reaches one cell further. It takes a fraction of the U-Net's arithmetic.
    """

    def __init__(self, shape: Architecture, climate: Tensor | None = None) -> None:
        plain = shape.climate + shape.reads_change + shape.reads_last_error
        features = shape.fields * (2 * shape.ndim + 1 + plain)
        super().__init__(shape, climate, features)
        width, ndim, outputs = shape.width, shape.ndim, shape.components + shape.fields
        inputs, maps = features + _FLAGS + _PLACE, (ndim + 1) * shape.maps
        self.before = _Stage(ndim, inputs, width, shape.blocks, maps)
        self.after = _Stage(ndim, shape.fields, width, shape.fine_blocks, outputs)
        self.after.stem.data *= 0.25

    def hidden_weights(self) -> list[nn.Parameter]:
        blocks = (w for stage in (self.before, self.after) for w in (*stage.expand, *stage.project))
        return [self.before.stem, *blocks]

    def stencils(self) -> list[nn.Parameter]:
        return [self.before.taps, self.after.taps]

    def latent_shapes(self, grid: Grid) -> list[tuple[int, ...]]:
        return []

    def features(self, state: Tensor, change: Tensor, last_error: Tensor, grid: Grid) -> Tensor:
        return torch.cat(self._features(state, change, last_error, grid), 1)

    def forward(
        self, state: Tensor, change: Tensor, last_error: Tensor, latents: Tensor | None, grid: Grid
    ) -> Hidden:
        flags = absent_inputs(change, last_error)
        context = [flags] if grid.is_plain_box else [flags, place(grid)[None]]
        inputs = self._features(state, change, last_error, grid)
        inputs += [x.expand(len(state), -1, *grid.shape) for x in context]
        hidden, out = self.first_stage(grid).with_hidden(inputs)
        return Hidden([hidden], out, out)

    def velocity(self, hidden: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        return self._with_gain(*hidden.split(grid.ndim * self.shape.maps, 1))

    def remainder(
        self, hidden: Sequence[Tensor], moved: Tensor, carried: Tensor, random: Tensor, grid: Grid
    ) -> tuple[Tensor, Tensor]:
        out = self.second_stage(grid)([moved], hidden[0])
        drift, gain = out.split([self.shape.components, self.shape.fields], 1)
        return drift, as_gain(gain)

    def first_stage(self, grid: Grid) -> Stage:
        """From the features, the flags and, but on a plain box, the `place`, to the raw map."""
        count = _FLAGS if grid.is_plain_box else _FLAGS + _PLACE
        centre = functional.pad(self.centre, (0, count))
        unit = functional.pad(self.unit, (0, count), value=1.0)
        return self.before.stage(centre, unit, LARGEST_INPUT, grid)

    def second_stage(self, grid: Grid) -> Stage:
        """From the map's change to the remainder's components, and the raw gains."""
        stage = self.after.stage(0 * self.error_scale, self.error_scale, LARGEST_OUTPUT, grid)
        units = functional.pad(self._component_scale(grid), (0, self.shape.fields), value=1.0)
        return replace(stage, head=units[:, None] * stage.head)

    def _features(
        self, state: Tensor, change: Tensor, last_error: Tensor, grid: Grid
    ) -> list[Tensor]:
        found = [state, *derivatives(state, grid)]
        found += [] if self.climate is None else [state - self.climate]
        return (
            found + [change] * self.shape.reads_change + [last_error] * self.shape.reads_last_error
        )


class _Stage(nn.Module):
    """The weights of a `Stage`. Its head starts at zero, and each stencil near the identity."""

    def __init__(self, ndim: int, inputs: int, width: int, blocks: int, outputs: int) -> None:
        super().__init__()
        self.stem = _uniform(width, inputs + 1)
        self.expand = nn.ParameterList(_uniform(2 * width, width) for _ in range(blocks))
        self.taps = _uniform(blocks, 2 * width, 3**ndim + 1)
        self.taps.data[..., 3**ndim // 2] += 0.7
        self.project = nn.ParameterList(_uniform(width, width) for _ in range(blocks))
        self.head = nn.Parameter(torch.zeros(outputs, width + 1))

    def stage(self, centre: Tensor, unit: Tensor, bound: float, grid: Grid) -> Stage:
        """For as many inputs as `unit` has. Any others are zero, and so are left out."""
        pad = partial(padded, cells=1, grid=grid)
        return Stage(
            scaling=torch.stack([centre, 1 / unit, torch.full_like(unit, bound)]),
            stem=torch.cat([self.stem[:, : len(unit)], self.stem[:, -1:]], 1),
            expand=torch.stack(list(self.expand)),
            taps=self.taps,
            project=torch.stack(list(self.project)),
            head=self.head,
            pad=pad,
            links=grid.cached(ghost_links, lambda: ghost_links(pad, grid.shape)),
            wet=grid.wet if grid.has_land else None,
        )


def _uniform(*shape: int) -> nn.Parameter:
    return nn.Parameter((2 * torch.rand(shape) - 1) / math.sqrt(shape[-1]))
