import multiprocessing
import os
import pkgutil
import signal
from pathlib import Path
from unittest import mock

import pytest

from learn_lu.pipeline.folder import Folder
from tests.pipeline.runs import DATA, STAGES, contents, learn, load, refusal, weather


@pytest.mark.parametrize(
    ("change", "first"),
    [
        ("compute.workers=3", None),
        ("ensemble.members=5", "forecast"),
        ("noise.modes=2", "fit"),
        ("transport.smoothness=2.0", "maps"),
        ("split.test=0.3", "pairs"),
    ],
)
def test_a_rerun_redoes_what_a_changed_setting_touches(finished, change, first):
    assert learn(f"{DATA} {change}").redone == (STAGES[STAGES.index(first) :] if first else [])


def test_a_changed_input_redoes_everything():
    for seed in (0, 1):
        weather(20, seed=seed).to_netcdf("data.nc")
        assert learn(DATA).redone == STAGES


def test_a_store_that_lost_a_chunk_is_made_again(finished, reference):
    next(path for path in (finished / "maps.zarr/dx/c").rglob("*") if path.is_file()).unlink()
    assert learn(DATA).redone == STAGES[1:]
    assert contents("out") == contents(reference / "out")


def test_verify_runs_alone_without_the_settings_or_the_data(finished, reference):
    Path("data.nc").unlink()
    (finished / "scores.csv").unlink()
    assert learn("stage=verify output=out").redone == ["verify"]
    assert contents("out") == contents(reference / "out")


def test_one_stage_takes_new_settings_and_removes_what_they_outdate(finished):
    assert learn("stage=fit output=out noise.modes=3").redone == ["fit"]
    assert load("out/noise.nc").sizes["mode"] == 3
    assert not (finished / "scores.csv").exists()
    assert "needs the stage forecast" in refusal("stage=verify output=out")
    assert "needs the stage maps" in refusal("stage=fit output=out transport.smoothness=3.0")


@pytest.mark.parametrize(
    "name", ["report.html", "noise.nc", "pairs.zarr/notes.txt", "baselines/.hidden"]
)
def test_a_foreign_file_is_never_overwritten(data, name):
    path = Path("out", name)
    path.parent.mkdir(parents=True)
    path.write_text("mine")
    assert "will not be overwritten" in refusal(DATA)
    assert contents("out") == {name: b"mine"}


@pytest.mark.parametrize("name", ["scores.csv", "ensemble.zarr/notes.txt"])
def test_a_users_change_to_our_files_is_never_overwritten(finished, name):
    path = finished / name
    # In place and at the same size, as an editor of netCDF files would.
    edited = path.read_text().replace("crps", "CRPS") if path.exists() else "mine"
    path.write_text(edited)
    assert "will not be overwritten" in refusal(f"{DATA} seed=1")
    assert path.read_text() == edited


def test_two_runs_cannot_share_an_output(data):
    with Folder(Path("out")).locked(wait=False):
        assert "Another run" in refusal(DATA)


def test_a_folder_from_a_newer_version_is_refused(finished):
    record = finished / ".learn-lu/fit.json"
    record.write_text(record.read_text().replace('"format_version": 3', '"format_version": 4'))
    assert "Upgrade" in refusal(DATA)


# Each run dies just after the first call of a function on a path that ends so.
KILLS = [
    ("learn_lu.formats.stores.ZarrWriter.write", "pairs.zarr"),
    ("learn_lu.formats.stores.ZarrWriter.write", "maps.zarr"),
    ("pathlib.Path.write_bytes", "noise.nc"),
    ("pathlib.Path.rename", "noise.nc"),
    ("learn_lu.formats.stores.ZarrWriter.write", "ensemble.zarr"),
    ("pathlib.Path.write_bytes", "diagnostics.nc"),
    ("pathlib.Path.rename", "scores.csv"),
]


def run_until(function, name):
    original = pkgutil.resolve_name(function)

    def deadly(self, *arguments):
        result = original(self, *arguments)
        if name in getattr(self, "path", self).name:
            os.kill(os.getpid(), signal.SIGKILL)
        return result

    with mock.patch(function, deadly):
        learn(DATA)


def test_a_run_killed_in_every_stage_ends_with_the_same_files(data, reference):
    assert load(reference / "out/noise.nc").correlation_time.max() > 0
    # A server imports the package once for all of the runs.
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(["learn_lu.cli"])
    for kill in KILLS:
        process = processes.Process(target=run_until, args=kill)
        process.start()
        process.join()
        assert process.exitcode == -signal.SIGKILL, kill
    assert learn(DATA).redone == ["verify"]
    assert contents("out") == contents(reference / "out")
    assert not list(Path("out").rglob("*.partial"))
