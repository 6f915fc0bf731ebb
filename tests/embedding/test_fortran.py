"""Fortran programs, each of which starts a Python of its own."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

import learn_lu as lu
from learn_lu.embedding import building
from tests.api import worlds
from tests.api.test_hybrid import TINY
from tests.embedding.hosts import NO_PYTHON, TENSORS, noise_for, packed

EXAMPLE = Path(__file__).parents[2] / "examples/fortran"


@pytest.fixture(scope="module")
def host(fortran):
    strict = "-ffpe-trap=invalid,zero,overflow", "-fcheck=bounds", "-Wall", "-Werror"
    return fortran(Path(__file__).with_name("host.f90"), *strict)


def run(program, task, status=0, **environment):
    """With no venv active, so the library must find its own."""
    kept = {key: text for key, text in os.environ.items() if key != "VIRTUAL_ENV"}
    kept |= {"PATH": os.environ["PATH"].replace(str(Path(sys.executable).parent), "/absent")}
    done = subprocess.run([program, task], env=kept | environment, capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout


def own_libraries():
    """Stands for a host's own netCDF and BLAS, which Python's modules must never call."""
    names = "nc_open", "nc_inq_libvers", "H5open", "sgemm_", "dgemm_"
    source = "".join(f"void {name}(void) {{ __builtin_trap(); }}" for name in names)
    command = [*building._compiler(), "-shared", "-fPIC", "-x", "c", "-", "-o", "own.so"]
    subprocess.run(command, input=source, text=True, check=True)
    return "./own.so"


def drift(c, grid, dt):
    """The example's forecast model, written again."""
    (x, y), dx = grid.coordinates, grid.spacings[0]
    for _ in range(10):
        around = sum(c.roll(side, axis) for side in (-1, 1) for axis in (-1, -2))
        advection = 0.2 * (c.roll(-1, -1) - c.roll(1, -1)) / (2 * dx)
        source = 0.2 * torch.sin(x) * torch.cos(y)
        c = c + dt / 10 * (source - advection + 0.01 * (around - 4 * c) / dx**2)
    return c


def test_the_example_gives_the_members_that_python_does(fortran, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len((EXAMPLE / "model.f90").read_text().splitlines()) < 100
    model = fortran(EXAMPLE / "model.f90")
    run(model, "forecasts")
    runpy.run_path(EXAMPLE / "learn.py")["learn"](TINY)
    assert "Spread" in run(model, "ensemble")

    truth, forecast = np.fromfile("forecasts.bin").reshape(2, -1, 24, 24)
    initial, error = (
        xr.Dataset({"c": (("y", "x"), c)}, worlds.plane(24, 24).coords)
        for c in (truth[-1], truth[-1] - forecast[-2])
    )
    how = {"tensors": {"c": "density"}, "last_error": error, "members": 8, "leads": 4, "seed": 1}
    expected = lu.run_ensemble(drift, initial, "noise.nc", **how)["c"].transpose("member", ...)
    assert expected.std("member").mean() > 1e-3
    np.testing.assert_allclose(np.fromfile("ensemble.bin").reshape(8, 4, 24, 24), expected, 1e-12)


def test_a_host_that_traps_is_stopped_and_goes_on_bit_for_bit(host, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fields = worlds.with_island(worlds.fields(worlds.plane(10, 12))).astype(np.float32)
    noise_for(fields, "hybrid", periodic="x").save("a noise.nc")
    packed(fields.fillna(0), np.float32).tofile("whole.in")
    printed = run(host, "whole")
    assert "1 absent.nc does not exist" in printed
    assert "1 Expected a state of the shape (12, 10, 4)" in printed
    assert "1 Expected `before` of the state's shape (12, 10, 4), got (14, 12, 4)." in printed
    run(host, "resumed", LD_PRELOAD=own_libraries())
    assert Path("resumed.out").read_bytes() == Path("whole.out").read_bytes()

    how = {"tensors": TENSORS, "members": 1, "leads": [4], "seed": 7}
    members = lu.run_ensemble(lambda x, grid, dt: 0.99 * x, fields, "a noise.nc", **how)
    expected = packed(members.isel(lead=0, member=0).fillna(0))
    expected = np.pad(expected, [(0, 0), (1, 1), (1, 1)], constant_values=-9)
    found = np.fromfile("whole.out", np.float32).reshape(expected.shape)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


def test_a_python_that_cannot_start_is_a_code(host, tmp_path):
    printed = run(host, "whole", 3, PYTHONHOME=str(tmp_path))
    assert f"\n{NO_PYTHON} {sys.executable} did not start" in printed


def test_a_package_that_cannot_be_imported_is_a_code(host, tmp_path):
    (tmp_path / "learn_lu.py").write_text("raise SystemExit('broken')")
    printed = run(host, "whole", 3, PYTHONPATH=str(tmp_path))
    assert f"\n{NO_PYTHON} {sys.executable} raised SystemExit('broken')" in printed


@pytest.mark.skipif(sys.platform != "linux", reason="LD_PRELOAD is Linux's")
def test_a_python_that_has_gone_is_a_code(host, tmp_path, monkeypatch):
    monkeypatch.setattr(building, "_shared_python", lambda: tmp_path / "gone.so")
    building.build_library(tmp_path)
    printed = run(host, "whole", 3, LD_PRELOAD=str(tmp_path / "liblearn_lu.so"))
    assert f"\n{NO_PYTHON} Python cannot be loaded" in printed
    assert "gone.so" in printed
