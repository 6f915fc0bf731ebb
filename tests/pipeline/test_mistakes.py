"""Each mistake ends in one message that names its cause."""

import errno
import json
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from learn_lu.formats.stores import ZarrWriter
from tests.pipeline.runs import DATA, STAGES, TWIN, contents, learn, load, refusal, score, weather

SETTINGS = {
    "sead=1": "sead",
    "noise.mods=3": "mods",
    "+noise.mods=3": "mods",
    "noise.network.widht=3": "widht",
    "model.coriolos=1": "coriolos",
    "+model.coriolos=1": "coriolos",
    "model.coriolis=fast": "model.coriolis",
    "model.name=nowhere.at_all:Model": "cannot be imported",
    "model=own": "model.name",
    "transport.smothness=1": "smothness",
    "+transport.smothness=1": "smothness",
    "transport.tolerance=tight": "transport.tolerance",
    "transport=mange": "monge",
    "seed=one": "one",
    "stage=plot": "verify",
    "stage=verify": "needs the stage pairs",
    "device=tpu": "cuda",
    "data.path=msl.nc": "experiment=reanalysis",
    "noise.path=noise.nc": "experiment=apply",
    "experiment=apply": "noise.path",
    "ensemble.members=1": "ensemble.members",
    "ensemble.members=1000000000": "of memory",
    "ensemble.leads=[0]": "ensemble.leads",
    "ensemble.leads=[1,": "--help",
    "ensemble.leads=9": "too few for lead 9",
    "noise.modes=50": "Lower noise.modes",
    "split.test=0.9": "split.test",
    "twin.size=1000000": "of memory",
    "twin.pairs=4": "Too few steps",
    "twin.initial=double_vortex": "experiment=double_vortex",
    "model.step=9 twin.interval=9": "model.step",
}


@pytest.mark.parametrize(("setting", "cause"), SETTINGS.items(), ids=list(SETTINGS))
def test_a_wrong_setting_stops_the_run_before_any_stage_ends(setting, cause):
    assert cause in refusal(f"{TWIN} {setting}")
    assert not contents("out")


ON_DATA = {
    "data.path=null": "Name your files",
    "data.path=absent.nc": "No file matches",
    "data.variables=[msl]": "some of: p",
    "data.tensors={p:scaler}": "scalar",
    "data.interval=9h": "multiple",
    "split.test_start=2030-01-01": "outside",
    "+model.step=1": "step",
    "model=thermal_shallow_water": "needs the fields",
    "output=data.nc": "another output",
}


@pytest.mark.parametrize(("setting", "cause"), ON_DATA.items(), ids=list(ON_DATA))
def test_a_setting_that_does_not_suit_the_data_is_named(data, setting, cause):
    assert cause in refusal(f"{DATA} {setting}")
    assert not contents("out")


def test_the_process_prints_one_line_and_fails():
    command = [sys.executable, "-c", "from learn_lu.cli import main; main()", "ensemble.members=1"]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == 1
    assert process.stderr == "learn-lu: ensemble.members is 1, but must be a number from 2 up.\n"


def test_a_truncated_file_is_named(reference):
    whole = (reference / "data.nc").read_bytes()
    Path("data.nc").write_bytes(whole[: len(whole) // 2])
    assert "data.nc" in refusal(DATA)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data * np.nan, "NaN"),
        (lambda data: data.isel(time=[0]), "two different times"),
        (lambda data: data.rename(p="period"), "'period'"),
    ],
    ids=["all NaN", "one step", "reserved name"],
)
def test_data_that_cannot_be_used_are_refused(spoil, cause):
    spoil(weather()).to_netcdf("data.nc")
    assert cause in refusal(DATA)


@pytest.mark.parametrize(
    "still",
    [lambda p: 0 * p, lambda p: 0 * p + 7, lambda p: 0 * p + p.isel(time=0, drop=True)],
    ids=["zero", "constant", "forecast equals truth"],
)
def test_fields_that_never_change_give_no_noise_and_no_error(still):
    weather(20).map(still).to_netcdf("data.nc")
    tuned = "noise=tail noise.calibration.steps=1 noise.calibration.leads=1 noise.amplitude=auto"
    learn(f"{DATA} {tuned} transport.smoothness=null")
    assert abs(load("out/noise.nc").e).max() < 1e-6
    assert (score("crps") < 1e-3).all()
    assert np.isfinite(score("spread_skill")).all()


def test_a_full_disk_keeps_finished_stages_and_the_rerun_goes_on(data, reference, monkeypatch):
    write = ZarrWriter.write

    def fail(self, first, values):
        write(self, first, values)
        if self.path.name == "ensemble.zarr":
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(ZarrWriter, "write", fail)
        assert "no space left on the disk for out." in refusal(DATA)
    assert not list(Path("out").rglob("*.partial"))
    assert learn(DATA).redone == ["forecast", "verify"]
    assert contents("out") == contents(reference / "out")


@pytest.mark.parametrize("stage", STAGES)
def test_a_write_that_the_system_refuses_leaves_the_old_files(finished, reference, stage):
    # Only the soft limit, which binds pytest's own files too, and only for a moment.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        message = refusal(f"stage={stage} output=out")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "no space left" in message
    assert contents("out") == contents(reference / "out")


def test_members_that_run_away_are_reported():
    weather().assign(q=lambda data: data.p - 1000).to_netcdf("data.nc")
    assert "outside the range" not in learn(DATA).printed
    assert "runaways" not in load("out/ensemble.zarr").attrs
    outcome = learn(f"{DATA} data.tensors={{p:density,q:scalar}} noise.amplitude=100.0")
    assert "outside the range" in outcome.printed
    assert list(json.loads(load("out/ensemble.zarr").attrs["runaways"])) == ["p"]
