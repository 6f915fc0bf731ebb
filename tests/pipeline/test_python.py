"""Python and the command are two ways into the same steps."""

from dataclasses import asdict

import hydra
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import learn_lu as lu
from learn_lu import cli
from learn_lu.api import defaults
from learn_lu.fit.options import NoiseOptions
from learn_lu.formats.scores_file import read_scores
from learn_lu.steps.settings import Data, Ensemble, Split
from tests.api import worlds
from tests.pipeline.runs import DATA, learn, load, weather

KINDS = [path.stem for path in sorted((cli.CONFIG_FOLDER / "noise").glob("*.yaml"))]


@pytest.mark.parametrize("kind", [None, *KINDS])
def test_the_defaults_are_those_that_the_command_composes(kind):
    overrides = ["experiment=reanalysis", *([f"noise={kind}"] if kind else [])]
    with hydra.initialize_config_dir(str(cli.CONFIG_FOLDER), version_base="1.3"):
        config = cli._typed(hydra.compose("config", overrides))
    options = defaults.typed(NoiseOptions, defaults.section("noise", kind), "noise")
    assert asdict(options) | {"path": None} == asdict(config.noise)
    assert defaults.section("transport") == config.transport
    for name, group in {"data": Data, "split": Split, "ensemble": Ensemble}.items():
        assert defaults.settings(group, name) == getattr(config, name)


def test_the_same_settings_and_seed_give_the_same_noise_and_scores():
    data = weather(44)
    data.p.loc[{"lat": 22.5, "lon": 45}] = float("nan")
    data.to_netcdf("data.nc")
    network = {"width": 4, "blocks": 1, "steps": 2}
    tuning = {"steps": 1, "leads": 1, "validation_leads": 1, "validation_starts": 2}
    keys = [f"noise.network.{key}={value}" for key, value in network.items()]
    keys += [f"noise.calibration.{key}={value}" for key, value in tuning.items()]
    learn(
        "experiment=reanalysis data.path=data.nc split.test_start=2001-03-06 output=out seed=3 "
        f"transport.smoothness=1.0 noise.max_modes=3 {' '.join(keys)} "
        "ensemble.members=4 ensemble.leads=[1,3] ensemble.starts=4"
    )

    pairs = lu.make_pairs(lu.open_data("data.nc"), test_start="2001-03-06")
    options = {"max_modes": 3, "network": network, "calibration": tuning}
    lu.train_noise(pairs, seed=3, transport={"smoothness": 1.0}, **options).save("noise.nc")
    result = lu.evaluate(pairs, "noise.nc", members=4, leads=[1, 3], starts=4, seed=3)

    xr.testing.assert_equal(pairs, load("out/pairs.zarr"))
    xr.testing.assert_allclose(load("noise.nc"), load("out/noise.nc"), rtol=1e-6)
    assert set(result.scores.method) == {"transport", "deterministic", "additive"}
    pd.testing.assert_frame_equal(result.scores, read_scores("out/scores.csv"), rtol=1e-6)
    xr.testing.assert_allclose(result.diagnostics, load("out/diagnostics.nc"), rtol=1e-6)

    # The scores of any ensemble come from the same code.
    crps = result.scores.query("method == 'transport' and metric == 'crps'").value
    alone = lu.score(result.ensembles["transport"], data.astype("float32"))
    assert alone.p.sel(metric="crps").values == pytest.approx(crps.values, rel=1e-9)


def test_a_model_has_the_options_that_the_command_gives_it():
    data = worlds.fields(worlds.plane(8, 8), time=20).assign_coords(time=0.05 * np.arange(20))
    data.to_netcdf("data.nc")
    learn(f"{DATA} model=thermal_shallow_water data.periodic=[x,y] stage=pairs")
    stored, name = load("out/pairs.zarr"), "thermal_shallow_water"
    xr.testing.assert_equal(lu.make_pairs(data, model=name, **worlds.PERIODIC), stored)
    other = lu.make_pairs(data, model={"name": name, "relaxation": 0.0}, **worlds.PERIODIC)
    assert not other.equals(stored)
    initial, forecast = (
        stored.sel(role=role, drop=True)[["h", "theta", "u", "v"]].isel(time=0, drop=True)
        for role in ("initial", "forecast")
    )
    plain = lu.run_ensemble({"name": name}, initial, None, members=1, leads=1)
    np.testing.assert_allclose(plain.theta.squeeze(), forecast.theta, rtol=1e-6)
