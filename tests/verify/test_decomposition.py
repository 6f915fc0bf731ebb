"""Errors are planted in closed form, as waves read at shifted points, and not by our pullback."""

import math

import numpy as np
import pytest
import torch

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.sphere import Sphere
from learn_lu.geometry.tensors import Schema
from learn_lu.verify.decomposition import decompose
from learn_lu.verify.diagnostics import spectrum

PAIRS, SIZE = 4, 32
CELL = 2 * math.pi / SIZE
PLANE = Grid.box((SIZE, SIZE))
SCALAR = Schema.parse({"q": "scalar"}, 2)
X, Y = PLANE.coordinates


def waves(points, lowest, highest, seed):
    """(pair, 1, *space) with variance near 1, from integer wave vectors in a band."""
    random, axes = np.random.default_rng(seed), len(points)
    k = np.stack(np.meshgrid(*[np.arange(-highest, highest + 1)] * axes)).reshape(axes, -1)
    k = torch.tensor(k[:, (lowest**2 <= (k * k).sum(0)) & ((k * k).sum(0) <= highest**2)]).double()
    angles = torch.tensordot(k.T, torch.stack(list(points)), 1)
    cos, sin = torch.tensor(random.normal(size=(2, PAIRS, 1, len(angles)))) / len(angles) ** 0.5
    return torch.tensordot(cos, angles.cos(), 1) + torch.tensordot(sin, angles.sin(), 1)


def field(*points):
    return waves(points, 1, 5, seed=0)


def shifted(kind, cells):
    if kind == "uniform":
        return X + 0.8 * cells * CELL, Y - 0.6 * cells * CELL
    return X + cells * CELL * (X + Y).sin(), Y + cells * CELL * X.cos()


def amplitude(kind, moved, size):
    added = {"gain": moved, "bias": 1 + 0 * moved, "field": waves((X, Y), 1, 2, seed=1)}[kind]
    return added * size / added.square().mean().sqrt()


def share(found):
    return (found.total[0] / found.total.sum(0)).numpy()


def planted_share(position, added, grid=PLANE):
    """From the squared error that each change makes alone."""
    p, a = (float(grid.mean(x.square()).sum()) for x in (position, added))
    return p / (p + a)


def assert_found(found, expected):
    """Each cause is within a tenth of its own planted size."""
    assert share(found) == pytest.approx(expected, abs=0.1 * min(expected, 1 - expected))
    assert found.converged.all()


@pytest.mark.parametrize(("kind", "cells"), [("uniform", 0.2), ("uniform", 2), ("smooth", 1)])
def test_a_shift_alone_is_position_and_has_its_length(kind, cells):
    found = decompose(field(X, Y).float(), field(*shifted(kind, cells)).float(), SCALAR, PLANE)
    assert share(found) == pytest.approx(1, abs=0.02)
    assert float(found.shift) == pytest.approx(cells * CELL, rel=0.03)


@pytest.mark.parametrize("kind", ["gain", "bias", "field"])
def test_a_change_of_amplitude_alone_is_amplitude(kind):
    forecast = field(X, Y)
    found = decompose(forecast, forecast + amplitude(kind, forecast, 0.3), SCALAR, PLANE)
    assert share(found) == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize(
    ("shift", "cells", "kind", "size"),
    [("uniform", 0.3, "gain", 0.15), ("smooth", 2, "field", 0.6), ("smooth", 0.5, "bias", 0.4)],
)
def test_both_together_are_each_found(shift, cells, kind, size):
    forecast, moved = field(X, Y), field(*shifted(shift, cells))
    added = amplitude(kind, moved, size)
    found = decompose(forecast, moved + added, SCALAR, PLANE)
    assert_found(found, planted_share(moved - forecast, added))
    torch.testing.assert_close(found.total.sum(), (moved + added - forecast).square().mean())


def test_a_density_that_is_compressed_is_misplaced():
    x = X + CELL * X.sin()
    forecast, moved = 1 + field(X, Y) / 5, (1 + field(x, Y) / 5) * (1 + CELL * X.cos())
    added = amplitude("gain", moved - 1, 0.02) + amplitude("bias", moved, 0.1)
    found = decompose(forecast, moved + added, Schema.parse({"h": "density"}, 2), PLANE)
    assert share(found) == pytest.approx(planted_share(moved - forecast, added), rel=0.1)


def test_each_field_has_its_own_split_in_any_units():
    before, after = field(X, Y), field(*shifted("uniform", 1))
    forecast = torch.cat([1e-20 * before, 1e5 + 1e3 * before, before, 0 * before + 9.8], 1)
    truth = torch.cat([1e-20 * after, 1e5 + 1.2e3 * before, before, 9.8 + after], 1)
    schema = Schema.parse(dict.fromkeys(["moved", "stronger", "exact", "flat"], "scalar"), 2)
    found = decompose(forecast.float(), truth.float(), schema, PLANE)
    assert share(found)[[0, 1, 3]] == pytest.approx([1, 0, 0], abs=0.02)
    assert not found.total[:, 2].any()


def test_the_causes_are_placed_by_scale_and_by_region():
    forecast = waves((X, Y), 4, 5, seed=0)
    moved = waves((X + CELL * (1 + Y.sin()) / 2, Y), 4, 5, seed=0)
    truth = moved + 0.5 * (1 - Y.sin()) / 2 * X.cos()
    found = decompose(forecast, truth, SCALAR, PLANE)
    position, added = found.by_scale[:, 0]
    assert position[2:].sum() > 0.97 * position.sum()
    assert added[:2].sum() > 0.9 * added.sum()
    torch.testing.assert_close(position + added, spectrum(truth - forecast, PLANE)[1].mean(0)[0])
    south = found.by_region[:, 0, : SIZE // 2].sum((1, 2)) / found.by_region.sum((1, 2, 3))
    assert south[0] > 0.85
    assert south[1] < 0.15


def test_land_and_missing_values_count_for_nothing():
    grid = Grid.box((SIZE, SIZE), boundaries="open", mask=((X - 2) ** 2 + (Y - 3) ** 2 > 1).numpy())
    forecast, moved = field(X, Y), field(*shifted("uniform", 0.5))
    added = amplitude("field", moved, 0.25)
    observed = waves((X, Y), 1, 3, seed=2) < 0.7
    truth = (moved + added).where(observed, torch.nan).where(grid.wet > 0, 1e9)
    found = decompose(forecast, truth, SCALAR, grid, observed=observed)
    assert_found(found, planted_share((moved - forecast) * observed, added * observed, grid))


def test_a_rotation_over_the_poles_is_found_beside_a_gain():
    grid = Sphere.whole(19, 36)
    lon, lat = grid.coordinates
    x, y, z, turn = lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin(), 0.06
    turned = x * math.cos(turn) + z * math.sin(turn), y, z * math.cos(turn) - x * math.sin(turn)
    forecast, moved = waves((x, y, z), 3, 5, seed=0), waves(turned, 3, 5, seed=0)
    found = decompose(forecast, 1.1 * moved, SCALAR, grid)
    assert_found(found, planted_share(moved - forecast, 0.1 * forecast, grid))


def test_a_fit_that_is_cut_short_says_so():
    assert not decompose(field(X, Y), field(X + CELL, Y), SCALAR, PLANE, rounds=2).converged.any()
