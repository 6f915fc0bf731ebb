"""What every estimator returns, and the checks that those for densities share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.geometry.coast import Coast
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.maps import Map
from learn_lu.geometry.pullback import pull
from learn_lu.geometry.tensors import DENSITY, Schema


@dataclass(frozen=True)
class Estimate:
    """One map a pair, and how far to trust it. Every tensor has the pairs in front."""

    #: (pair, axis, *space). It points from the true position to the forecast's.
    displacement: Tensor
    #: (pair, channel): 1 − |T*forecast − truth|² / |forecast − truth|². A field with no error
    #: beyond rounding is measured against |truth|², so it scores 1 unless the map harms it.
    explained: Tensor
    #: The root mean square misfit that is left in the fitted fields, as a share of the first.
    residual: Tensor
    #: Whether the solver met its tolerance with a map that does not fold.
    converged: Tensor
    folded: Tensor
    #: The share by which the forecast's mass was changed to match the truth's.
    rescaled: Tensor


class Estimator(ABC):
    """Forecasts and truths are (pair, channel, *space).

    Once the estimator is `tuned`, a pair's map depends on no other pair. `observed` is like
    `truth`: 1 where both were observed and 0 where a gap was filled in, or None for no gaps.
    """

    def tuned(
        self,
        forecast: Tensor,
        truth: Tensor,
        schema: Schema,
        grid: Grid,
        observed: Tensor | None = None,
    ) -> Self:
        """This estimator with its open settings chosen from a few training pairs."""
        return self

    def check(self, schema: Schema, grid: Grid) -> None:  # noqa: B027
        """Refuse a problem that this estimator cannot solve, before any data are read."""

    @abstractmethod
    def __call__(
        self,
        forecast: Tensor,
        truth: Tensor,
        schema: Schema,
        grid: Grid,
        observed: Tensor | None = None,
    ) -> Estimate: ...


def assess(
    map_: Map,
    forecast: Tensor,
    truth: Tensor,
    schema: Schema,
    converged: Tensor,
    observed: Tensor | None = None,
    *,
    fitted: slice = slice(None),
    rescaled: Tensor | None = None,
) -> Estimate:
    """Measure what a map does for every field, whether or not it was `fitted` to it."""
    counted = map_.grid.wet if observed is None else map_.grid.wet * observed

    def power(fields: Tensor) -> Tensor:
        # In SI units a square could leave the range of float32.
        return map_.grid.mean((fields * counted).double().square())

    before, after = power(forecast - truth), power(pull(forecast, map_, schema) - truth)
    size = schema.pool(power(truth))
    has_error = before > torch.finfo(truth.dtype).eps ** 2 * size
    scale = before.where(has_error, size).clamp(min=torch.finfo(size.dtype).tiny)
    left = (after / scale).to(truth.dtype)
    finite = map_.displacement.flatten(1).isfinite().all(1) & left[:, fitted].isfinite().all(1)
    return Estimate(
        displacement=map_.displacement,
        explained=1 - left,
        residual=left[:, fitted].mean(1).sqrt(),
        converged=converged & finite & ~map_.folded,
        folded=map_.folded,
        rescaled=torch.zeros_like(left[:, 0]) if rescaled is None else rescaled,
    )


def check_limits(tolerance: float, iterations: int) -> None:
    if not 0 < tolerance < 1:
        raise InputError(f"`tolerance` must lie between 0 and 1, got {tolerance}.")
    if iterations < 1:
        raise InputError(f"`iterations` must be at least 1, got {iterations}.")


def find_density(method: str, name: str | None, schema: Schema, grid: Grid) -> slice:
    """The channel of the density called `name`, or of the first one."""
    densities = [field.names[0] for field in schema.fields if field.kind == DENSITY]
    if not densities or (name is not None and name not in densities):
        raise InputError(
            f"`{method}` needs a positive density, but the types are {schema.as_dict()}"
            + (f" and the field asked for is {name!r}" if name else "")
            + ". Declare a field a density in `tensors` (data.tensors), or use `tensor`."
        )
    if any("open" in axis.ends for axis in grid.axes):
        raise InputError(
            f"`{method}` keeps all mass inside the domain, so it cannot take open edges. "
            "Declare them walls with `walls` (data.walls), or use `tensor`."
        )
    index = schema.names.index(name or densities[0])
    return slice(index, index + 1)


def match_mass(
    method: str, name: str, forecast: Tensor, truth: Tensor, grid: Grid
) -> tuple[Tensor, Tensor]:
    """The forecast with the truth's mass in every basin, and the largest change that took."""
    for role, values in (("forecast", forecast), ("truth", truth)):
        least = float(values.masked_fill(grid.wet == 0, torch.inf).min())
        if not least > 0:
            raise InputError(
                f"`{method}` needs a positive density, but the {role} of {name!r} falls to "
                f"{least:.3g}. Use `tensor`, which takes fields of any sign."
            )
    coast = Coast.of(grid)
    mass = coast.integrate(forecast)
    change = coast.integrate(truth - forecast) / torch.where(mass > 0, mass, 1)
    largest = change.gather(-1, change.abs().argmax(-1, keepdim=True))
    return torch.addcmul(forecast, forecast, coast.fill(change)), largest.flatten()
