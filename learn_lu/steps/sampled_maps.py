"""Draw the maps that a noise gives one state, so as to estimate their mean and covariance."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from learn_lu.ensemble.hybrid_step import as_read
from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.proposal import Inputs, Proposal
from learn_lu.noise.memory import GaussianDraws

# The most draws that are balanced together, and the most random numbers in them all.
_BLOCK, _NUMBERS = 128, 2**26
# The cells that go through a network at once.
_CELLS = 2**16


def sampled_maps(transport: Transport, given: Inputs, draws: int, seed: int) -> Iterator[Tensor]:
    """Yield at least `draws` displacements over one interval, a few at a time.

    `given` has one row. In each block of draws, every random number has exactly the mean 0 and the
    variance 1, and the modes' are uncorrelated if there is room. So plain modes' moments are exact.
    """
    noise, modes = transport.noise, len(transport.noise.e)
    size = min(max(_BLOCK, 2 * modes), max(4, _NUMBERS // max(1, noise.size)))
    for block in range(math.ceil(draws / size)):
        generator = GaussianDraws.seeded(seed, [block], size, given.state.device)
        numbers = generator.draw(noise.size, given.state)
        numbers = numbers - numbers.mean(0)
        if modes < size:
            numbers[:, :modes] = torch.linalg.qr(numbers[:, :modes]).Q
        numbers = numbers / numbers.square().mean(0).sqrt()
        for memory in numbers.split(max(1, _CELLS // noise.grid.mask.size)):
            copies = (
                x if x is None else x.repeat_interleave(len(memory), 0)
                for x in vars(given).values()
            )
            yield _maps(transport, Inputs(*copies), memory)  # type: ignore[arg-type]


def _maps(transport: Transport, given: Inputs, memory: Tensor) -> Tensor:
    noise, dt = transport.noise, transport.noise.interval
    if noise.hybrid is None:
        return transport.displacement(noise.increment(memory, given.state, dt, given.clock), dt)
    d = Proposal(transport, *as_read(noise, given, memory), dt).displacement
    return memory.new_zeros(len(memory), *noise.a.shape) if d is None else d
