"""The code in the docs runs, page by page, in a folder with small stand-ins for its files."""

import contextlib
import re
import shlex
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import xarray as xr

from learn_lu import cli
from learn_lu.formats.noise_file import decode
from learn_lu.pipeline.checks import check
from learn_lu.pipeline.run import check_parts
from learn_lu.reading.layout import Layout
from tests.docs.pages import fake_cdsapi, run_python, write_stand_ins
from tests.pipeline.runs import QUICK, learn, load, weather

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Their commands on files are run. All other commands are composed and checked.
HOW_TOS = ("reanalysis.md", "sweeps.md")
SHRINK = f"{QUICK} ensemble.baselines=[]".split()


def pressure():
    """Twelve days, which span the date at which the docs start their test period."""
    data = weather(48).rename(p="msl")
    return data.assign_coords(time=xr.date_range("2026-01-08", periods=48, freq="6h"))


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("files"), pressure()
    with contextlib.chdir(folder):
        write_stand_ins(data)
        learn(["experiment=reanalysis", "data.path=msl.nc", "output=runs/era5", *SHRINK])
        shutil.copy("runs/era5/noise.nc", "noise.nc")
    return folder


@pytest.fixture(autouse=True)
def _among_the_stand_ins(stand_ins, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(stand_ins, tmp_path / "page"))
    monkeypatch.setenv("LEARN_LU_COMPILE", "0")
    monkeypatch.setattr(sys, "path", list(sys.path))
    fake_cdsapi(monkeypatch, pressure())


def commands(block):
    """The arguments of each `learn-lu` command."""
    for line in block.replace("\\\n", " ").splitlines():
        if re.match(r"(\S*/)?learn-lu\b", line):
            yield shlex.split(line, comments=True)[1:]


def only_check(words):
    """Nothing is started or joined: no stage, no launcher and no cluster."""
    launcher = [word for word in words if word.startswith(("hydra/launcher", "hydra.launcher"))]
    if launcher:
        learn([*launcher, "--cfg", "hydra"])
    with mock.patch.object(cli, "run", lambda config, *_: (check(config), check_parts(config))):
        learn([word for word in words if word not in launcher])


def run_command(words, *, how_to):
    keys = {word.partition("=")[0] for word in words}
    if keys & {"inspect", "compare", "doctor", "build-library"}:
        if how_to:
            learn(words)
    elif how_to and keys & {"data.path", "stage"} and not keys & {"compute", "hydra/launcher"}:
        smaller = [word for word in SHRINK if word.partition("=")[0] not in keys]
        learn(words if "stage" in keys else words + smaller)
    else:
        only_check(words)


def run_page(page):
    """Returns the names that its Python blocks defined."""
    names = {"__name__": "__main__"}
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S):
        if language == "python":
            run_python(block, page, names)
        elif language == "bash":
            for words in commands(block):
                run_command(words, how_to=page.name in HOW_TOS)
    return names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_page_runs(page):
    run_page(page)


def test_the_recipe_for_other_languages_is_the_step_that_we_take():
    step = run_page(ROOT / "docs/formats.md")["step"]
    stored = load("noise.nc").sortby("lat")
    stored["correlation_time"] = ("mode", np.linspace(0, 9e4, stored.sizes["mode"]))
    assert stored.sizes["mode"] > 1
    noise = decode(stored, Layout.of(stored[["a"]]), ["msl"])
    z, xi = np.random.default_rng(1).standard_normal((2, 1, stored.sizes["mode"]))
    memory = noise.remember(torch.tensor(z), torch.tensor(xi), 900.0)
    expected = noise.increment(memory, torch.zeros(1), 900.0, None)
    later, d = step(stored, z[0], xi[0], 900.0)
    assert np.allclose(later, memory[0])
    assert np.allclose(d, expected[0], atol=1e-6 * np.abs(d).max())
