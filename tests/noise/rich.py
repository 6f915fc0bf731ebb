"""A noise with every ingredient: modes, memory, a daily drift, a tail and a network."""

import torch

from learn_lu.noise.network import Network
from learn_lu.noise.noise import Noise
from learn_lu.noise.tail import Tail, bands


def rich_noise(grid, interval=0.1, channels=4, cells=0.05):
    generator = torch.Generator().manual_seed(0)

    def uniform(*shape):
        return torch.rand(shape, generator=generator, dtype=torch.float64)

    def vectors(*front):
        return cells * grid.cell_size * (uniform(*front, 2, *grid.shape) - 0.5) * grid.wet

    root, count = interval**0.5, int(bands(grid).max()) + 1
    size = cells * grid.cell_size / grid.mask.size**0.5 / root
    tail = Tail(size * uniform(2, count), interval * uniform(2, count), grid.wet[None])
    network = Network(2, channels, 2, width=4, blocks=2).double().requires_grad_(False)
    for weights in network.parameters():
        weights.copy_(0.2 * (uniform(*weights.shape) - 0.5))
    network.scale.fill_(cells * grid.cell_size / interval)
    a, e, daily = vectors() / interval, vectors(3) / root, vectors(4) / interval
    times = 3 * interval * uniform(3)
    return Noise(grid, a, e, times, interval, daily_drift=daily, tail=tail, network=network)
