"""M and N_i against sympy's expansion of the exact pullback."""

import functools
import itertools
import math

import numpy as np
import pytest
import sympy as sp
import torch

from learn_lu.geometry.axis import Axis
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.lie import ito_drift, lie_derivative, self_advection
from tests.geometry import exact
from tests.geometry.exact import SLOTS, components, schema_of

S = sp.Symbol("s")


def quadratics(count, x, seed):
    """Their divergence varies in space, which the paper's misprints need in order to show."""
    rng = np.random.default_rng(seed)
    terms = [math.prod(pair) for pair in itertools.combinations_with_replacement((1, *x), 2)]
    return sp.Matrix([rng.choice([-2, -1, 1, 2], len(terms)) @ terms for _ in range(count)])


def expansion(field, kind, v, x):
    """The first two derivatives in s, at the origin, of the pullback by x + s v."""
    upper, lower, weight = SLOTS[kind]
    origin = dict.fromkeys(x, 0)
    shear = v.jacobian(x).subs(origin)
    deformation = sp.eye(len(x)) + S * shear
    # The Neumann series, exact to the order that is kept.
    inverse = sp.eye(len(x)) - S * shear + S**2 * shear**2
    moved = field.xreplace(dict(zip(x, S * v.subs(origin), strict=True)))
    if factors := [inverse] * upper + [deformation.T] * lower:
        moved = functools.reduce(sp.kronecker_product, factors) * moved
    volume = sp.series(sp.expand(deformation.det()) ** weight, S, 0, 3).removeO()
    polynomials = [sp.Poly(entry, S) * sp.Poly(volume, S) for entry in moved]
    rows = [[float(n * p.coeff_monomial(S**n)) for p in polynomials] for n in (1, 2)]
    return torch.tensor(rows, dtype=torch.float64)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("kind", SLOTS)
def test_drift_and_noise_match_the_expansion_of_the_exact_pullback(kind, ndim):
    x, schema = sp.symbols(f"x:{ndim}"), schema_of([kind], ndim)
    steps = (0.002, 0.003, 0.004)[:ndim]
    grid = Grid([Axis(9, step, ("open", "open"), -4 * step) for step in steps])
    centre = (0, slice(None), *[4] * ndim)

    def sample(formulas):
        values = sp.lambdify(x, list(formulas), "math")(*grid.coordinates)
        return torch.stack(values)[None]

    field = quadratics(components(kind, ndim), x, 0)
    a, *modes = (quadratics(ndim, x, seed) for seed in (1, 2, 3))
    drift = expansion(field, kind, a, x)[0]
    for e in modes:
        first, second = expansion(field, kind, e, x)
        drift += second / 2
        noise = lie_derivative(sample(field), sample(e), schema, grid)
        torch.testing.assert_close(noise[centre], first, atol=1e-6, rtol=0)
    ours = ito_drift(sample(field), sample(a), torch.cat([*map(sample, modes)]), schema, grid)
    torch.testing.assert_close(ours[centre], drift, atol=1e-6, rtol=0)


def test_with_no_modes_the_drift_is_advection():
    grid = Grid.box((64,))
    x = grid.coordinates[None]
    drift = ito_drift(x.sin(), x.cos(), x[:0], schema_of(["scalar"], 1), grid)
    torch.testing.assert_close(drift, x.cos() ** 2, atol=1e-5, rtol=0)


def test_a_rigid_rotation_accelerates_towards_its_axis():
    grid = exact.globe("poles", 24)
    point, frame = exact.frames(grid)
    axis = grid.table([0.8, 0.6, 0]).view(3, 1, 1)
    velocity = torch.linalg.cross(axis, point, dim=0)
    expected = exact.local(torch.linalg.cross(axis, velocity, dim=0), frame)
    found = self_advection(exact.local(velocity, frame)[None], grid)[0]
    torch.testing.assert_close(found, expected, atol=3e-4, rtol=0)
