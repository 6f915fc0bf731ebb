"""Fields (batch, channel, *space) on cells twice as wide, and back."""

from torch import Tensor
from torch.nn import functional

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
