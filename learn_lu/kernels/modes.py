"""The sum over a noise's modes. BLAS would first repack them, which takes longer than the sum."""

import torch
from torch import Tensor

from learn_lu.kernels import backend, native

# Beyond this many members or modes, a thread's cells would leave the cache.
_MOST = 256


def summed(start: Tensor, amounts: Tensor, modes: Tensor) -> Tensor:
    """`start` (batch, cell) + `amounts` (batch, mode) @ `modes` (mode, cell)."""
    tensors, (batch, size) = (start, amounts, modes), amounts.shape
    suits = start.shape == (batch, modes.shape[1]) and size == len(modes) and start.stride(1) == 1
    small = min(batch, size) > 0 and max(batch, size) <= _MOST
    if not (suits and small and backend.runs_natively(*tensors)) or backend.needs_gradient(
        *tensors
    ):
        return torch.addmm(*tensors)
    out, sizes = start.new_empty(start.shape), (start.stride(0), batch, size, modes.shape[1])
    native.call("summed_modes", start, amounts.contiguous(), modes.contiguous(), out, *sizes)
    return out
