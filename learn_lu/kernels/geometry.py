"""The C++ kernels for maps on any grid of two dimensions. `geometry/` defines what each computes.

They trust their callers with shapes.
"""

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from learn_lu.kernels import native
from learn_lu.kernels.gradient import with_gradient
from learn_lu.kernels.native import Record
from learn_lu.kernels.stencil import HALO

Reference = Callable[..., Tensor]
Formula = Literal["offsets", "realign", "deformation"]


def find_ghosts(pad: Callable[[Tensor], Tensor], shape: tuple[int, ...]) -> Tensor | None:
    """Each `Ghost` of padding.h, by padding the cells' numbers. None if some ghost is no copy."""
    ny, nx = shape
    numbers = np.arange((ny + 2 * HALO) * (nx + 2 * HALO)).reshape(ny + 2 * HALO, -1)
    inside = slice(HALO, -HALO), slice(HALO, -HALO)
    found = pad(torch.tensor(numbers[inside], dtype=torch.float64, device="cpu")).numpy()
    if (found % 1).any():
        return None
    ghost = np.ones(numbers.shape, bool)
    ghost[inside] = False
    table = np.stack([numbers[ghost], np.abs(found[ghost]), np.sign(found[ghost])], 1)
    return torch.tensor(table, dtype=torch.int32, device="cpu")


def pad(reference: Reference, fields: Tensor, ghosts: Tensor) -> Tensor:
    """`Grid.pad`, with what `find_ghosts` found. The backward pass keeps no input."""
    *batch, ny, nx = shape = fields.shape
    sizes = shape[:-2].numel(), ny, nx

    def forward(fields: Tensor) -> Tensor:
        out = fields.new_empty(*batch, ny + 2 * HALO, nx + 2 * HALO)
        native.call("pad", fields, out, ghosts, *sizes, 0)
        return out

    def backward(grad: Tensor) -> list[Tensor]:
        out = grad.new_empty(shape)
        native.call("pad", grad, out, ghosts, *sizes, 1)
        return [out]

    return with_gradient(forward, backward, reference, fields, linear=True)


def compose(
    reference: Reference,
    fields: Tensor,
    offsets: Tensor,
    landing: Tensor,
    repeated: Tensor | None,
    tables: Record,
) -> Tensor:
    """`Map.compose` before its realignment, with the `Tables` of compose.cpp."""
    repeated = None if repeated is None else repeated.contiguous()
    sizes, scatter = fields.shape[:2], fields.requires_grad

    def forward(*inputs: Tensor) -> Tensor:
        out = torch.empty_like(inputs[0])
        native.call(
            "compose", *inputs, repeated, None, out, None, None, native.packed(tables), *sizes
        )
        return out

    def backward(grad: Tensor, *inputs: Tensor) -> list[Tensor | None]:
        grads = [torch.empty_like(grad) if scatter else None, *map(torch.empty_like, inputs[1:])]
        native.call("compose", *inputs, repeated, grad, *grads, native.packed(tables), *sizes)
        return grads

    return with_gradient(forward, backward, reference, fields, offsets, landing)


def changed_density(
    reference: Reference, density: Tensor, change: Tensor, basins: Record, cells: int
) -> Tensor:
    """The floor and the balance, with the `Basins` of balance.cpp."""
    planes = density.numel() // cells

    def forward(*inputs: Tensor) -> Tensor:
        out = torch.empty_like(inputs[0])
        native.call("changed_density", *inputs, None, out, None, native.packed(basins), planes)
        return out

    def backward(grad: Tensor, *inputs: Tensor) -> list[Tensor]:
        grads = [torch.empty_like(x) for x in inputs]
        native.call("changed_density", *inputs, grad, *grads, native.packed(basins), planes)
        return grads

    return with_gradient(forward, backward, reference, density, change)


def on_sphere(formula: Formula, reference: Reference, rows: Tensor, *inputs: Tensor) -> Tensor:
    """A formula of sphere.h, with a `Row` for each of `rows`. It is shaped like the last input."""
    sizes = get_args(Formula).index(formula), len(inputs[0]), *inputs[0].shape[-2:]
    absent = [None] * (2 - len(inputs))

    def forward(*inputs: Tensor) -> Tensor:
        out = torch.empty_like(inputs[-1])
        native.call("on_sphere", *inputs, *absent, None, out, None, rows, *sizes)
        return out

    def backward(grad: Tensor, *inputs: Tensor) -> list[Tensor]:
        grads = [torch.empty_like(x) for x in inputs]
        native.call("on_sphere", *inputs, *absent, grad, *grads, *absent, rows, *sizes)
        return grads

    return with_gradient(forward, backward, reference, *inputs)


def travelled(offsets: Tensor, shore: Record) -> Tensor:
    """(batch, 1, y, x): the share of each path before land, with the `Shore` of shore.cpp."""
    out = offsets.new_empty(len(offsets), 1, *offsets.shape[2:])
    native.call("travelled", offsets.contiguous(), out, native.packed(shore), len(out))
    return out


def jacobian(reference: Reference, vectors: Tensor, slopes: Record) -> Tensor:
    """`Grid.jacobian`, with the `Slopes` of jacobian.cpp."""
    space = vectors.shape[2:]
    return with_gradient(
        lambda x: _with_slopes(x, slopes, 0, 2, 2, *space),
        lambda grad: [_with_slopes(grad, slopes, 1, 2, *space)],
        reference,
        vectors,
        linear=True,
    )


def distortion(displacement: Tensor, slopes: Record) -> Tensor:
    """(batch, 3): the largest |∇d|², and the least det F and trace F."""
    return _with_slopes(displacement.contiguous(), slopes, 2, 3)


def _with_slopes(values: Tensor, slopes: Record, task: int, *shape: int) -> Tensor:
    out = values.new_empty(len(values), *shape)
    native.call("jacobian", values, out, native.packed(slopes), task, len(out))
    return out
