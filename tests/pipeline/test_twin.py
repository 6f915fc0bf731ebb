import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import learn_lu as lu
from tests.pipeline.runs import STAGES, TWIN, learn, load, score

FIELDS = ["h", "theta", "u", "v"]


@pytest.fixture(scope="module")
def smoke(tmp_path_factory):
    folder = tmp_path_factory.mktemp("smoke")
    with contextlib.chdir(folder), pytest.MonkeyPatch.context() as patch:
        patch.setenv("LEARN_LU_COMPILE", "0")
        outcome = learn("experiment=smoke cache=cache", report=True)
    return folder / "runs/smoke", outcome


def test_smoke_ends_with_scores_and_the_path_of_its_report(smoke):
    folder, outcome = smoke
    assert outcome.redone == STAGES
    assert "spread/skill" in outcome.printed
    assert outcome.printed.strip().endswith("runs/smoke/report.html")
    assert "<img" in (folder / "report.html").read_text()


def test_the_files_have_their_promised_layout(smoke):
    folder, _ = smoke
    maps, noise, ensemble = (load(folder / f) for f in ("maps.zarr", "noise.nc", "ensemble.zarr"))
    assert maps.dx.dims == maps.dy.dims == ("time", "y", "x")
    assert maps.residual.dims == maps.explained.dims == maps.converged.dims == ("time",)
    assert noise.a.dims == ("component", "y", "x")
    assert noise.e.dims == ("mode", "component", "y", "x")
    assert noise.correlation_time.dims == ("mode",)
    assert noise.interval == 0.192
    assert {ensemble[name].dims for name in FIELDS} == {("start", "lead", "member", "y", "x")}
    assert ensemble.lead.values.tolist() == [1, 2, 4]

    table = pd.read_csv(folder / "scores.csv")
    assert list(table.columns[:5]) == ["method", "variable", "lead", "metric", "value"]
    assert set(table.method) == {"transport", "deterministic", "additive", "sppt"}
    assert set(table.metric) >= {"crps", "rmse", "spread", "spread_skill"}
    assert np.isfinite(table.value).all()


def test_every_store_and_netcdf_file_states_its_format(smoke):
    files = [*smoke[0].rglob("*.zarr"), *smoke[0].rglob("*.nc")]
    assert [load(file).attrs["format_version"] for file in files] == [3] * 10


def test_transport_keeps_the_invariants_and_additive_noise_does_not(smoke):
    assert score("invariant_drift", "transport", smoke[0]).max() < 1e-5
    assert score("invariant_drift", "additive", smoke[0]).max() > 1e-4


# Sinkhorn's blur hides the waves of under four cells, which hold half of the error at 16².
@pytest.mark.parametrize(("method", "shortest_wave"), [("monge", 1), ("pot", 4)])
def test_smoke_runs_with_each_estimator(smoke, method, shortest_wave):
    # The pairs and the baselines do not depend on the estimator, and have been run above.
    cache = smoke[0].parents[1] / "cache"
    learn(f"experiment=smoke transport={method} cache={cache} ensemble.baselines=[] output=out")
    maps = load("out/maps.zarr")
    assert maps.attrs["method"] == method
    forecast, truth = (load("out/pairs.zarr").sel(role=role) for role in ("forecast", "truth"))
    moved = lu.pullback(forecast[["h"]], maps, tensors={"h": "density"}, periodic=("x", "y"))
    k = np.fft.fftfreq(16)
    seen = np.hypot(k, k[:, None]) < 1 / shortest_wave
    left, error = (abs(np.fft.fft2(x.h - truth.h)[:, seen]) ** 2 for x in (moved, forecast))
    assert (1 - left.sum(1) / error.sum(1)).mean() > 0.8
    assert (score("spread") > 0).all()


def test_the_double_vortex_runs_in_si_units():
    learn(f"{TWIN} experiment=double_vortex twin.size=32 twin.coarsen=2 twin.interval=3600")
    pairs, noise = load("out/pairs.zarr"), load("out/noise.nc")
    assert np.allclose(pairs.h.mean(["y", "x"]), 749.648772, rtol=1e-5)
    assert (noise.a.units, noise.e.units, noise.correlation_time.units) == ("m s-1", "m s-1/2", "s")
    assert score("skill")["h"].min() > 0


def test_a_channel_keeps_its_mass_between_its_walls():
    learn(f"{TWIN} twin.channel=true")
    assert load("out/noise.nc").boundaries == "periodic wall"
    ensemble, pairs = load("out/ensemble.zarr"), load("out/pairs.zarr")
    assert np.allclose(ensemble.h.mean(["y", "x"]), pairs.h[0, 0].mean(), rtol=1e-5)
    assert (score("spread") > 0).all()


def test_a_perfect_model_gets_no_noise():
    smaller = "twin.size=8 twin.spin_up=0 twin.pairs=20 twin.interval=0.05 ensemble.leads=2"
    shorter = "noise.network.steps=3 noise.calibration.steps=2 ensemble.starts=2"
    learn(f"experiment=smoke twin.coarsen=1 {smaller} {shorter} output=out")
    noise = load("out/noise.nc")
    assert max(float(abs(noise[name]).max()) for name in ("a", "e", "tail_amplitude")) < 1e-3
    assert score("crps").max() < 1e-4
    assert np.isfinite(pd.read_csv("out/scores.csv").value).all()


def test_a_config_saved_on_windows_is_read():
    text = "# @package _global_\ndefaults: [smoke]\ntwin:\n  size: 48\n"
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/windows.yaml").write_text(text, "utf-8-sig", newline="\r\n")
    shown = learn("--config-dir mine experiment=windows --cfg job --package twin").printed
    assert "size: 48" in shown
    assert "coarsen: 2" in shown
