import numpy as np
import pytest
import sympy
import torch
import xarray as xr

import learn_lu as lu
from learn_lu.ensemble.perturbations import Transport
from learn_lu.formats import noise_file
from learn_lu.models.persistence import Persistence
from learn_lu.reading.layout import Layout
from tests.api import worlds
from tests.api.worlds import PERIODIC, rms

GRID = worlds.plane(32, 32)
X, Y = worlds.angles(GRID)
AXES = x, y = sympy.symbols("x y")
# Its divergence varies, or several wrong formulas would pass.
MODE = sympy.Matrix([sympy.sin(x + y) + sympy.cos(y), sympy.cos(x) * sympy.sin(y) / 2])
FIELD = 2 + sympy.sin(x) * sympy.cos(y)


def on_grid(expression):
    return np.asarray(sympy.lambdify(AXES, expression)(X.values, Y.values))


def grad(f):
    return sympy.Matrix([f.diff(axis) for axis in AXES])


def div(v):
    return sum(v[p].diff(axis) for p, axis in enumerate(AXES))


def equation(preset, kind):
    """The Itô drift and noise of dθ, as each framework writes them, with σ = −e."""
    sigma, variance = -MODE, MODE * MODE.T

    def carried(v, f):
        return v.dot(grad(f)) if kind == "scalar" else div(f * v)

    if preset == "salt":
        # dθ + L_σ θ ∘ dB = 0.
        return carried(sigma, carried(sigma, FIELD)) / 2, -carried(sigma, FIELD)
    # dθ + (w* dt + σ dB)·∇θ = ½ ∇·(σσᵀ ∇θ) dt, with w* = −½ ∇·(σσᵀ) + σ ∇·σ.
    effective = -sympy.Matrix([div(variance.row(p)) for p in (0, 1)]) / 2 + sigma * div(sigma)
    drift = div(variance * grad(FIELD)) / 2 - effective.dot(grad(FIELD))
    if kind == "density":
        # dρ + ∇·(ρ σ dB) = ½ ∂_p ∂_q (σ^p σ^q ρ) dt, whose mean is the Fokker–Planck equation.
        drift = div([div(variance.row(p) * FIELD) for p in (0, 1)]) / 2
    return drift, -carried(sigma, FIELD)


@pytest.mark.parametrize("scheme", ["finite", "ito"])
@pytest.mark.parametrize("kind", ["scalar", "density"])
@pytest.mark.parametrize("preset", ["salt", "lu"])
def test_a_preset_follows_its_own_equation(preset, kind, scheme):
    stored = lu.make_noise(GRID, e=[[on_grid(part) for part in MODE]], preset=preset, **PERIODIC)
    noise = noise_file.decode(stored, Layout.of(stored), ["f"])
    transport = Transport(noise, Persistence({"f": kind}), scheme=scheme)
    # Two members with Δη = ±√Δt have the Brownian mean and variance exactly.
    dt, state = 1e-6, torch.tensor(on_grid(FIELD)).expand(2, 1, -1, -1)
    increment = noise.increment(state.new_tensor([[1], [-1]]), state, dt, None)
    up, down = (transport.apply(state, increment, state, dt) - state)[:, 0]
    found = (up + down) / (2 * dt), (up - down) / (2 * np.sqrt(dt))
    for actual, expected in zip(found, map(on_grid, equation(preset, kind)), strict=True):
        np.testing.assert_allclose(actual, expected, atol=0.003 * np.abs(expected).max())


@pytest.mark.parametrize(("preset", "share"), [("salt", 0.5), ("lu", 1)])
def test_memory_adds_no_second_ito_correction(preset, share):
    """Under SALT a point follows e for a time η, so it moves by e η + ½ c η². LU adds ½ c η²."""
    line = worlds.plane(24)
    size, x = 0.02, line["x"]
    e, slope = size * (1 + 0.5 * np.sin(x)), size * 0.5 * np.cos(x)
    noise = lu.make_noise(line, e=[[e]], correlation_time=1, preset=preset, periodic="x")
    start = xr.Dataset({"c": np.cos(x), "s": np.sin(x)})
    options = {"members": 1500, "leads": [12], "maps_per_interval": 2, "seed": 0}
    moved = lu.run_ensemble("persistence", start, noise, **options).squeeze("lead")
    shift = np.arctan2(
        np.cos(x) * moved["s"] - np.sin(x) * moved["c"],
        (start * moved).to_dataarray().sum("variable"),
    )
    # Where e has no slope the shift tells each member's η, which takes chance out of the mean.
    eta = shift.isel(x=6) / e[6]
    drift = (shift - e * eta).mean("member")
    ratio = float((drift * e * slope).sum() / ((e * slope) ** 2).sum() / (eta**2).mean())
    assert ratio == pytest.approx(share, abs=0.08)


@pytest.mark.filterwarnings("error::learn_lu.NumericalWarning")
@pytest.mark.parametrize("edges", [PERIODIC, {}], ids=["periodic", "walls"])
def test_incompressible_noise_keeps_volumes(edges):
    uniform = GRID.assign(h=xr.ones_like(X)).expand_dims(member=4)
    options = {"amplitude": 0.03, "modes": 3, "wavelengths": (3, 7), "divergent_share": 0.3}
    changes = []
    for keep in (False, True):
        noise = lu.spectral_noise(GRID, incompressible=keep, **options, **edges)
        changes.append(rms(lu.inflate(uniform, noise, tensors={"h": "density"}, seed=0) - 1))
    assert changes[1] < 1e-3 * changes[0]


def test_a_stated_spectrum_has_its_size_slope_band_and_divergence():
    stated = {"amplitude": 0.3, "slope": -2, "divergent_share": 0.25}
    band = (2 * np.pi / 9, np.pi)
    e = lu.spectral_noise(GRID, wavelengths=band, modes=100, **stated, **PERIODIC)["e"].values
    waves = np.fft.fft2(e, norm="forward")
    k = np.array(np.meshgrid(*[np.fft.fftfreq(32, 1 / 32)] * 2))
    length, energy = np.hypot(*k), (np.abs(waves) ** 2).sum((0, 1))
    inside = (length >= 2) & (length <= 9)
    assert energy[inside].sum() == pytest.approx(0.3**2)
    assert energy[~inside].sum() < 1e-20
    # A ring holds a number of waves in proportion to k.
    slope = np.polyfit(np.log(length[inside]), np.log((energy * length)[inside]), 1)[0]
    assert slope == pytest.approx(-2, abs=0.1)
    along = (np.abs((waves * k).sum(1)) ** 2).sum(0)[inside] / length[inside] ** 2
    assert along.sum() / 0.3**2 == pytest.approx(0.25, abs=0.03)


def test_given_arrays_are_matched_by_name_and_land_stays_land():
    like = worlds.with_island(worlds.fields(worlds.box()))
    e = worlds.maps(worlds.box(), mode=2).to_dataarray("component")
    shuffled = e.transpose("lon", "component", "lat", "mode").sortby("lat", ascending=False)
    noise = lu.make_noise(like, a=[3, -1], e=shuffled, correlation_time=[0, np.timedelta64(1, "h")])
    np.testing.assert_array_equal(noise["e"], worlds.with_island(e).transpose(*noise["e"].dims))
    assert noise["a"].mean(("lat", "lon")).values.tolist() == [3, -1]
    assert noise["correlation_time"].values.tolist() == [0, 3600]
    assert [noise[name].attrs["units"] for name in "ae"] == ["m s-1", "m s-1/2"]
