"""The flux-form pullback by sub-cell maps in one native call, and its gradient in another."""

from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor

from learn_lu.kernels import native
from learn_lu.kernels.gradient import with_gradient

# What the channels hold: densities, or (h, Θ, u, v) to be moved as mass, energy and momentum.
Variables = Literal["densities", "shallow_water"]


def move(
    variables: Variables,
    fields: Tensor,
    displacement: Tensor,
    constants: Tensor,
    periodic: Sequence[bool],
    plain: Callable[[Tensor, Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """The moved fields (batch, channel, y, x), and which members they are valid for.

    A member is refused if its map folds or steps beyond FAR, or if a density meets its floor.
    `constants` are 1/Δx, 1/Δy, NEAR, FAR and LEAST_VOLUME. `plain(fields, displacement)` is the
    same in torch, for second derivatives.
    """
    batch, channels, *space = fields.shape
    together = 4 if variables == "shallow_water" else 1
    if displacement.shape != (batch, 2, *space) or channels % together:
        raise ValueError(
            f"cannot move {variables} of shape {tuple(fields.shape)} by displacements of shape "
            f"{tuple(displacement.shape)}"
        )
    box = native.box(fields, periodic)
    done = fields.new_empty(batch, channels // together, dtype=torch.bool)

    def forward(fields: Tensor, displacement: Tensor) -> Tensor:
        out = torch.empty_like(fields)
        native.call(f"move_{variables}", fields, displacement, constants, out, done, box)
        return out

    def backward(grad: Tensor, fields: Tensor, displacement: Tensor) -> list[Tensor]:
        grads = [torch.empty_like(fields), torch.empty_like(displacement)]
        inputs = fields, displacement, constants, done.all(1), grad
        native.call(f"move_{variables}_backward", *inputs, *grads, box)
        return grads

    def reference(fields: Tensor, displacement: Tensor) -> Tensor:
        return plain(fields, displacement.where(done.all(1).view(-1, 1, 1, 1), 0))

    return with_gradient(forward, backward, reference, fields, displacement), done.all(1)
