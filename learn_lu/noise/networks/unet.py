"""The U-Net of `noise=hybrid`, for errors that span many cells, as those of persistence do."""

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.pooling import channels_last, doubled, halved, padded
from learn_lu.noise.networks.base import (
    LARGEST_INPUT,
    LARGEST_OUTPUT,
    Architecture,
    Hidden,
    HybridNetwork,
    absent_inputs,
    as_gain,
)
from learn_lu.noise.networks.flow import place, saturate, with_derivatives

#: Random fields that enter at each scale but the finest.
LATENT_CHANNELS = 2
# The bypass reads many features that are alike, so its weights count for less.
_BYPASS = 0.3


class UNet(HybridNetwork):
    """Works on several scales. Long maps come from the second, which makes them smooth."""

    def __init__(self, shape: Architecture, climate: Tensor | None = None) -> None:
        ndim, width = shape.ndim, shape.width
        derived = (1 + shape.climate + shape.reads_last_error) * (2 * ndim + 1)
        features = shape.fields * (derived + shape.reads_change)
        super().__init__(shape, climate, features)

        conv, coarser = _CONVOLUTIONS[ndim], range(1, shape.scales)
        self.stem = conv(features + 5, 3 * width // 2, 1)
        self.down = nn.ModuleList(_Block(ndim, width, scale) for scale in coarser)
        self.bottom = nn.ModuleList(_Block(ndim, width, 2) for _ in range(shape.blocks - 1))
        self.up = nn.ModuleList(_Block(ndim, width, scale) for scale in coarser[:-1])
        self.latent = nn.ModuleList(conv(LATENT_CHANNELS, width, 1, bias=False) for _ in coarser)
        self.fine = nn.ModuleList(_Block(ndim, width, 0) for _ in range(shape.fine_blocks))
        self.map_head = conv(width, (ndim + 1) * shape.maps, 1)
        late, outputs = 2 * shape.fields + shape.components, shape.components + shape.fields
        self.late = conv(late, width, 1, bias=False)
        self.gated_head = _Block(ndim, width, 0, outputs)
        self.linear_head = conv(width + late, outputs, 1)
        # With many fields, the stem is too narrow to pass on all that is linear in the features.
        self.bypass = conv(features + 5, shape.components, 1, bias=False)
        for head in (self.map_head, self.gated_head.second, self.linear_head, self.bypass):
            for weights in head.parameters():
                nn.init.zeros_(weights)
        for weights in self.latent.parameters():
            weights.data *= 0.1

    def hidden_weights(self) -> list[nn.Parameter]:
        blocks = [*self.down, *self.bottom, *self.up, *self.fine]
        layers = [self.stem, self.gated_head.first, *(c for b in blocks for c in b.children())]
        return [layer.get_parameter("weight") for layer in layers]

    def linear_paths(self) -> list[nn.Parameter]:
        return [
            self.error_autocorrelation,
            *self.linear_head.parameters(),
            *self.bypass.parameters(),
        ]

    def latent_shapes(self, grid: Grid) -> list[tuple[int, ...]]:
        return [
            (LATENT_CHANNELS, *(math.ceil(size / 2**scale) for size in grid.shape))
            for scale in range(1, self.shape.scales)
        ]

    def features(self, state: Tensor, change: Tensor, last_error: Tensor, grid: Grid) -> Tensor:
        fields = [state] if self.climate is None else [state, state - self.climate]
        if self.shape.reads_last_error:
            fields.append(last_error)
        derived = with_derivatives(torch.cat(fields, 1), grid)
        return torch.cat([derived, change], 1) if self.shape.reads_change else derived

    def forward(
        self, state: Tensor, change: Tensor, last_error: Tensor, latents: Tensor | None, grid: Grid
    ) -> Hidden:
        features = self.features(state, change, last_error, grid)
        scaled = (features - grid.broadcast(self.centre)) / grid.broadcast(self.unit)
        scaled = saturate(scaled, LARGEST_INPUT)
        flags = absent_inputs(change, last_error)
        context = [flags, place(grid)[None]]
        inputs = [
            scaled * grid.wet if grid.has_land else scaled,
            *(x.expand(len(state), -1, *grid.shape) for x in context),
        ]
        given = channels_last(torch.cat(inputs, 1))
        linear, value, gate = _pointwise(self.stem, given).chunk(3, 1)
        hidden = torch.cat([linear, value * functional.silu(gate)], 1)

        shapes, skipped = self.latent_shapes(grid), []
        draws = None if latents is None else latents.split(list(map(math.prod, shapes)), 1)
        for scale, block in enumerate(self.down):
            skipped.append(hidden)
            hidden = halved(hidden)
            if draws is not None:
                hidden = hidden + self.latent[scale](draws[scale].unflatten(1, shapes[scale]))
            hidden = hidden + block(hidden, grid)
        for block in self.bottom:
            hidden = hidden + block(hidden, grid)
        for block in reversed(self.up):
            hidden = skipped[-1] + _refined(hidden, skipped.pop().shape[2:], grid)
            hidden = hidden + block(hidden, grid)
        fine = skipped[0] + _refined(hidden, grid.shape, grid)
        for block in self.fine:
            fine = fine + block(fine, grid)
        return Hidden((fine, _BYPASS * _pointwise(self.bypass, given)), fine, hidden)

    def velocity(self, hidden: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        out = _pointwise(self.map_head, hidden)
        if out.shape[2:] != grid.shape:
            out = _refined(out, grid.shape, grid)
        drift, gain = out.contiguous().split(grid.ndim * self.shape.maps, 1)
        return self._with_gain(saturate(drift, LARGEST_OUTPUT), gain)

    def remainder(
        self, hidden: Sequence[Tensor], moved: Tensor, carried: Tensor, random: Tensor, grid: Grid
    ) -> tuple[Tensor, Tensor]:
        fine, bypassed = hidden
        unit, units = map(grid.broadcast, (self.error_scale, self._component_scale(grid)))
        late = saturate(
            torch.cat([moved / unit, carried / unit, random / units], 1), LARGEST_OUTPUT
        )
        late = channels_last(late * grid.wet if grid.has_land else late)
        out = self.gated_head(fine + _pointwise(self.late, late), grid)
        out = (out + _pointwise(self.linear_head, torch.cat([fine, late], 1))).contiguous()
        drift, gain = out.split([self.shape.components, self.shape.fields], 1)
        return units * saturate(drift + bypassed, LARGEST_OUTPUT), as_gain(gain)


_CONVOLUTIONS = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}


class _Block(nn.Module):
    """Two convolutions with a gate between them. Coarse scales get more channels."""

    def __init__(self, ndim: int, width: int, scale: int, outputs: int | None = None) -> None:
        super().__init__()
        inner = width if scale > 1 else width // 2
        self.first = _CONVOLUTIONS[ndim](width, 2 * inner, 3)
        self.second = _CONVOLUTIONS[ndim](inner, outputs or width, 3)

    def forward(self, hidden: Tensor, grid: Grid) -> Tensor:
        # The gate is linear in large values, so that stacked blocks cannot grow without bound.
        gated = functional.glu(self.first(padded(hidden, 2, grid)), 1)
        return self.second(channels_last(gated))


def _pointwise(layer: nn.Module, fields: Tensor) -> Tensor:
    """A convolution of one cell, as a product of matrices, which is faster on the CPU."""
    weights, bias = layer.get_parameter("weight").flatten(1), cast(Tensor | None, layer.bias)
    return functional.linear(fields.movedim(1, -1), weights, bias).movedim(-1, 1)


def _refined(fields: Tensor, shape: tuple[int, ...], grid: Grid) -> Tensor:
    """Interpolate to the next finer scale, which has this `shape`."""
    return doubled(padded(fields, 1, grid), shape)
