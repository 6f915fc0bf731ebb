"""Each estimator against pairs made with a known map."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from learn_lu.geometry.grid import Grid
from learn_lu.transport.tensor import TensorFit
from tests.geometry import exact
from tests.transport.cases import blob, contrast, planar, spherical

FINE, SMALL = Grid.box((64, 64)), Grid.box((24, 24))
GRADIENT = {"kinds": ["density"], "swirl": 0}
GENTLE = {"top": 2, "map_top": 1}


def check(case, method, limit, **options):
    estimate = case.estimate(method, **options)
    assert estimate.displacement.dtype == case.truth.dtype
    assert estimate.converged.all()
    assert case.error(estimate) < limit
    return estimate


@pytest.mark.parametrize("cells", [0.02, 1.5])
@pytest.mark.parametrize("method", ["monge", "pot"])
def test_gradient_maps_are_recovered_within_one_percent(method, cells):
    estimate = check(planar(FINE, cells, **GRADIENT), method, 0.01)
    assert estimate.explained.min() > 0.999


@pytest.mark.parametrize("cells", [0.02, 1.5])
def test_maps_with_a_rotational_part_are_recovered_within_five_percent(cells):
    estimate = check(planar(FINE, cells), "tensor", 0.05)
    assert estimate.explained.min() > 0.99


VARIANTS = {
    "four cells": lambda **kinds: planar(Grid.box((48, 48)), 4, **GENTLE, **kinds),
    "rough fields": lambda **kinds: planar(FINE, 1.5, top=8, **kinds),
    "rough map": lambda **kinds: planar(FINE, 0.3, map_top=5, **kinds),
    "1-D": lambda **kinds: planar(Grid.box((64,)), 1.5, **kinds),
    "3-D": lambda **kinds: planar(Grid.box((16,) * 3), 0.1, top=1, map_top=1, **kinds),
    "walls": lambda **kinds: planar(Grid.box((32, 32), boundaries="wall"), 1, **GENTLE, **kinds),
    "unequal cells": lambda **kinds: planar(Grid.box((24, 60)), 1, **GENTLE, **kinds),
    "poles": lambda **kinds: spherical(exact.globe("poles", 18), 1, **kinds),
    "offset": lambda **kinds: spherical(exact.globe("offset", 18), 0.02, **kinds),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_monge_in_other_settings(name):
    check(VARIANTS[name](**GRADIENT), "monge", 0.01)


@pytest.mark.parametrize("name", VARIANTS)
def test_tensor_in_other_settings(name):
    check(VARIANTS[name](), "tensor", 0.05, smoothness=0.01 if name == "3-D" else 0.1)


@pytest.mark.parametrize("name", ["1-D", "walls", "poles", "offset"])
def test_pot_in_other_settings(name):
    check(VARIANTS[name](**GRADIENT), "pot", 0.02)


@pytest.mark.parametrize("cells", [0.02, 3])
@pytest.mark.parametrize("field", [blob, contrast])
@pytest.mark.parametrize(("method", "size"), [("monge", 64), ("pot", 32)])
def test_densities_of_high_contrast(method, size, field, cells):
    check(planar(Grid.box((size, size)), cells, field=field, map_top=1, **GRADIENT), method, 0.01)


@pytest.mark.parametrize("kind", exact.SLOTS)
def test_every_type_reveals_the_map(kind):
    check(planar(SMALL, 0.7, kinds=[kind] * 4, **GENTLE), "tensor", 0.05, smoothness=0.1)


@pytest.mark.parametrize("cells", [0.02, 1.5])
def test_si_units_in_float32(cells):
    """A depth, a vorticity, a pressure and a trace gas, on a grid in metres."""
    scale, mean = torch.tensor([[1e3, 1e-5, 1e3, 1e-24], [0, 0, 1e5, 0]]).view(2, 4, 1, 1)
    case = planar(SMALL, cells, **GENTLE).in_metres(1e6)
    estimate = check(case.with_fields(lambda x: (mean + scale * x).float()), "tensor", 0.05)
    assert ((estimate.explained > 0.99) & (estimate.explained < 1)).all()


@pytest.mark.parametrize("method", ["monge", "pot"])
def test_a_pressure_in_float32(method):
    wave = exact.waves(1, 2, 1, 2)
    case = planar(SMALL, 0.02, field=lambda x: 1e5 + 1e3 * wave(x), map_top=1, **GRADIENT)
    check(case.in_metres(1e6).with_fields(torch.Tensor.float), method, 0.01)


def test_noise_calls_for_a_smoother_map():
    clean = planar(Grid.box((32, 32)), 0.1, **GENTLE)
    size = (clean.truth - clean.forecast).std((2, 3), keepdim=True)
    noisy = replace(clean, truth=clean.truth + 0.3 * size * exact.randn(*clean.truth.shape))
    chosen = [
        TensorFit().tuned(case.forecast, case.truth, case.schema, case.grid).smoothness
        for case in (clean, noisy)
    ]
    assert chosen[1] >= 10 * chosen[0]
    smooth = check(noisy, "tensor", 0.12, smoothness=chosen[1])
    assert noisy.error(noisy.estimate("tensor", smoothness=chosen[0])) > noisy.error(smooth)


@pytest.mark.parametrize("name", ["plane", "hemisphere", "band", "box"])
def test_open_edges(name):
    if name == "plane":
        case = planar(Grid.box((32, 32), boundaries="open"), 0.5, **GENTLE)
    else:
        case = spherical(exact.globe(name, 24), 0.5)
    # The differences see a mirror in the last two rows, and that is where the error lies.
    check(case, "tensor", 0.1, smoothness=1.0)


@pytest.mark.parametrize(
    ("method", "kinds", "limit"), [("tensor", {}, 0.05), ("pot", GRADIENT, 0.02)]
)
def test_land_is_a_wall_whatever_it_holds(method, kinds, limit):
    walled = planar(Grid.box((32, 32), boundaries="wall"), 0.5, **GENTLE, **kinds)
    mask = np.pad(walled.grid.mask, 2)

    def surround(fields, value=-1e30):
        return torch.nn.functional.pad(fields.float(), (2, 2, 2, 2), value=value)

    case = replace(
        walled.with_fields(surround),
        grid=Grid.box((36, 36), 36 * walled.grid.cell_size, mask=mask),
        displacement=surround(walled.displacement, 0),
    )
    estimate = check(case, method, limit)
    assert not estimate.displacement[..., case.grid.wet == 0].any()
    assert estimate.explained.min() > 0.95
