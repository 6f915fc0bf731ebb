"""How much of a model's squared error is position and how much amplitude, by scale and region."""

from dataclasses import dataclass

import torch
from torch import Tensor

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.tensors import Schema
from learn_lu.verify.diagnostics import spectrum
from learn_lu.verify.distortion import Distortion, fit_distortion

CAUSES = ("position", "amplitude")


@dataclass(frozen=True)
class Decomposition:
    """The error e = truth − forecast is P + A: what a displacement changes, and all the rest.

    The two causes get the means of P e and of A e, which add up to the mean squared error and
    share its cross term equally. Either can fall below zero where P and A cancel.
    """

    #: (cause, channel)
    total: Tensor
    #: (cause, channel, ring), in the rings of `spectrum`. They leave out the domain's mean.
    by_scale: Tensor
    #: (cause, channel, *space)
    by_region: Tensor
    #: (channel,): the root mean square length of the displacement.
    shift: Tensor
    converged: Tensor


@torch.no_grad()
def decompose(
    forecast: Tensor,
    truth: Tensor,
    schema: Schema,
    grid: Grid,
    *,
    observed: Tensor | None = None,
    rounds: int = 40,
) -> Decomposition:
    """Split the errors of some pairs (pair, channel, *space). Each field is displaced on its own.

    `observed` weighs each true value by 0 to 1, and where it is 0 the truth may be NaN. The
    forecast must be finite throughout, since it is read wherever a displacement leads.
    """
    grid = grid.like(forecast)
    observed = torch.ones_like(truth) * grid.wet * (1 if observed is None else observed)
    truth = truth.where(observed > 0, forecast)
    sizes = [len(field.names) for field in schema.fields]
    blocks = zip(*(x.split(sizes, 1) for x in (forecast, truth, observed)), strict=True)
    fits = [
        _fit_field(f, t, seen, Schema((field,)), grid, rounds)
        for field, (f, t, seen) in zip(schema.fields, blocks, strict=True)
    ]
    by_channel = [fit for fit, size in zip(fits, sizes, strict=True) for _ in range(size)]

    # In SI units a square could leave the range of float32.
    coverage = grid.broadcast(grid.mean(observed.double()).mean(0))
    weight = (observed / coverage).nan_to_num(0)
    error = (truth - forecast) * weight.sqrt()
    position = torch.cat([fit.position for fit in fits], 1) * weight.sqrt()
    by_region = (torch.stack([position, error - position]) * error).mean(1)
    p, a, e = (spectrum(x, grid)[1].mean(0) for x in (position, error - position, error))
    lengths = torch.stack([fit.displacement.double().square().sum(1) for fit in by_channel], 1)
    return Decomposition(
        total=grid.mean(by_region),
        by_scale=torch.stack([e + p - a, e + a - p]) / 2,
        by_region=by_region,
        shift=grid.mean(lengths * weight).mean(0).sqrt(),
        converged=torch.tensor([fit.converged for fit in by_channel]),
    )


def _fit_field(
    forecast: Tensor, truth: Tensor, observed: Tensor, schema: Schema, grid: Grid, rounds: int
) -> Distortion:
    """A pair with no error beyond rounding is not displaced."""
    error, size = (grid.mean(observed * x.double() ** 2).sum(1) for x in (truth - forecast, truth))
    wrong = error > torch.finfo(truth.dtype).eps ** 2 * size
    d, position = truth.new_zeros(len(truth), grid.ndim, *grid.shape), torch.zeros_like(truth)
    if not wrong.any():
        return Distortion(d, position, True)
    fit = fit_distortion(forecast[wrong], truth[wrong], observed[wrong], schema, grid, rounds)
    d[wrong], position[wrong] = fit.displacement, fit.position
    return Distortion(d, position, fit.converged)
