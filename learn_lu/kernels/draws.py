"""Many random entries of a table from one random key, by Steele, Lea and Flood's SplitMix64.

Each word of that generator is a function of the key and of its own index, so all can be made at
once, where torch's generator on the CPU makes one after another.
"""

from functools import partial

import torch
from torch import Tensor

from learn_lu.kernels import backend, gpu, native

#: The step between counters, and the two multipliers, as signed integers.
CONSTANTS = tuple(x - 2**64 for x in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


def picked(table: Tensor, keys: Tensor, size: int) -> Tensor:
    """(key, size): entries of a `table` of 2¹⁶ values, four for each word. `keys` are int64."""
    if table.shape != (2**16,) or (keys.ndim, keys.dtype) != (1, torch.int64):
        raise ValueError(f"keys {keys.shape} of {keys.dtype} cannot pick from {table.shape}")
    if gpu.serves(table):
        return gpu.run("draws", partial(_picked, keys, size), [table], keys, size)
    if not (backend.runs_natively(table) and backend.is_plain(keys)):
        return _picked(keys, size, table)
    out = table.new_empty(len(keys), size)
    native.call("picked", table.contiguous(), keys.contiguous(), out, len(keys), size)
    return out


def _picked(keys: Tensor, size: int, table: Tensor) -> Tensor:
    step, first, second = CONSTANTS
    counters = keys[:, None] + step * torch.arange(1, -(-size // 4) + 1, device=keys.device)
    words = _mixed(_mixed(_mixed(counters, 30) * first, 27) * second, 31)
    index = words.view(torch.uint16)[:, :size].int()
    return table.index_select(0, index.flatten()).view(index.shape)


def _mixed(words: Tensor, shift: int) -> Tensor:
    # torch shifts the sign in, which the mask takes out.
    return words ^ ((words >> shift) & (2 ** (64 - shift) - 1))
