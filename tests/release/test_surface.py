"""What could be typed for a release can still be typed."""

import json
import re
import shutil
from pathlib import Path

import pytest

import learn_lu as lu
from learn_lu import cli
from tests.docs.pages import fake_cdsapi, run_python, write_stand_ins
from tests.pipeline.runs import load
from tests.release import surface
from tests.release.cases import PINNED, learn


@pytest.fixture
def promised(release):
    return json.loads((release / "surface.json").read_text())


def broken_calls(old, new):
    """Why some call that fitted the `old` parameters no longer fits, or means something else."""
    positional = [p for p in old if p.startswith("POSITIONAL")]
    faults = [f"moved: {p}" for p, q in zip(positional, new, strict=False) if not _serves(q, p)]
    faults += [f"lost: {p}" for p in old if not any(_serves(q, p) for q in new)]
    needed = [q for q in new if "=" not in q and not q.startswith("VAR_")]
    return faults + [f"now needed: {q}" for q in needed if not any(_serves(q, p) for p in old)]


def _serves(new, old):
    """A parameter may gain a default, and one that was keyword-only may gain a position."""
    forms = {old, old.replace("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD")}
    return new in forms or new.partition("=")[0] in forms


@pytest.mark.parametrize(
    ("changed", "fits"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, True),
        (lambda a=None, b=1, c=2: 0, True),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=1, *, c=3: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
        (lambda a, b=1: 0, False),
    ],
)
def test_the_check_of_signatures_tells_additions_from_breaks(changed, fits):
    old = surface.parameters(lambda a, b=1, *, c=2: 0)
    assert fits == (not broken_calls(old, surface.parameters(changed)))


def test_every_function_takes_what_it_took(promised):
    assert set(promised["names"]) <= set(lu.__all__)
    now = surface.callables()
    faults = {
        name: broken_calls(old, surface.parameters(now[name]))
        for name, old in promised["signatures"].items()
    }
    assert not {name: found for name, found in faults.items() if found}


def test_every_group_keeps_its_options(promised):
    for group, options in promised["groups"].items():
        assert set(options) <= {file.stem for file in (cli.CONFIG_FOLDER / group).glob("*.yaml")}


def test_every_key_takes_the_value_that_it_had(promised):
    for choice, overrides in promised["settings"].items():
        learn(f"{choice} {overrides} --cfg job")


def test_every_flag_is_kept(promised):
    for command, flags in promised["flags"].items():
        assert set(flags) <= set(surface.flags(command))


@pytest.mark.parametrize("page", sorted({file.stem for file in PINNED.glob("*/examples/*.txt")}))
def test_the_examples_in_its_docs_run_unchanged(release, unpack, page, monkeypatch):
    if not (examples := release / "examples" / f"{page}.txt").exists():
        pytest.skip("this release had no examples on that page")
    unpack("coast_network")
    write_stand_ins(load("data.nc"))
    Path("runs").mkdir()
    shutil.move("run", "runs/era5")
    shutil.copy("runs/era5/noise.nc", "noise.nc")
    fake_cdsapi(monkeypatch, load("data.nc"))
    names = {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", examples.read_text(), re.M | re.S):
        run_python(block, examples, names)
    assert len(names) > 2
