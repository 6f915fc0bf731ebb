"""Small runs, and what is done with them: by the public interface, and the C library's own."""

import contextlib
import io
import shlex
import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import xarray as xr

import learn_lu as lu
from learn_lu import cli
from learn_lu.embedding import restarts
from learn_lu.embedding.member import Member
from learn_lu.formats import noise_file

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


def winds(**grid):
    """The pressure, with winds along its contours."""
    msl = pressure(**grid | {"coast": False})["msl"]
    data = xr.Dataset({"u": -10 * msl.differentiate("lat"), "v": 10 * msl.differentiate("lon")})
    return data.assign(msl=msl).where(pressure(**grid)["msl"].notnull()).astype(np.float32)


def levels(**grid):
    """The pressure, under two levels of a density that lags it."""
    data = pressure(**grid)
    lagged = [data["msl"].roll(lon=cells) / 1000 for cells in (1, 2)]
    level = xr.DataArray([850.0, 500.0], dims="level", attrs={"units": "hPa"})
    return data.assign(rho=xr.concat(lagged, level).transpose("time", ...).drop_attrs())


@dataclass(frozen=True)
class Run:
    command: str
    #: How the Python functions are told the fields' types.
    types: dict = field(default_factory=lambda: {"tensors": {"msl": "scalar"}})
    #: Makes data.nc, if the run reads one.
    data: Callable | None = None
    #: Whether the noise is given each table of a filter that so short a training left out.
    all_tables: bool = False


_GLOBE = {"lat": np.linspace(90, -90, 9), "lon": np.arange(16) * 22.5}
_COAST = {"lat": np.linspace(65, 20, 10), "lon": 150 + 6.0 * np.arange(12), "coast": True}
_HYBRID, _WINDS = "noise=hybrid noise.network.refit=0", 'data.tensors={msl:density,"u,v":vector}'
_WIND_TYPES = {"tensors": {"msl": "density", "u,v": "vector"}}
RUNS = {
    "plane_eof": Run(f"{_TWIN} noise=eof ensemble.baselines=[additive,sppt]", _SHALLOW_WATER),
    "plane_network": Run(
        f"{_TWIN} noise=flow ensemble.baselines=[additive_network]", _SHALLOW_WATER
    ),
    "globe_eof": Run(f"{_FILE} noise=eof ensemble.baselines=[]", data=partial(pressure, **_GLOBE)),
    "coast_network": Run(
        f"{_FILE} noise=flow ensemble.baselines=[additive]", data=partial(pressure, **_COAST)
    ),
    "filter": Run(
        f"{_TWIN} task=assimilation noise=eof ensemble.baselines=[] assimilation.members=4 "
        "assimilation.spin_up=1 assimilation.validation_cycles=2 assimilation.baselines=[none]"
    ),
    "plane_local": Run(
        f"{_TWIN} {_HYBRID} noise.network.scales=1 ensemble.baselines=[additive_network]",
        _SHALLOW_WATER,
        all_tables=True,
    ),
    "plane_no_map": Run(
        f"{_TWIN} {_HYBRID} noise.network.scales=1 noise.map=false ensemble.baselines=[]",
        _SHALLOW_WATER,
    ),
    "coast_unet": Run(
        f"{_FILE} {_HYBRID} '{_WINDS}' ensemble.baselines=[additive_network]",
        _WIND_TYPES,
        partial(winds, **_COAST),
        all_tables=True,
    ),
    "globe_levels": Run(
        f"{_FILE} {_HYBRID} data.tensors={{msl:scalar,rho:density}} ensemble.baselines=[]",
        {"tensors": {"msl": "scalar", "rho": "density"}},
        partial(levels, **_GLOBE),
    ),
}


def pinned(names):
    """Each release with each of those runs that it wrote."""
    releases = sorted(PINNED.iterdir())
    return [(r, name) for r in releases for name in names if (r / f"{name}.zip").exists()]


