"""The U-Net of `noise=hybrid`, for errors that span many cells, as those of persistence do."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.pooling import doubled, halved
from learn_lu.noise.architecture import (
    LARGEST_INPUT,
    LARGEST_OUTPUT,
    Architecture,
    Hidden,
    HybridNetwork,
    as_gain,
    is_absent,
    padded,
)
from learn_lu.noise.network import channels_last, place, saturate, with_derivatives

#: Random fields that enter at each scale but the finest.
LATENT_CHANNELS = 2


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
        for head in (self.map_head, self.gated_head.second, self.linear_head):
            for weights in head.parameters():
                nn.init.zeros_(weights)
        for weights in self.latent.parameters():
            weights.data *= 0.1

    def hidden_weights(self) -> list[nn.Parameter]:
        blocks = [*self.down, *self.bottom, *self.up, *self.fine]
        layers = [self.stem, self.gated_head.first, *(c for b in blocks for c in b.children())]
        return [layer.get_parameter("weight") for layer in layers]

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
        flags = torch.cat([is_absent(change), is_absent(last_error)], 1).to(state)
        context = [flags, place(grid)[None]]
        inputs = [
            scaled * grid.wet if grid.has_land else scaled,
            *(x.expand(len(state), -1, *grid.shape) for x in context),
        ]
        linear, value, gate = self.stem(channels_last(torch.cat(inputs, 1))).chunk(3, 1)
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
        return Hidden(fine, fine, hidden)

    def velocity(self, hidden: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        out = self.map_head(hidden)
        if out.shape[2:] != grid.shape:
            out = _refined(out, grid.shape, grid)
        drift, gain = out.contiguous().split(grid.ndim * self.shape.maps, 1)
        return self._with_gain(saturate(drift, LARGEST_OUTPUT), gain)

    def remainder(
        self, hidden: Tensor, moved: Tensor, carried: Tensor, random: Tensor, grid: Grid
    ) -> tuple[Tensor, Tensor]:
        unit, units = map(grid.broadcast, (self.error_scale, self._component_scale(grid)))
        late = saturate(
            torch.cat([moved / unit, carried / unit, random / units], 1), LARGEST_OUTPUT
        )
        late = channels_last(late * grid.wet if grid.has_land else late)
        out = self.gated_head(hidden + self.late(late), grid)
        out = (out + self.linear_head(torch.cat([hidden, late], 1))).contiguous()
        drift, gain = out.split([self.shape.components, self.shape.fields], 1)
        return units * saturate(drift, LARGEST_OUTPUT), as_gain(gain)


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


def _refined(fields: Tensor, shape: tuple[int, ...], grid: Grid) -> Tensor:
    """Interpolate to the next finer scale, which has this `shape`."""
    return doubled(padded(fields, 1, grid), shape)
