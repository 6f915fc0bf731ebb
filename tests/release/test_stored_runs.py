"""What a release wrote still opens, perturbs and scores as it did."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import learn_lu as lu
from tests.pipeline.runs import learn, load
from tests.release.cases import MEMBERS, PINNED, RUNS, USES, pinned

# One of the pinned maps is split, which is pinned too.
pytestmark = pytest.mark.filterwarnings("ignore:.*would have folded")
FORECASTS = [name for name in RUNS if name != "filter"]


def for_runs(names):
    cases = pinned(names)
    ids = [f"{release.name}-{name}" for release, name in cases]
    return pytest.mark.parametrize(("release", "name"), cases, ids=ids)


def assert_as_before(found, before, share):
    """Members differ from before by at most `share` of their spread. Variables may be added."""
    for name, old in before.data_vars.items():
        scale = float(old.std("member").max())
        assert scale > 0
        new = found[name].reset_coords(drop=True)
        xr.testing.assert_allclose(new, old.reset_coords(drop=True), rtol=0, atol=share * scale)


def assert_rows_kept(path, before):
    """Rows may be added. A drift of an invariant that is round-off need not be the same."""
    keys = [key for key in ("method", "variable", "level", "lead", "metric") if key in before]
    old, new = before.set_index(keys), pd.read_csv(path).set_index(keys)
    assert list(new.columns) == list(old.columns)
    np.testing.assert_allclose(new.loc[old.index], old, rtol=1e-5, atol=1e-7)


def test_the_runs_hold_every_part_of_a_noise(unpack):
    unpack("coast_network")
    noise = load("run/noise.nc")
    assert {"daily_cycle", "daily_drift", "tail_amplitude", "network_climate"} <= set(
        noise.variables
    )
    assert noise["a"].isnull().any()


@pytest.mark.parametrize("release", [PINNED / "da3b772"])
@pytest.mark.parametrize("name", ["plane_local", "coast_unet"])
def test_the_hybrid_runs_hold_every_filter(unpack, name):
    unpack(name)
    tables = {f"remainder_{key}" for key in ("taken_back", "kept", "limit", "diffusivity")}
    assert tables <= set(load("run/noise.nc").variables)


@for_runs(["plane_local"])
@pytest.mark.parametrize("lost", ["tail_", "remainder_tail_"])
def test_its_hybrid_is_refused_without_a_tail(unpack, name, lost):
    unpack(name)
    noise = load("run/noise.nc")
    with pytest.raises(lu.InputError, match="incomplete"):
        lu.LocationPerturbation(noise.drop_vars(n for n in noise if n.startswith(lost)))


@for_runs(FORECASTS)
def test_its_noise_gives_the_same_members(unpack, name):
    unpack(name)
    uses = [use for use in MEMBERS if Path(f"gives/{use.__name__}.nc").exists()]
    assert len(uses) >= 4
    for use in uses:
        assert_as_before(use(RUNS[name]), load(f"gives/{use.__name__}.nc"), 1e-8)


@for_runs(["plane_local"])
def test_its_clip_leaves_short_steps_with_no_memory_their_share_of_the_variance(unpack, name):
    unpack(name)
    noise, members = load("run/noise.nc"), load("today.nc").isel(time=0).expand_dims(member=100)
    whole, *parts = (
        n
        * lu.inflate(members, noise, dt=noise.interval / n, seed=0, **RUNS[name].types)
        .var("member")
        .mean()
        for n in (1, 48, 200)
    )
    for part in parts:
        np.testing.assert_allclose((part / whole).to_dataarray(), 1, rtol=0.2)


@for_runs(FORECASTS)
def test_its_ensemble_has_the_same_scores(unpack, name):
    unpack(name)
    before = load("gives/score.nc")
    found = USES["score"](RUNS[name]).sel(metric=before["metric"].values)
    xr.testing.assert_allclose(found, before, rtol=1e-6, atol=0)


@for_runs(FORECASTS)
def test_its_folder_can_be_verified_again(unpack, name):
    unpack(name)
    scores, diagnostics = pd.read_csv("run/scores.csv"), load("run/diagnostics.nc")
    outcome = learn("stage=verify output=run", report=name == "coast_network")
    assert outcome.redone == ["verify"]
    assert_rows_kept("run/scores.csv", scores)
    found = load("run/diagnostics.nc")
    for key, old in diagnostics.data_vars.items():
        xr.testing.assert_allclose(found[key], old, rtol=1e-4, atol=1e-9 * float(old.max()))


@for_runs(["plane_eof", "plane_network", "plane_local", "coast_unet"])
def test_its_folder_gives_the_same_forecasts_by_every_method(unpack, name):
    unpack(name)
    stores = ["run/ensemble.zarr", *Path("run/baselines").glob("[!d]*.zarr")]
    before = {store: load(store) for store in stores}
    assert len(before) > 1
    assert learn("stage=forecast output=run").redone == ["forecast"]
    for store, old in before.items():
        # These are in float32, whose round-off is 1e-7 of the fields and not of their spread.
        assert_as_before(load(store), old, 1e-2)


@for_runs(["plane_network", "filter"])
def test_its_sweeps_can_be_compared(unpack, release, name):
    unpack(name)
    shutil.copytree("run", "sweep/0")
    # The first release stored no validation score to rank by.
    assert ("Not ranked" in learn("compare sweep").printed) == (release.name == "5c19bbe")
    assert_rows_kept("sweep/comparison.csv", pd.read_csv("gives/comparison.csv"))
