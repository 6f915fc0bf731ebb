"""Waves on a grid: Fourier modes on a plane or a regional box, spherical harmonics on a globe."""

from abc import ABC, abstractmethod

from torch import Tensor

from learn_lu.geometry.grid import Grid


class Basis(ABC):
    """Real coefficients (..., *shape) ↔ fields (..., *space).

    `analyse` is the adjoint of `synthesise` under `grid.mean`, and its inverse on a periodic plane.

    Vectors have one part an axis: part 0 is divergent, and the others are rotational.
    """

    grid: Grid
    shape: tuple[int, ...]
    #: |k| of each coefficient, in radians per length.
    wavenumber: Tensor
    #: The |k| that the grid's differences see, which falls back to zero at the grid scale.
    resolved: Tensor
    #: Waves grow with the sea that they cover: their heights are in proportion to this.
    height: float

    @abstractmethod
    def synthesise(self, coefficients: Tensor, gains: Tensor | None = None) -> Tensor:
        """`gains` (part, *shape) multiply the coefficients first. They depend on |k| alone."""

    @abstractmethod
    def analyse(self, fields: Tensor) -> Tensor: ...

    @abstractmethod
    def synthesise_vector(self, coefficients: Tensor, gains: Tensor | None = None) -> Tensor:
        """(batch, part, *shape) → (batch, axis, *space)."""

    @abstractmethod
    def analyse_vector(self, vectors: Tensor) -> Tensor: ...

    def filtered(self, *terms: tuple[Tensor, Tensor]) -> Tensor:
        """The sum of several fields, each with its waves multiplied by its own gains."""
        first, *others = (self.analyse(fields) * gains for fields, gains in terms)
        return self.synthesise(sum(others, first))

    def smooth(self, fields: Tensor, width: float) -> Tensor:
        """A Gaussian filter of standard deviation `width`, averaging over water alone."""
        gain = (-((self.wavenumber * width) ** 2) / 2).exp()
        mean = self.grid.broadcast(self.grid.mean(fields))
        blurred = self.synthesise(gain * self.analyse(fields - mean))
        water = self.synthesise(gain * self.analyse(self.grid.wet))
        return mean + blurred / water.clamp(min=1e-3)
