"""Exact pullbacks of fields given as formulas, by automatic differentiation and `torch.linalg`."""

import math

import numpy as np
import torch

from learn_lu.geometry.axis import Axis
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.sphere import Sphere
from learn_lu.geometry.tensors import Schema

# Upper slots, lower slots and the power of J, restated so that the source's table is tested too.
SLOTS = {
    "scalar": (0, 0, 0),
    "density": (0, 0, 1),
    "n_vector": (0, 0, -1),
    "one_form": (0, 1, 0),
    "vector": (1, 0, 0),
    "flux": (1, 0, 1),
    "tensor_1_1": (1, 1, 0),
    "tensor_0_2_-1": (0, 2, -1),
}


def components(kind, ndim):
    return ndim ** sum(SLOTS[kind][:2])


def schema_of(kinds, ndim):
    names = [[f"f{i}_{c}" for c in range(components(kind, ndim))] for i, kind in enumerate(kinds)]
    return Schema.parse(dict(zip(map(tuple, names), kinds, strict=True)), ndim)


def waves(count, ndim, seed, top=1, terms=4):
    """A random 2π-periodic formula (axis, *space) → (count, *space), at most 1 in size."""
    rng = np.random.default_rng(seed)
    k = rng.integers(-top, top + 1, (count, terms, ndim))
    k[~k.any(-1)] = 1
    k, phase = torch.tensor(k).double(), torch.tensor(rng.uniform(0, 7, (count, terms)))

    def formula(x):
        angle = torch.einsum("ctp,p...->...ct", k, x) + phase
        return angle.sin().mean(-1).movedim(-1, 0)

    return formula


def slopes(values, x):
    """∂ values_p / ∂ x_q as (p, q, *space)."""
    return torch.stack([torch.autograd.grad(v.sum(), x, create_graph=True)[0] for v in values])


def transform(values, kind, deformation):
    """Apply F (p, q, *space) to each slot of θ∘T (component, *space)."""
    upper, lower, weight = SLOTS[kind]
    matrix = deformation.movedim((0, 1), (-2, -1))
    out = values.unflatten(0, [len(deformation)] * (upper + lower) or [1])
    for slot in range(upper + lower):
        factor = torch.linalg.inv(matrix) if slot < upper else matrix.mT
        out = (factor @ out.movedim(slot, -1)[..., None])[..., 0].movedim(-1, slot)
    return (out.reshape(values.shape) * torch.linalg.det(matrix) ** weight).detach()


def exact_pullback(field, kind, shift, x):
    x = x.clone().requires_grad_()
    landing = x + shift(x)
    return transform(field(landing), kind, slopes(landing, x))


def rms(values):
    return float(values.square().mean().sqrt())


def order(coarse_error, fine_error, ratio=2):
    return math.log(coarse_error / fine_error) / math.log(ratio)


def randn(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def two_basins(ny=16, nx=20):
    """Walled basins parted by an isthmus one cell wide, with an island in the western one."""
    mask = np.ones((ny, nx), bool)
    mask[:, nx // 2] = False
    mask[ny // 3 : ny // 3 + 2, 2:5] = False
    return Grid.box((ny, nx), boundaries="wall", mask=mask)


def globe(kind, n):
    """A unit sphere, or part of one, with cells of π / n."""
    step = math.pi / n
    circle = Axis(2 * n, step)
    if kind in ("poles", "offset"):
        return Sphere.whole(n + (kind == "poles"), 2 * n, poles=kind == "poles", radius=1.0)
    if kind == "odd":
        return Sphere.whole(n + 1, 2 * n + 1, radius=1.0)
    if kind == "hemisphere":
        return Sphere(circle, Axis(n // 2 + 1, step, ("open", "pole"), 0.0), radius=1.0)
    lat = Axis(n // 2, step, ("open", "open"), -0.4 + step / 2)
    lon = circle if kind == "band" else Axis(n, step, ("open", "open"), 1 + step / 2)
    return Sphere(lon, lat, radius=1.0)


def frames(grid):
    """Each cell's position (3, y, x) and its unit vectors east and north (2, 3, y, x)."""
    lon, lat = grid.coordinates
    point = torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()])
    east = torch.stack([-lon.sin(), lon.cos(), 0 * lon])
    return point, torch.stack([east, torch.linalg.cross(point, east, dim=0)])


def local(vector, frame):
    return (frame * vector).sum(1)


def turn(vectors, angle):
    """Rotate about an axis in the equator's plane, which carries points over both poles."""
    spin = torch.tensor([[0, 0, 0.6], [0, 0, -0.8], [-0.6, 0.8, 0]], dtype=torch.float64)
    return torch.einsum("ij,j...->i...", torch.linalg.matrix_exp(angle * spin), vectors)


def great_circle(grid, landing):
    """The displacement (axis, y, x) that leads from each cell to its `landing`."""
    point, frame = frames(grid)
    chord = local(landing, frame)
    length = chord.norm(dim=0).clamp(min=1e-300)
    return chord * torch.atan2(length, (point * landing).sum(0)) / length * grid.radius
