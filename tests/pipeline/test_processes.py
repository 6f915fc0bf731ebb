"""Two processes under torchrun, on the loopback interface, against one."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from learn_lu.fit.descent import processes
from tests.pipeline import two_processes
from tests.pipeline.runs import STAGES, Outcome, learn, load, refusal, weather


@pytest.fixture
def shared(tmp_path_factory):
    """The folder in which both have run `two_processes`."""
    folder = tmp_path_factory.mktemp("torchrun")
    weather().to_netcdf(folder / "data.nc")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    environment = {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "PYTHONPATH": str(Path(__file__).parents[2]),
        "LEARN_LU_COMPILE": "0",
        "CUDA_VISIBLE_DEVICES": "",
    }
    where = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, "-m", "torch.distributed.run", *where, "-m", two_processes.__name__]
    subprocess.run(command, cwd=folder, env=os.environ | environment, check=True, timeout=600)
    return folder


def said(folder, topic):
    return [json.loads((folder / f"{rank}.json").read_text())[topic] for rank in (0, 1)]


def test_two_processes_do_what_one_does(shared):
    """One test, since every worker of a parallel run would start its own processes."""
    for kind in two_processes.BATCHES:
        check_the_gradients_and_the_noise(shared, kind)
    check_the_first_alone_keeps_the_checkpoint_and_all_resume_from_it(shared)
    check_all_lose_the_same_batch_and_stop_at_the_same_step(shared)
    check_an_error_in_either_is_raised_in_both(shared)
    check_the_command_is_run_by_the_first_and_gives_the_noise_of_one(shared)


def check_the_gradients_and_the_noise(shared, kind):
    alone, noise = two_processes.trained(two_processes.two_fields(), kind, device="cpu")
    assert len(alone) >= 5
    for rank in (0, 1):
        with np.load(shared / f"{kind}{rank}.npz") as found:
            for ours, expected in zip(found.values(), alone, strict=True):
                assert np.linalg.norm(ours - expected) <= 1e-9 * np.linalg.norm(expected)
    first, second = (load(shared / f"{kind}{rank}.nc") for rank in (0, 1))
    xr.testing.assert_identical(first, second)
    for name in ("a", "e", "validation_crps"):
        np.testing.assert_allclose(first[name], noise[name], atol=1e-8 * abs(noise[name]).max())


def check_the_first_alone_keeps_the_checkpoint_and_all_resume_from_it(shared):
    assert {p.name for p in shared.glob("*.checkpoint")} == {
        "hybrid0.checkpoint",
        "flow0.checkpoint",
    }
    assert said(shared, "resumed") == [[0, True]] * 2


def check_all_lose_the_same_batch_and_stop_at_the_same_step(shared):
    alone = two_processes.descent_with_a_lost_batch()
    assert alone[1] < 90
    assert "in 1 of its batches" in alone[2]
    assert said(shared, "descent") == [alone] * 2


def check_an_error_in_either_is_raised_in_both(shared):
    assert all("differ in: seed." in message for message in said(shared, "other seed"))
    first, second = said(shared, "no file")
    assert "missing.nc" in first
    assert "Process 0 of 2 failed" in second
    assert "missing.nc" in second


def check_the_command_is_run_by_the_first_and_gives_the_noise_of_one(shared):
    first, second = (Outcome(**outcome) for outcome in said(shared, "command"))
    assert (first.error, first.redone, second) == (None, STAGES, Outcome("", None))
    weather().to_netcdf("data.nc")
    learn(f"{two_processes.COMMAND} device=cpu")
    xr.testing.assert_allclose(load(shared / "out/noise.nc"), load("out/noise.nc"), rtol=1e-8)


def test_a_sweep_under_torchrun_is_refused(monkeypatch):
    for name, value in {"RANK": "0", "WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1"}.items():
        monkeypatch.setenv(name, value)
    assert "sweep" in refusal("-m seed=0,1")


def test_a_process_that_waits_for_the_others_says_why(monkeypatch, caplog):
    def interrupted_wait():
        deadline = time.monotonic() + 10
        while not caplog.text and time.monotonic() < deadline:
            time.sleep(0.01)
        raise KeyboardInterrupt

    monkeypatch.setattr(processes, "launched", lambda: (0, 2))
    monkeypatch.setattr(processes, "_join", interrupted_wait)
    monkeypatch.setattr(processes, "_SILENT_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt), processes.together():
        pass
    assert "Process 0 of 2 is waiting" in caplog.text
