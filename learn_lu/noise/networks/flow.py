"""The network of `noise=flow`, which makes the drift and the noise depend on the flow."""

import torch
from torch import Tensor, nn

from learn_lu.geometry.curvilinear import Curvilinear
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.pooling import channels_last
from learn_lu.geometry.sphere import Sphere

# The noise's local size stays within a factor e² of the fitted one.
_MOST_LOG_GAIN = 2.0
# In standard deviations.
_LARGEST_INPUT, _LARGEST_DRIFT = 5.0, 30.0


class Network(nn.Module):
    """State (batch, channel, *space) → a drift in units of `scale`, and factors for the noise.

    It sees each field, its slopes and its curvature, the land mask and, on a sphere, the latitude.
    Given the `climate`, a mean state, it sees the same of the anomalies, which tells the weather
    that travels from the patterns that stay.
    Convolutions read the grid's own ghost cells, so they wrap, mirror and cross poles as it does.
    Inputs and outputs saturate, so a state far from the training data cannot get a huge drift.
    Untrained, it gives no drift and factors of one.
    """

    centre: Tensor
    unit: Tensor
    #: For each part or variable: the root mean square of what it was fitted to, and a bound.
    scale: Tensor
    largest: Tensor
    climate: Tensor | None

    def __init__(
        self,
        ndim: int,
        channels: int,
        outputs: int,
        *,
        width: int = 32,
        blocks: int = 2,
        climate: Tensor | None = None,
    ) -> None:
        super().__init__()
        conv = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}[ndim]
        features = channels * (2 * ndim + 1) * (1 if climate is None else 2)
        self.register_buffer("climate", climate)
        self.register_buffer("centre", torch.zeros(features))
        self.register_buffer("unit", torch.ones(features))
        self.register_buffer("scale", torch.ones(outputs))
        self.register_buffer("largest", torch.ones(outputs))
        self.weighting = nn.Parameter(torch.zeros(channels))
        self.first = nn.ModuleList(
            conv(width if block else features + 3, width, 3) for block in range(blocks)
        )
        self.second = nn.ModuleList(conv(width // 2, width, 3) for _ in range(blocks))
        self.head = conv(width, 2 * outputs, 1)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)  # type: ignore[arg-type]

    def forward(self, state: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        scaled = (self.features(state, grid) - grid.broadcast(self.centre)) / grid.broadcast(
            self.unit
        )
        where = place(grid).expand(len(state), -1, *grid.shape)
        hidden = torch.cat([saturate(scaled, _LARGEST_INPUT) * grid.wet, where], 1)
        hidden = channels_last(hidden)
        for block, (first, second) in enumerate(zip(self.first, self.second, strict=True)):
            # Subgrid fluxes are products of gradients, which a gate learns faster than a ReLU.
            value, gate = map(channels_last, first(grid.pad(hidden)).chunk(2, 1))
            change = second(value * nn.functional.silu(gate))
            hidden = hidden + change if block else change
        drift, log_gain = self.head(hidden).contiguous().chunk(2, 1)
        return saturate(drift, _LARGEST_DRIFT), saturate(log_gain, _MOST_LOG_GAIN).exp()

    def density(self, state: Tensor, layers: Layers) -> Tensor:
        """A linear function of the fields, near 1, that divides each level's displacement.

        If it is a density, the rest is a flux of mass, whose rotational part leaves that density
        as it is. The other fields can then be stirred as hard as their errors ask for.
        """
        grid = layers.grid
        centre, unit = (grid.broadcast(x[: state.shape[1]]) for x in (self.centre, self.unit))
        terms = (state - centre) * (grid.broadcast(self.weighting) / unit)
        return (1 + layers.by_level(terms).sum(2)).clamp(min=0.25)

    def features(self, state: Tensor, grid: Grid) -> Tensor:
        if self.climate is not None:
            state = torch.cat([state, state - self.climate], 1)
        return with_derivatives(state, grid)


def derivatives(fields: Tensor, grid: Grid) -> list[Tensor]:
    """The fields' slopes along each axis, and then their curvatures."""
    slopes = [grid.difference(fields, p) for p in range(grid.ndim)]
    return slopes + [grid.difference(slope, p, rank=p) for p, slope in enumerate(slopes)]


def with_derivatives(fields: Tensor, grid: Grid) -> Tensor:
    return torch.cat([fields, *derivatives(fields, grid)], 1)


def saturate(values: Tensor, bound: float | Tensor) -> Tensor:
    """Leave small values as they are, and keep all within ±`bound`."""
    return bound * torch.tanh(values / bound)


def place(grid: Grid) -> Tensor:
    """(3, *space): the share of levels that are land, and any latitude's sine and cosine."""

    def build() -> Tensor:
        land = 1 - (grid.wet if grid.levels is None else grid.table(grid.levels.masks.mean(0)))
        if isinstance(grid, Sphere):
            return torch.stack([land, grid.sin * grid.wet, grid.cos * grid.wet])
        if isinstance(grid, Curvilinear) and grid.metric.radius:
            lat = grid.coordinates[1]
            return torch.stack([land, lat.sin() * grid.wet, lat.cos() * grid.wet])
        return torch.stack([land, 0 * grid.wet, 0 * grid.wet])

    return grid.cached("place", build)
