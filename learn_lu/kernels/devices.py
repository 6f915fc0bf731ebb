"""Choose where the work runs."""

import re

import torch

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
