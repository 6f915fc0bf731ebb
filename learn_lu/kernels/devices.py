"""Choose where the work runs, and send values there."""

import re

import numpy as np
import torch
from torch import Tensor

from learn_lu.errors import InputError


def choose_device(name: str) -> torch.device:
    """The device with this name. For auto, it is the GPU if torch sees one."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if not re.fullmatch(r"cpu|cuda(:\d+)?", str(name)):
        raise InputError(f"`device` must be auto, cpu or cuda, got {name!r}.")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device={name} was asked for, but torch {torch.__version__} sees "
            f"{torch.cuda.device_count()} GPUs. Install a CUDA build of torch, or use device=cpu."
        )
    return device


def upload(values: np.ndarray | Tensor, like: Tensor) -> Tensor:
    """`values` from the host, in the dtype and on the device of `like`, with no wait.

    A copy from ordinary memory would first wait for all the work that a GPU has queued.
    """
    host = torch.as_tensor(values, dtype=like.dtype)
    return host.pin_memory().to(like.device, non_blocking=True) if like.is_cuda else host.to(like)
