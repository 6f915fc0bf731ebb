"""Small runs, and what is done with them. Only the public interface is used, so any release can."""

import contextlib
import io
import shlex
import shutil
import sys
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import xarray as xr

import learn_lu as lu
from learn_lu import cli

PINNED = Path(__file__).resolve().parent / "pinned"
_SMALL = (
    "noise.modes=3 noise.calibration.steps=2 noise.calibration.leads=1 "
    "noise.calibration.validation_leads=1 noise.calibration.validation_starts=2 "
    "noise.network.width=4 noise.network.blocks=1 noise.network.steps=30 "
    "transport.smoothness=1.0 ensemble.members=4 ensemble.leads=2 ensemble.starts=2 output=run"
)
_TWIN = f"experiment=smoke {_SMALL} twin.size=16 twin.spin_up=0 twin.pairs=20 twin.interval=0.05"
_FILE = f"experiment=reanalysis {_SMALL} data.path=data.nc"
_SHALLOW_WATER = {"model": "thermal_shallow_water"}


@dataclass(frozen=True)
class Run:
    command: str
    #: How the Python functions are told the fields' types.
    types: dict = field(default_factory=lambda: {"tensors": {"msl": "scalar"}})
    #: The grid of data.nc, if the run reads one.
    grid: dict | None = None


RUNS = {
    "plane_eof": Run(f"{_TWIN} noise=eof ensemble.baselines=[additive,sppt]", _SHALLOW_WATER),
    "plane_network": Run(
        f"{_TWIN} noise=flow ensemble.baselines=[additive_network]", _SHALLOW_WATER
    ),
    "globe_eof": Run(
        f"{_FILE} noise=eof ensemble.baselines=[]",
        grid={"lat": np.linspace(90, -90, 9), "lon": np.arange(16) * 22.5},
    ),
    "coast_network": Run(
        f"{_FILE} noise=flow ensemble.baselines=[additive]",
        grid={"lat": np.linspace(65, 20, 10), "lon": 150 + 6.0 * np.arange(12), "coast": True},
    ),
    "filter": Run(
        f"{_TWIN} task=assimilation noise=eof ensemble.baselines=[] assimilation.members=4 "
        "assimilation.spin_up=1 assimilation.validation_cycles=2 assimilation.baselines=[none]"
    ),
}
FORECASTS = [name for name in RUNS if name != "filter"]


def learn(command):
    """What the command prints."""
    printed, words = io.StringIO(), ["learn-lu", *shlex.split(command)]
    with mock.patch.object(sys, "argv", words), contextlib.redirect_stdout(printed):
        try:
            cli.main()
        except SystemExit as stop:
            if stop.code:
                raise AssertionError(stop.code) from None
    return printed.getvalue()


def pressure(lat, lon, coast=False):
    """Waves that travel east unevenly. By a coast, a daily tide shifts them and lifts them."""
    time = xr.date_range("2026-01-08", periods=48, freq="6h")
    tide = 3 * coast * np.cos(np.pi / 2 * np.arange(48))[:, None, None]
    steps = np.random.default_rng(0).normal((4.0, 0), 0.5, (48, 2)).cumsum(0)[..., None, None]
    x, y = np.radians(lon - steps[:, 0] - tide), np.radians(lat[:, None] - steps[:, 1])
    values = 1000 + 20 * np.cos(y) ** 2 * (np.sin(3 * x + y) + np.cos(2 * x - 3 * y) / 2) + tide
    if coast:
        values[:, 3:5, 4:7] = np.nan
    array = ("time", "lat", "lon"), values.astype(np.float32), {"units": "hPa"}
    return xr.Dataset({"msl": array}, {"time": time, "lat": lat, "lon": lon})


def write(run):
    """In the current folder: the run, some states, and in `gives` what is made of those."""
    if run.grid:
        pressure(**run.grid).to_netcdf("data.nc")
    learn(run.command)
    shutil.copytree("run", "sweep/0")
    learn("compare sweep")
    Path("gives").mkdir()
    shutil.move("sweep/comparison.csv", "gives")
    shutil.rmtree("sweep")
    if not Path("run/ensemble.zarr").exists():
        return
    truth = xr.load_dataset("run/pairs.zarr", engine="zarr").sel(role="truth")
    truth = truth.isel(time=slice(-4, None)).reset_coords(drop=True)
    truth = truth.drop_vars(["clock", "field"], errors="ignore").drop_encoding()
    truth.astype(np.float64).drop_attrs(deep=False).to_netcdf("truth.nc")
    _load("truth.nc").isel(time=[0]).to_netcdf("today.nc")

    module = lu.LocationPerturbation("run/noise.nc", **run.types)
    # As if it had been trained further.
    np.savez("state_dict.npz", **{key: 1.5 * x.numpy() for key, x in module.state_dict().items()})
    for name, make in USES.items():
        make(run).drop_encoding().to_netcdf(f"gives/{name}.nc")
    shutil.rmtree("applied")


def _load(path):
    return xr.load_dataset(path, decode_timedelta=False)


def inflate(run):
    """Twice, so that the noise's memory counts."""
    members = _load("today.nc").isel(time=0).expand_dims(member=3)
    for seed in (1, 2):
        members = lu.inflate(members, "run/noise.nc", seed=seed, memory=True, **run.types)
    return members


def run_ensemble(run):
    noise, options = lu.load_noise("run/noise.nc"), {"model": "persistence", **run.types}
    model = options.pop("model")
    return lu.run_ensemble(model, "today.nc", noise, members=3, leads=[1, 3], seed=3, **options)


def module(run):
    """With the saved parameters, at half the noise's interval."""
    noise, today = lu.load_noise("run/noise.nc"), _load("today.nc").isel(time=0, drop=True)
    perturb = lu.LocationPerturbation(noise, **run.types)
    with np.load("state_dict.npz", allow_pickle=False) as saved:
        perturb.load_state_dict({key: torch.from_numpy(saved[key]) for key in saved})
    fields = today[list(perturb.names)].to_dataarray().expand_dims(member=2)
    state, generator = torch.tensor(fields.values), torch.Generator().manual_seed(4)
    for _ in range(2):
        state = perturb(state, dt=noise.attrs["interval"] / 2, generator=generator)
    return fields.copy(data=state.numpy()).to_dataset("variable")


def score(run):
    return lu.score("run/ensemble.zarr", "truth.nc")


def apply(run):
    model = run.types.get("model", "persistence")
    learn(
        f"experiment=apply model={model} noise.path=run/noise.nc data.path=today.nc "
        "ensemble.members=3 ensemble.leads=2 precision=float64 output=applied"
    )
    return xr.load_dataset("applied/ensemble.zarr", engine="zarr", decode_timedelta=False)


USES = {use.__name__: use for use in (inflate, run_ensemble, module, score, apply)}
