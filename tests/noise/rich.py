"""A noise with every ingredient: modes, memory, a daily drift, a tail and a network."""

from dataclasses import replace

import torch

from learn_lu.ensemble.conservation import conserved_fields
from learn_lu.noise.filters import Clip, SpectralDamping
from learn_lu.noise.hybrid import Hybrid, network_of
from learn_lu.noise.networks.base import Architecture
from learn_lu.noise.networks.flow import Network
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


def hybrid_noise(grid, model, state, interval=0.1, cells=0.05, squarings=0, scales=3, cut=False):
    """The same with a hybrid network of random weights, for one `state` (1, channel, *space)."""
    plain = rich_noise(grid, interval, state.shape[1], cells)
    fluxes = conserved_fields(state, model, grid)
    torch.manual_seed(0)
    network = network_of(Architecture(2, fluxes, 4, scales, 2, 1, False, True, True), None).double()
    for weights in network.requires_grad_(False).parameters():
        weights.uniform_(-0.2, 0.2)
    network.error_scale.fill_(0.01)
    network.map_scale.fill_(cells * grid.cell_size)
    sizes = torch.full((len(fluxes), plain.tail.amplitude.shape[1]), 1e-3, dtype=torch.float64)
    tail = Tail(sizes, 100 * interval * sizes, grid.wet.expand(len(fluxes), *grid.shape))
    filters = ()
    if cut:
        gain, limit = torch.rand(sizes.shape[1]).double(), torch.full((len(fluxes),), 0.02).double()
        filters = SpectralDamping(gain), Clip(limit)
    hybrid = Hybrid(network, squarings=squarings, tail=tail, filters=filters)
    return replace(plain, network=None, hybrid=hybrid)


def with_filters(noise, *filters):
    return replace(noise, hybrid=replace(noise.hybrid, filters=filters))
