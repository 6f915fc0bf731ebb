"""Chunks, Dask and sweeps change where the work runs, and never its result."""

import importlib
import pickle
import sys
import threading
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.pipeline import engines
from tests.pipeline.runs import DATA, learn, load, refusal

distributed = pytest.importorskip("distributed")


@pytest.fixture
def small_chunks(monkeypatch):
    """Five pairs or one start in each, where the reference has all in one."""
    monkeypatch.setattr("learn_lu.formats.pairs_file.CHUNK_VALUES", 2 * 5 * 9 * 16)
    monkeypatch.setattr("learn_lu.steps.ensembles.CHUNK_VALUES", 1)


def assert_same_members(folder, reference):
    members, expected = load(f"{folder}/ensemble.zarr"), load(reference / "out/ensemble.zarr")
    assert expected.p.std("member").mean() > 0.1
    # A few units in the last place of pressures near 1000.
    xr.testing.assert_allclose(members, expected, rtol=0, atol=1e-3)


def test_members_do_not_depend_on_the_size_of_chunks(data, reference, small_chunks):
    learn(DATA)
    assert load("out/pairs.zarr").p.encoding["chunks"][0] == 5
    assert_same_members("out", reference)


def test_the_command_starts_two_workers(data, reference, small_chunks, monkeypatch):
    workers, submit = set(), distributed.Client.submit

    def watched(client, *arguments, **options):
        workers.update(client.nthreads())
        return submit(client, *arguments, **options)

    monkeypatch.setattr(distributed.Client, "submit", watched)
    learn(f"{DATA} compute=dask")
    assert [address.rpartition(":")[0] for address in workers] == ["tcp://127.0.0.1"] * 2
    assert_same_members("out", reference)


def test_the_command_joins_a_scheduler_by_address(data, reference, small_chunks):
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=False, **loopback
    ) as cluster:
        command = f"{DATA} compute=dask compute.address={cluster.scheduler_address}"
        learn(command)
        assert all(worker.state.executed_count for worker in cluster.workers.values())
        assert "A diffusivity of 1e+30" in refusal(f"{command} {ABSURD}")
    assert_same_members("out", reference)


# Only the worker that takes the model's first step can refuse this.
ABSURD = "model=advection_diffusion model.diffusivity=1e30 model.step=3600"


def test_a_worker_finds_a_model_in_the_current_folder_or_says_that_it_cannot(monkeypatch):
    Path("late_model.py").write_text("def double(x):\n    return 2 * x\n")
    without = list(sys.path)
    monkeypatch.setattr(sys, "path", [*without, str(Path.cwd())])
    task = engines._packed(importlib.import_module("late_model").double)
    sent = pickle.dumps(engines._Job(task, 3).run)

    def on_a_worker():
        sys.path[:] = without
        del sys.modules["late_model"]
        return pickle.loads(sent)

    assert on_a_worker()() == 6
    Path("late_model.py").unlink()
    importlib.invalidate_caches()
    run = on_a_worker()
    with pytest.raises(InputError, match=r"worker cannot load .*late_model"):
        run()
    with pytest.raises(InputError, match=r"cannot be sent .*lock"):
        engines._packed(partial(print, threading.Lock()))


def test_an_address_that_is_none_is_refused(data):
    assert "compute.address" in refusal(f"{DATA} compute=dask compute.address=no-scheme://")


LAUNCHERS = {
    "basic": "",
    "joblib": "hydra.launcher.n_jobs=2",
    "submitit_local": "hydra.launcher.timeout_min=10",
}


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_the_jobs_of_a_sweep_share_their_upstream_stages(data, reference, launcher):
    learn(f"-m hydra/launcher={launcher} {LAUNCHERS[launcher]} {DATA} seed=0,1")
    shared = sorted(path.name.partition("-")[0] for path in Path("out/shared").iterdir())
    assert shared == ["fit", "fit", "forecast", "forecast", "maps", "pairs"]
    assert Path("out/0/maps.zarr/zarr.json").samefile("out/1/maps.zarr/zarr.json")
    assert_same_members("out/0", reference)
    assert not load("out/1/ensemble.zarr").equals(load("out/0/ensemble.zarr"))

    assert "comparison.html" in learn("compare out").printed
    table = pd.read_csv("out/comparison.csv")
    assert set(table.job[table.metric == "validation_skill"]) == {0, 1}
    assert set(zip(table.job, table.seed, strict=True)) == {(0, 0), (1, 1)}


def test_a_sweep_finishes_its_other_jobs_and_names_the_one_that_failed(data, capsys):
    assert "99 modes" in refusal(f"-m {DATA} noise.modes=99,2")
    assert "noise.modes=99" in capsys.readouterr().err
    assert Path("out/1/scores.csv").exists()


def test_the_slurm_launcher_composes():
    shown = learn("hydra/launcher=slurm hydra.launcher.partition=gpu --cfg hydra").printed
    assert "SlurmLauncher" in shown
    assert "partition: gpu" in shown
    assert "cpus_per_task: 4" in shown
