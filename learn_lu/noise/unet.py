"""The U-Net of `noise=hybrid`, which gives a velocity for the map and then the remainder."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.pooling import doubled, halved
from learn_lu.noise.network import channels_last, place, saturate, with_derivatives

#: Random fields that enter at each scale but the finest.
LATENT_CHANNELS = 2
# In standard deviations.
_LARGEST_INPUT, _LARGEST_OUTPUT = 8.0, 30.0
_LARGEST_GAIN = 8.0


@dataclass(frozen=True)
class Architecture:
    ndim: int
    #: For each field, whether its remainder is the divergence of a flux.
    fluxes: tuple[bool, ...]
    width: int
    #: Each scale has cells twice as wide as the one before it.
    scales: int
    #: Gated blocks on the coarsest scale, and on the finest.
    blocks: int
    fine_blocks: int
    climate: bool
    reads_change: bool
    reads_last_error: bool
    #: One for each level.
    maps: int = 1

    @property
    def fields(self) -> int:
        return len(self.fluxes)

    @property
    def components(self) -> int:
        """Of the remainder: first one for each free field, then one an axis for each other."""
        return self.fields + (self.ndim - 1) * sum(self.fluxes)


class UNet(nn.Module):
    """Reads the forecast, the model's change and the last error, on several scales.

    All three are (batch, field, *space). A member whose change or last error is zero throughout
    counts as having none. Inputs and outputs saturate, so a state far from the training data
    cannot get a huge perturbation. Untrained, it gives no drift and gains of one.
    """

    #: Of each feature.
    centre: Tensor
    unit: Tensor
    #: The root mean square of each field's error, and of the maps, over one interval.
    error_scale: Tensor
    map_scale: Tensor
    climate: Tensor | None

    def __init__(self, shape: Architecture, climate: Tensor | None = None) -> None:
        super().__init__()
        self.shape, ndim, width = shape, shape.ndim, shape.width
        derived = (1 + shape.climate + shape.reads_last_error) * (2 * ndim + 1)
        features = shape.fields * (derived + shape.reads_change)
        self.register_buffer("climate", climate)
        self.register_buffer("centre", torch.zeros(features))
        self.register_buffer("unit", torch.ones(features))
        self.register_buffer("error_scale", torch.ones(shape.fields))
        self.register_buffer("map_scale", torch.ones(_map_scales(shape)))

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
        #: The share of each field's last error that the remainder repeats.
        self.persistence = nn.Parameter(torch.zeros(shape.fields))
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
    ) -> tuple[Tensor, Tensor]:
        """The hidden fields (batch, width, *space) of the finest scale, and of the next."""
        features = self.features(state, change, last_error, grid)
        scaled = (features - grid.broadcast(self.centre)) / grid.broadcast(self.unit)
        scaled = saturate(scaled, _LARGEST_INPUT)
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
        return fine, hidden

    def velocity(self, hidden: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        """The displacement over one interval, and a local gain on its random part.

        From the `hidden` fields of the second scale, both are smooth.
        """
        out = self.map_head(hidden)
        if out.shape[2:] != grid.shape:
            out = _refined(out, grid.shape, grid)
        drift, gain = out.contiguous().split(grid.ndim * self.shape.maps, 1)
        gain = gain if self.shape.maps == 1 else torch.cat([gain] * grid.ndim, 1)
        return self.map_scale * saturate(drift, _LARGEST_OUTPUT), _gain(gain)

    def remainder(
        self, hidden: Tensor, moved: Tensor, carried: Tensor, random: Tensor, grid: Grid
    ) -> tuple[Tensor, Tensor]:
        """The remainder's components, and for each field a local gain on its `random` part.

        It knows how the map has `moved` the fields, and where it has `carried` the last error.
        All of these are in units of `error_scale`.
        """
        late = saturate(torch.cat([moved, carried, random], 1), _LARGEST_OUTPUT)
        late = channels_last(late * grid.wet if grid.has_land else late)
        out = self.gated_head(hidden + self.late(late), grid)
        out = (out + self.linear_head(torch.cat([hidden, late], 1))).contiguous()
        drift, gain = out.split([self.shape.components, self.shape.fields], 1)
        return saturate(drift, _LARGEST_OUTPUT), _gain(gain)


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
        gated = functional.glu(self.first(_padded(hidden, 2, grid)), 1)
        return self.second(channels_last(gated))


def _map_scales(shape: Architecture) -> tuple[int, ...]:
    """The shape of `map_scale`, which has one value for each level and axis if there are levels."""
    return () if shape.maps == 1 else (shape.ndim * shape.maps, *[1] * shape.ndim)


def is_absent(fields: Tensor) -> Tensor:
    """For each member, whether it is zero throughout. The result broadcasts as `fields`."""
    return fields.detach().abs().amax(tuple(range(1, fields.ndim)), keepdim=True) == 0


def _gain(raw: Tensor) -> Tensor:
    """1 at 0. It can reach zero, as where no rain falls."""
    return _LARGEST_GAIN * torch.sigmoid(raw - math.log(_LARGEST_GAIN - 1))


def _padded(fields: Tensor, cells: int, grid: Grid) -> Tensor:
    """Ghost cells on any scale: wrapped, mirrored, or from across a pole or a northern fold."""
    for p, axis in reversed(list(enumerate(grid.axes))):
        dim = -1 - p
        ghosts = [fields.narrow(dim, 0, cells), fields.narrow(dim, -cells, cells)]
        if axis.periodic:
            ghosts.reverse()
        else:
            ghosts = [
                (x.roll(x.shape[-1] // 2, -1) if end == "pole" else x).flip(dim)
                for x, end in zip(ghosts, axis.ends, strict=True)
            ]
        if axis.ends[1] == "fold" and (fold := grid.north_fold):
            shift = round((fold.pivot + 1) * fields.shape[-1] / fold.columns)
            ghosts[1] = ghosts[1].flip(-1).roll(shift, -1)
        fields = torch.cat([channels_last(x) for x in (ghosts[0], fields, ghosts[1])], dim)
    return fields


def _refined(fields: Tensor, shape: tuple[int, ...], grid: Grid) -> Tensor:
    """Interpolate to the next finer scale, which has this `shape`."""
    return doubled(_padded(fields, 1, grid), shape)
