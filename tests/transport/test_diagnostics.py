"""What an estimate says about itself, degenerate pairs, and refusals."""

from dataclasses import replace

import pytest
import torch

from learn_lu.errors import InputError
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.maps import Map
from learn_lu.transport.base import assess
from learn_lu.transport.registry import make_estimator
from tests.geometry import exact
from tests.transport.cases import planar

GRID = Grid.box((16, 16))
OPTIONS = {"tensor": {"smoothness": 0.1}, "monge": {}, "pot": {}}


def pair(cells=0.5, grid=GRID, **options):
    return planar(grid, cells, swirl=0, top=1, map_top=1, **options)


def stacked(*cases):
    forecast, truth = (torch.cat([getattr(c, x) for c in cases]) for x in ("forecast", "truth"))
    return replace(cases[0], forecast=forecast, truth=truth)


@pytest.mark.parametrize("method", OPTIONS)
def test_a_map_does_not_depend_on_its_batch(method):
    cases = [pair(0.02), pair(1.2, seed=1), pair(0)]
    together = stacked(*cases).estimate(method, **OPTIONS[method]).displacement
    alone = [case.estimate(method, **OPTIONS[method]).displacement for case in cases]
    torch.testing.assert_close(together, torch.cat(alone), atol=1e-6, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", OPTIONS)
def test_identical_constant_and_zero_fields_need_no_map(method, dtype):
    flat = pair().with_fields(lambda x: 0 * x + torch.tensor([2, 3, 0, 0]).view(4, 1, 1))
    case = stacked(pair(0), flat).with_fields(lambda x: x.to(dtype))
    estimate = case.estimate(method)
    assert estimate.converged.all()
    assert estimate.displacement.abs().max() < 1e-10
    assert (estimate.explained - 1).abs().max() < 1e-10
    assert estimate.residual.max() < 1e-6


def test_fields_that_say_nothing_do_not_spoil_the_others():
    case = pair(kinds=["density", "n_vector", "scalar", "scalar", "scalar", "scalar"])
    case.forecast[:, 4], case.truth[:, 4], case.forecast[:, 5], case.truth[:, 5] = 0, 0, 7, 7
    estimate = case.estimate("tensor")
    assert case.error(estimate) < 0.05
    assert estimate.explained.min() > 0.99


def test_explained_is_the_share_of_squared_error_removed():
    x = GRID.coordinates[0]
    forecast = torch.stack([x.sin(), x.sin(), 0 * x])[None]
    truth = torch.stack([-0.5 * x.sin(), x.sin(), 0 * x])[None]
    half_turn = Map(torch.full((1, 2, 16, 16), torch.pi, dtype=torch.float64), GRID)
    schema, converged = exact.schema_of(["scalar"] * 3, 2), torch.tensor([True])
    estimate = assess(half_turn, forecast, truth, schema, converged, fitted=slice(1))
    assert estimate.explained[0].tolist() == pytest.approx([1 - 1 / 9, 1 - 4, 1])
    assert float(estimate.residual) == pytest.approx(1 / 3)


def test_nan_is_never_hidden_and_spares_the_other_pairs():
    case = stacked(*[pair(0.1)] * 3)
    case.forecast[1, 2, 3, 3] = case.truth[2, 2, 3, 3] = torch.nan
    estimate = case.estimate("tensor")
    assert estimate.converged.tolist() == [True, False, False]
    assert estimate.explained[1:, 2].isnan().all()
    assert estimate.residual[1:].isnan().all()
    torch.testing.assert_close(estimate.displacement[:1], pair(0.1).estimate("tensor").displacement)


@pytest.mark.parametrize(
    ("method", "options"),
    [("tensor", {"smoothness": 0.1}), ("monge", {}), ("pot", {"blur": 0.02})],
)
def test_a_solver_cut_short_says_so(method, options):
    assert not pair(1.5).estimate(method, iterations=1, **options).converged.any()


def test_unrelated_fields_are_not_claimed_as_explained():
    case = replace(pair(), truth=pair().truth + exact.randn(1, 4, 16, 16))
    estimate = case.estimate("tensor")
    assert not estimate.folded.any()
    assert estimate.residual > 0.8


@pytest.mark.parametrize("method", ["monge", "pot"])
def test_rescaled_mass_is_reported_and_leaves_the_map_alone(method):
    case = pair()
    light = replace(case, forecast=case.forecast / 1.25).estimate(method)
    assert float(light.rescaled) == pytest.approx(0.25)
    torch.testing.assert_close(light.displacement, case.estimate(method).displacement)


def test_pot_rescales_each_basin_on_its_own():
    grid = exact.two_basins()
    truth = torch.ones(1, 1, *grid.shape, dtype=torch.float64)
    forecast = truth.clone()
    forecast[..., 10:] = 2
    estimate = make_estimator("pot")(forecast, truth, exact.schema_of(["density"], 2), grid)
    assert float(estimate.rescaled) == pytest.approx(-0.5)
    assert estimate.displacement.abs().max() < 1e-9


@pytest.mark.parametrize("method", ["monge", "pot"])
@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: pair(kinds=["scalar"]), {}, "needs a positive density, but the types"),
        (pair, {"field": "f2_0"}, "asked for is 'f2_0'"),
        (lambda: pair().with_fields(lambda x: x - 1.6), {}, "falls to -"),
        (lambda: pair().with_fields(lambda x: x * torch.nan), {}, "falls to nan"),
        (lambda: pair(grid=Grid.box((8, 8), boundaries="open")), {}, "open edges"),
    ],
)
def test_what_is_not_a_positive_density_in_a_closed_domain_is_refused(
    method, make, options, message
):
    with pytest.raises(InputError, match=message):
        make().estimate(method, **options)


def test_each_refusal_of_a_grid_names_a_method_that_takes_it():
    schema = exact.schema_of(["density"], 2)
    with pytest.raises(InputError, match=r"16,384.*`monge`"):
        make_estimator("pot").check(schema, Grid.box((128, 128)))
    with pytest.raises(InputError, match=r"cannot take land.*`tensor`"):
        make_estimator("monge").check(schema, exact.two_basins())


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("emd", {}, "Choose from tensor, monge, pot"),
        ("monge", {"blur": 1}, "no option 'blur'"),
        ("tensor", {"smoothness": 0}, "`smoothness` must be positive"),
        ("pot", {"blur": -1}, "`blur` must be positive"),
        ("monge", {"tolerance": 2}, "`tolerance` must lie"),
        ("tensor", {"iterations": 0}, "`iterations` must be"),
    ],
)
def test_bad_settings_are_named(method, options, message):
    with pytest.raises(InputError, match=message):
        make_estimator(method, **options)
