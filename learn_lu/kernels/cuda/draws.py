"""Random entries of a table. `kernels.draws.picked` defines it."""

import triton
import triton.language as tl
from torch import Tensor

from learn_lu.kernels.cuda.cells import launch, place
from learn_lu.kernels.draws import CONSTANTS


@triton.jit
def mixed(words: tl.tensor, SHIFT: tl.constexpr) -> tl.tensor:
    return words ^ (words.to(tl.uint64, bitcast=True) >> SHIFT).to(tl.int64, bitcast=True)


@triton.jit
def draws_kernel(
    table: tl.tensor,
    keys: tl.tensor,
    out: tl.tensor,
    size: tl.tensor,
    step: tl.tensor,
    first: tl.tensor,
    second: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    member, index, live = place(size, BLOCK)
    wide = index.to(tl.int64)
    counters = tl.load(keys + member) + step * (wide // 4 + 1)
    words = mixed(mixed(mixed(counters, 30) * first, 27) * second, 31)
    entry = (words >> (wide % 4 * 16)) & 0xFFFF
    tl.store(out + member * size + index, tl.load(table + entry), live)


def forward(table: Tensor, keys: Tensor, size: int) -> Tensor:
    out = table.new_empty(len(keys), size)
    launch(draws_kernel, len(keys), size, table.contiguous(), keys, out, size, *CONSTANTS)
    return out
