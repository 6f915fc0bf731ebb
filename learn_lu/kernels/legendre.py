"""The Legendre half of a spherical-harmonic transform, in C++. Each way is the other's gradient."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from learn_lu.kernels import native
from learn_lu.kernels.gradient import with_gradient

# The kernel reads whole vectors, up to this many values past a table's end.
_MARGIN = 64


class Legendre:
    """Between coefficients (..., order, degree, 2) and orders (..., latitude, `width`, 2).

    `tables` are (order, degree, latitude): one for scalars, or north's and east's for vectors,
    whose two parts or components come just before those axes.
    """

    def __init__(self, tables: list[Tensor], width: int) -> None:
        self.tables, self.width = tables, width

    def __call__(
        self, reference: Callable[[Tensor], Tensor], values: Tensor, scales: Tensor, analyse: bool
    ) -> Tensor:
        """`reference(values)`, which gives coefficients if `analyse`. `scales` are (order,)."""
        return with_gradient(
            lambda x: self._run(x, scales, analyse),
            lambda grad: [self._run(grad, scales, not analyse)],
            reference,
            values,
            linear=True,
        )

    def _run(self, values: Tensor, scales: Tensor, analyse: bool) -> Tensor:
        _, degrees, latitudes = self.tables[0].shape
        shapes = [(latitudes, self.width, 2), (degrees, degrees, 2)]
        if values.shape[-3:] != shapes[not analyse]:
            raise ValueError(f"expected {shapes[not analyse]} last, got {tuple(values.shape)}")
        north, east, *_ = *(self._by_latitude if analyse else self._by_degree), None
        out = values.new_zeros(*values.shape[:-3], *shapes[analyse])
        sizes = values.shape[:-3].numel(), degrees, latitudes, self.width
        native.call("legendre", values, north, east, scales, out, int(analyse), *sizes)
        return out

    @cached_property
    def _by_degree(self) -> list[Tensor]:
        return [_with_margin(table) for table in self.tables]

    @cached_property
    def _by_latitude(self) -> list[Tensor]:
        # For vectors, the transpose of the kernel's formula is its negative.
        sign = 1 if len(self.tables) == 1 else -1
        return [_with_margin(sign * table.mT) for table in self.tables]


def _with_margin(table: Tensor) -> Tensor:
    return torch.cat([table.flatten(), table.new_zeros(_MARGIN)])
