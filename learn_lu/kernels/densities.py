"""The flux-form pullback by sub-cell maps in one native call, with no gradient."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from learn_lu.kernels import native

# What the channels hold: densities, or (h, Θ, u, v) to be moved as mass, energy and momentum.
Variables = Literal["densities", "shallow_water"]


def move(
    variables: Variables,
    fields: Tensor,
    displacement: Tensor,
    constants: Tensor,
    periodic: Sequence[bool],
) -> tuple[Tensor, Tensor]:
    """The moved fields (batch, channel, y, x), and which members they are valid for.

    A member is refused if its map folds or steps beyond FAR, or if a density meets its floor.
    `constants` are 1/Δx, 1/Δy, NEAR, FAR and LEAST_VOLUME.
    """
    batch, channels, *space = fields.shape
    together = 4 if variables == "shallow_water" else 1
    if displacement.shape != (batch, 2, *space) or channels % together:
        raise ValueError(
            f"cannot move {variables} of shape {tuple(fields.shape)} by displacements of shape "
            f"{tuple(displacement.shape)}"
        )
    fields, box = fields.contiguous(), native.box(fields, periodic)
    out = torch.empty_like(fields)
    done = fields.new_empty(batch, channels // together, dtype=torch.bool)
    native.call(f"move_{variables}", fields, displacement.contiguous(), constants, out, done, box)
    return out, done.all(1)
