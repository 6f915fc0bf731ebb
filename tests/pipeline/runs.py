"""Tiny data, and the command run in this process."""

import contextlib
import io
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

from learn_lu import cli
from learn_lu.formats.scores_file import read_scores

STAGES = ["pairs", "maps", "fit", "forecast", "verify"]
# As little work as still reaches every stage.
QUICK = (
    "noise=eof noise.max_modes=4 noise.amplitude=1.0 noise.calibration.validation_leads=1 "
    "transport.smoothness=1.0 ensemble.members=4 ensemble.leads=2 ensemble.starts=3"
)
DATA = f"experiment=reanalysis data.path=data.nc {QUICK} ensemble.baselines=[] output=out"
TWIN = (
    f"experiment=smoke {QUICK} noise.calibration.steps=0 ensemble.baselines=[] twin.size=16 "
    "twin.spin_up=0 twin.pairs=20 twin.interval=0.05 output=out"
)


def weather(steps=40, *, rows=9, speed=5.0, calendar="standard", seed=0):
    """Global waves that travel east by `speed` degrees every six hours, give or take 2."""
    lat, lon = np.linspace(90, -90, rows), np.arange(2 * rows - 2) * 180 / (rows - 1)
    travelled = (speed + 2 * np.random.default_rng(seed).standard_normal(steps)).cumsum()
    x, y = np.radians(lon - travelled[:, None, None]), np.radians(lat)[:, None]
    waves = np.cos(y) ** 2 * (np.sin(2 * x + y) + 0.5 * np.cos(y) * np.cos(3 * x - 2 * y))
    time = xr.date_range("2001-02-25", periods=steps, freq="6h", calendar=calendar)
    pressure = (("time", "lat", "lon"), 1000 + 20 * waves, {"units": "hPa"})
    return xr.Dataset({"p": pressure}, {"time": time, "lat": lat, "lon": lon})


@dataclass
class Outcome:
    printed: str
    #: What the interpreter would print before exiting with status 1, or None after success.
    error: str | None

    @property
    def redone(self):
        return [stage for stage in STAGES if f"{stage}: done" in self.printed]


def without_report():
    """Drawing the figures takes longer than all the rest of a tiny run."""
    return mock.patch("learn_lu.Evaluation.report", lambda _, path: path.write_text("no figures"))


def attempt(command, *, report=False):
    """Any exception but an exit, which a user would see as a traceback, fails the test."""
    words = shlex.split(command) if isinstance(command, str) else command
    printed, error = io.StringIO(), None
    with (
        mock.patch.object(sys, "argv", ["learn-lu", *words]),
        contextlib.redirect_stdout(printed),
        contextlib.nullcontext() if report else without_report(),
    ):
        try:
            cli.main()
        except SystemExit as stop:
            error = str(stop.code) if stop.code else None
    return Outcome(printed.getvalue(), error)


def learn(command, *, report=False):
    outcome = attempt(command, report=report)
    assert outcome.error is None, outcome.error
    return outcome


def refusal(command):
    error = attempt(command).error
    assert error is not None, "the command succeeded"
    assert error.startswith("learn-lu: ")
    return error


def load(path):
    engine = "zarr" if Path(path).is_dir() else "netcdf4"
    return xr.load_dataset(path, engine=engine, decode_timedelta=False)


def score(metric, method="transport", folder="out"):
    """Indexed by variable and lead."""
    table = read_scores(Path(folder) / "scores.csv")
    chosen = table[(table.metric == metric) & (table.method == method)]
    assert len(chosen)
    return chosen.set_index(["variable", "lead"]).value


def contents(folder):
    """The bytes of every file that a run shows to its user."""
    files = (path for path in Path(folder).rglob("*") if ".learn-lu" not in path.parts)
    return {str(path.relative_to(folder)): path.read_bytes() for path in files if path.is_file()}
