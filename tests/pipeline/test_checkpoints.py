"""A fit that is stopped anywhere goes on to the same bits."""

import contextlib
import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from torch.optim.optimizer import register_optimizer_step_pre_hook

import learn_lu as lu
from learn_lu.errors import BlowUp, InputError
from learn_lu.fit.descent.checkpoints import Checkpoints, keeping, once
from learn_lu.formats.checkpoint_file import read_checkpoint, write_checkpoint
from tests.pipeline.runs import DATA, attempt, contents, learn, weather

SMALL = {
    "network": {"steps": 4, "batch": 16, "width": 4, "blocks": 1, "refit": 2.0},
    "calibration": {"steps": 3, "leads": 2, "validation_leads": 2, "validation_starts": 2},
    "progress": False,
}
RIVALS = f"{DATA} ensemble.baselines=[additive] noise.calibrate=true noise.calibration.steps=3"
COMMAND = f"{RIVALS} noise.calibration.leads=1 compute.checkpoint_seconds=0"


@pytest.fixture(scope="module")
def train():
    pairs = lu.make_pairs(weather(24), progress=False)
    maps = lu.estimate_maps(pairs, smoothness=1.0)
    return lambda **options: lu.train_noise(**{"pairs": pairs, "maps": maps} | SMALL | options)


def after_each_save(action):
    def write(path, identity, phases):
        write_checkpoint(path, identity, phases)
        action(path, phases)

    return mock.patch("learn_lu.steps.resuming.write_checkpoint", write)


@contextlib.contextmanager
def adam_steps():
    steps = []
    with register_optimizer_step_pre_hook(lambda o, *_: steps.append(type(o).__name__)):
        yield lambda: steps.count("AdamW")


def test_a_fit_resumes_from_within_each_descent_and_between_them(train):
    saved = {}

    def keep(path, phases):
        if phases and ("state" in phases[-1] or len(phases) % 8 == 0):
            saved.setdefault(len(phases), []).append((path.read_bytes(), done()))

    with adam_steps() as done, after_each_save(keep):
        whole = train(checkpoint="fit.checkpoint", checkpoint_seconds=0)
    assert sum(len(versions) > 1 for versions in saved.values()) >= 3, list(saved)
    for versions in saved.values():
        content, before = versions[(len(versions) - 1) // 2]
        Path("fit.checkpoint").write_bytes(content)
        with adam_steps() as rest:
            xr.testing.assert_identical(train(checkpoint="fit.checkpoint"), whole)
        assert before + rest() == done()


def test_the_command_resumes_by_itself_in_a_baseline_and_then_tidies_up(data):
    with adam_steps() as whole:
        learn(f"{COMMAND} output=whole")

    def interrupt(*_):
        if done() == whole() - 1:
            raise KeyboardInterrupt

    with adam_steps() as done, after_each_save(interrupt):
        assert attempt(COMMAND).error == "130"
    with adam_steps() as done, after_each_save(interrupt):
        assert "other settings or data is ignored" in attempt(f"{COMMAND} seed=1").printed
    assert done() == whole() - 1
    with adam_steps() as rest:
        assert "fit: resuming" in learn(COMMAND).printed
    assert rest() == 1
    for name in ("noise.nc", "baseline_noise/additive.nc", "scores.csv"):
        assert contents("out")[name] == contents("whole")[name]
    assert not list(Path("out").rglob("*.checkpoint"))


def test_a_checkpoint_that_does_not_suit_is_refused_and_kept(train):
    path, quick = Path("fit.checkpoint"), {"kind": "eof", "amplitude": 1.0, "calibrate": False}
    train(checkpoint=path, **quick)
    content, other = path.read_bytes(), lu.make_pairs(weather(24, seed=1), progress=False)
    for change, named in [
        ({"seed": 1}, "seed"),
        ({"modes": 2}, "noise.modes"),
        ({"pairs": other}, "pairs"),
    ]:
        with pytest.raises(InputError, match=f"differs in: {named}. Delete it"):
            train(checkpoint=path, **quick, **change)
    assert path.read_bytes() == content
    for damaged in (content[:-100], b"", b"my notes"):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="is no checkpoint of a fit, or is damaged"):
            train(checkpoint=path, **quick)
        assert path.read_bytes() == damaged
    with pytest.raises(InputError, match="Cannot keep a checkpoint"):
        train(checkpoint=".", **quick)


def test_a_checkpoint_is_refused_once_the_thickness_of_the_levels_is_corrected():
    def train(thickness):
        truth = weather(16).expand_dims(depth=[1.0, 2.0], axis=1)
        pairs = lu.make_pairs(truth.assign_coords(dz=("depth", thickness)), progress=False)
        still = 0 * pairs["p"].isel(role=0, drop=True).drop_attrs()
        maps, quick = xr.Dataset({"dx": still, "dy": still}), {"kind": "eof", "progress": False}
        lu.train_noise(pairs, maps=maps, checkpoint="fit.checkpoint", **quick)

    with after_each_save(mock.Mock(side_effect=KeyboardInterrupt)):
        with pytest.raises(KeyboardInterrupt):
            train([1.0, 1.0])
        with pytest.raises(InputError, match=r"differs in: coordinates\."):
            train([1.0, 9.0])


def test_a_blow_up_is_tried_again_and_what_followed_it_is_kept_only_if_it_recurs():
    def unstable(_):
        raise BlowUp("NaN")

    def fit(first, second):
        with keeping(Checkpoints(phases, lambda _: None, 0)):
            try:
                found = once("first", first)
            except BlowUp:
                found = None
            return found, once("second", lambda _: second)

    phases = []
    assert fit(unstable, "old") == fit(unstable, "new") == (None, "old")
    assert fit(lambda _: "mended", "new") == ("mended", "new")


def test_later_formats_and_pickles_are_refused():
    text = np.frombuffer(json.dumps({"format_version": 99}).encode(), np.uint8)
    for array, message in [(text, "Upgrade"), (np.array([{}]), "no checkpoint")]:
        np.savez("file.npz", checkpoint=array)
        with pytest.raises(InputError, match=message):
            read_checkpoint(Path("file.npz").read_bytes(), "file.npz")


def test_a_failed_write_leaves_the_last_checkpoint():
    path = Path("fit.checkpoint")
    write_checkpoint(path, {}, [1])
    with mock.patch("os.fsync", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        write_checkpoint(path, {}, [2])
    assert read_checkpoint(path.read_bytes(), "")[1] == [1]
    assert list(Path().iterdir()) == [path]
