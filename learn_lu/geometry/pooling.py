"""Fields (batch, channel, *space) on cells twice as wide, and back, with ghost cells for each."""

import torch
from torch import Tensor
from torch.nn import functional

from learn_lu.geometry.grid import Grid

_POOLS = {1: functional.avg_pool1d, 2: functional.avg_pool2d, 3: functional.avg_pool3d}
_INTERPOLATIONS = {1: "linear", 2: "bilinear", 3: "trilinear"}


def halved(fields: Tensor) -> Tensor:
    """Block means. On an odd axis the last block has one cell."""
    return _POOLS[fields.ndim - 2](fields, 2, ceil_mode=True)


def running_mean(padded: Tensor) -> Tensor:
    """The mean over three cells a side, from fields with one ghost cell all round."""
    return _POOLS[padded.ndim - 2](padded, 3, stride=1)


def doubled(padded: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Interpolate linearly to this `shape`, from block means with one ghost cell all round."""
    fields = functional.interpolate(padded, scale_factor=2, mode=_INTERPOLATIONS[len(shape)])
    for dim, size in enumerate(shape, 2):
        fields = fields.narrow(dim, 2, size)
    return fields


def channels_last(fields: Tensor) -> Tensor:
    """The layout in which convolutions and the gate are about twice as fast."""
    return fields.contiguous(memory_format=torch.channels_last) if fields.ndim == 4 else fields


def padded(fields: Tensor, cells: int, grid: Grid) -> Tensor:
    """Ghost cells on any scale: wrapped, mirrored, or from across a pole or a northern fold."""
    if not fields.is_cuda:
        return _joined_to_ghosts(fields, cells, grid)
    shape = fields.shape[2:]

    def sources() -> Tensor:
        numbers = torch.arange(shape.numel(), device=fields.device).view(1, 1, *shape)
        return _joined_to_ghosts(numbers, cells, grid)[0, 0].contiguous()

    # On a GPU one gather takes the place of about eight launches. It leaves the channels last.
    index = grid.like(fields).cached((padded, shape, cells), sources)
    found = fields.movedim(1, -1).flatten(1, -2).index_select(1, index.flatten())
    return found.unflatten(1, index.shape).movedim(-1, 1)


def _joined_to_ghosts(fields: Tensor, cells: int, grid: Grid) -> Tensor:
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
