"""Pairs whose true map is known exactly."""

from dataclasses import dataclass, replace

import torch

from learn_lu.geometry.axis import Axis
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.tensors import Schema
from learn_lu.transport.registry import make_estimator
from tests.geometry import exact

FOUR = ("density", "n_vector", "scalar", "scalar")


@dataclass(frozen=True)
class Case:
    forecast: torch.Tensor
    truth: torch.Tensor
    schema: Schema
    grid: Grid
    displacement: torch.Tensor

    def estimate(self, method, **options):
        return make_estimator(method, **options)(self.forecast, self.truth, self.schema, self.grid)

    def error(self, estimate):
        """The area-weighted root mean square error of the map, as a share of the map."""
        miss, size = (
            self.grid.mean(d.double().square()).sum()
            for d in (estimate.displacement - self.displacement, self.displacement)
        )
        return float((miss / size).sqrt())

    def with_fields(self, change):
        return replace(self, forecast=change(self.forecast), truth=change(self.truth))

    def in_metres(self, metres):
        axes = [Axis(a.size, a.spacing * metres, a.ends, a.start * metres) for a in self.grid.axes]
        grid = Grid(axes, self.grid.mask)
        return replace(self, grid=grid, displacement=self.displacement * metres)


def smooth_shift(grid, cells, swirl, top=2, seed=0):
    """A gradient plus `swirl` times a rotation, `cells` long at most and tangent to any wall."""
    potentials = exact.waves(2, grid.ndim, seed, top)

    def mirrored(x, sign):
        images = [(x, 1)]
        for p, axis in enumerate(grid.axes):
            if "wall" in axis.ends:
                flip = grid.broadcast(1 - 2 * (torch.arange(grid.ndim) == p))
                images += [(y * flip, s * sign) for y, s in images]
        return sum(s * potentials(y) for y, s in images)

    def unscaled(x):
        d = exact.slopes(mirrored(x, 1)[:1], x)[0]
        if swirl and grid.ndim > 1:
            stream = exact.slopes(mirrored(x, -1)[1:], x)[0]
            d = d + swirl * torch.cat([-stream[1:2], stream[:1], 0 * stream[2:]])
        return d

    longest = unscaled(grid.coordinates.clone().requires_grad_()).detach().norm(dim=0).max()
    return lambda x: unscaled(x) * (cells * grid.cell_size / longest)


def planar(grid, cells, *, kinds=FOUR, swirl=1, field=None, top=3, map_top=2, seed=0):
    shift, x = smooth_shift(grid, cells, swirl, map_top, seed), grid.coordinates
    forecast, truth = [], []
    for i, kind in enumerate(kinds):
        wave = exact.waves(exact.components(kind, grid.ndim), grid.ndim, 10 + i + seed, top)
        mean = 1.6 if kind in ("density", "n_vector") else 0
        formula = field or (lambda x, wave=wave, mean=mean: mean + wave(x))
        forecast.append(formula(x))
        truth.append(exact.exact_pullback(formula, kind, shift, x))
    d = shift(x.clone().requires_grad_()).detach() * grid.wet
    schema = exact.schema_of(kinds, grid.ndim)
    return Case(torch.cat(forecast)[None], torch.cat(truth)[None], schema, grid, d[None])


def spherical(grid, cells, *, kinds=FOUR, swirl=1):
    point, frame = exact.frames(grid)
    point.requires_grad_()
    slope, stream = exact.slopes(exact.waves(2, 3, 5, 1)(point), point)
    d = slope - point * (slope * point).sum(0) + swirl * torch.linalg.cross(point, stream, dim=0)
    d = d * (cells * grid.lat.spacing / d.detach().norm(dim=0).max())
    angle = d.norm(dim=0)
    landing = point * angle.cos() + d * angle.sin() / angle
    east, north = torch.einsum("ij...,qj...->qi...", exact.slopes(landing, point), frame)
    volume = (torch.linalg.cross(east, north, dim=0) * landing).sum(0)
    fields = exact.waves(len(kinds), 3, 6, 3)
    powers = torch.stack([volume ** exact.SLOTS[kind][2] for kind in kinds])
    forecast, truth = 1.6 + fields(point), (1.6 + fields(landing)) * powers
    d = exact.local(d, frame).detach() * grid.radius * grid.wet
    schema = exact.schema_of(kinds, 2)
    return Case(forecast.detach()[None], truth.detach()[None], schema, grid, d[None])


def blob(x):
    """A Gaussian-like hill fifty times as high as the plain around it."""
    return 0.02 + (2 * ((x - 3).cos() - 1).sum(0, keepdim=True)).exp()


def contrast(x):
    """A density that varies about a hundredfold."""
    return (2.6 * exact.waves(1, len(x), 3, 2)(x)).exp()