def _with_all_tables(*arguments, encode=noise_file.encode, **options):
    noise = encode(*arguments, **options)
    bands, fields = noise.sizes["band"], noise["network_error_scale"].values
    tables = {
        "remainder_kept": ("band", np.linspace(0.6, 1, bands)),
        "remainder_limit": ("remainder_part", 1.5 * fields),
        "remainder_diffusivity": ("remainder_part", 0.01 + 0 * fields),
    }
    return noise.assign({name: x for name, x in tables.items() if name not in noise})


def write(run):
    """In the current folder: the run, some states, and in `gives` what is made of those."""
    if run.data:
        run.data().to_netcdf("data.nc")
    encode = _with_all_tables if run.all_tables else noise_file.encode
    with mock.patch.object(noise_file, "encode", encode):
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
    member = _member(run)
    member.perturb(_channels(run), member.stored.attrs["interval"], time_of_day=0.0)
    restarts.save(member, Path("restart.nc"))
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
    channels = [today[n] if i is None else today[n].isel(level=i) for n, i in perturb.channels]
    names = [name if i is None else f"{name}{i}" for name, i in perturb.channels]
    fields = xr.Dataset(
        {n: x.reset_coords(drop=True) for n, x in zip(names, channels, strict=True)}
    )
    fields = fields.to_dataarray().expand_dims(member=2)
    state, generator = torch.tensor(fields.values), torch.Generator().manual_seed(4)
    for _ in range(2):
        state = perturb(state, dt=noise.attrs["interval"] / 2, generator=generator)
    return fields.copy(data=state.numpy()).to_dataset("variable")


def quarter_steps(run):
    noise, options = lu.load_noise("run/noise.nc"), {"model": "persistence", **run.types}
    model, sizes = options.pop("model"), {"members": 3, "leads": 1, "maps_per_interval": 4}
    return lu.run_ensemble(model, "today.nc", noise, seed=5, **sizes, **options)


def inflate_a_quarter(run):
    """With all that a network can read, and with centred members."""
    noise, truth = lu.load_noise("run/noise.nc"), _load("truth.nc")
    members = truth.isel(time=-1).expand_dims(member=3)
    earlier = truth.isel(time=-2, drop=True)
    known = {"before": earlier, "last_error": 0.1 * (truth.isel(time=-1, drop=True) - earlier)}
    dt = noise.attrs["interval"] / 4
    return lu.inflate(members, noise, dt=dt, seed=6, memory=True, centre=True, **known, **run.types)


def restart(run):
    """A Fortran model's member goes on from its restart file, by a whole and a quarter step."""
    member, state, steps = _member(run), _channels(run), []
    restarts.restore(member, Path("restart.nc"))
    for share in (1, 0.25):
        member.perturb(state, share * member.stored.attrs["interval"], time_of_day=21600.0)
        steps.append(state.copy())
    return xr.Dataset({"state": (("member", "channel", "y", "x"), np.stack(steps))})


def _member(run):
    return Member(Path("run/noise.nc"), 7, 1, 2, run.types)


def _channels(run):
    today = _load("today.nc").isel(time=0)
    fields = [today[name].values for name in _member(run).names]
    return np.concatenate([x.reshape(-1, *x.shape[-2:]) for x in fields])


def score(run):
    return lu.score("run/ensemble.zarr", "truth.nc")


def apply(run):
    model = run.types.get("model", "persistence")
    learn(
        f"experiment=apply model={model} noise.path=run/noise.nc data.path=today.nc "
        "ensemble.members=3 ensemble.leads=2 precision=float64 output=applied"
    )
    return xr.load_dataset("applied/ensemble.zarr", engine="zarr", decode_timedelta=False)


MEMBERS = inflate, run_ensemble, module, apply, quarter_steps, inflate_a_quarter, restart
USES = {use.__name__: use for use in (*MEMBERS, score)}
