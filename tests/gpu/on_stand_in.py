"""The package on a stand-in for a GPU. test_stand_in.py runs these in a process of their own,
because torch cannot forget a device once it is registered."""

import threading
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import learn_lu as lu
from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.time_loop import Forecaster, Members
from learn_lu.formats.scores_file import read_scores
from learn_lu.geometry.sphere import Sphere
from learn_lu.models.persistence import Persistence
from learn_lu.noise.memory import GaussianDraws
from scripts.benchmarks import launches, stand_in
from tests.api.seas import TYPES, sloping_sea
from tests.geometry.exact import randn
from tests.geometry.test_curvilinear import tripolar
from tests.noise.rich import hybrid_noise, rich_noise
from tests.pipeline.runs import learn

# Adam magnifies the rounding of gradients near zero, so the scores are compared in float64.
SMALL = (
    f"{launches.TWIN} precision=float64 twin.size=16 twin.interval=0.032 "
    "noise.network.steps=2 noise.calibration.steps=2 noise.network.scales=1 noise.network.blocks=1 "
    "transport.iterations=1 ensemble.leads=[2]"
)


def counted(kind, work):
    before = stand_in.counts.copy()
    work()
    return launches.Record("", 0, stand_in.counts - before).total(kind)


def test_the_stand_in_refuses_and_counts_what_cuda_does():
    with stand_in.available() as device:
        x, host, threads = torch.ones(4, 4, device=device), torch.Generator(), []
        for mistake in (lambda: x + torch.ones(4), x.numpy, lambda: x.normal_(generator=host)):
            with pytest.raises((RuntimeError, TypeError), match="device"):
                mistake()
        for waiting in (
            lambda: x[:, [0, 2]],
            lambda: x[x > 0],
            lambda: bool(x.any()),
            lambda: x.new_tensor([1.0]),
            lambda: torch.tensor([1.0], device=device),
            lambda: torch.ones(4).to(x, non_blocking=True),
            x.tolist,
        ):
            assert counted("waits", waiting) == 1
        assert counted("launches", lambda: (2 * x[1:].T).sum()) == 2
        assert counted("undefined", lambda: torch.fft.irfft(torch.complex(x, x))) == 1
        x.requires_grad_().register_hook(lambda _: threads.append(threading.current_thread()))
        x.sum().backward()
        assert threads[0] is not threading.current_thread()


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    """The folder of both runs, and the records and undefined FFTs of that on the device."""
    folder, before = tmp_path_factory.mktemp("runs"), stand_in.counts.copy()
    # These iterations change no score, and would take a third of the time.
    with mock.patch("learn_lu.verify.distortion._INNER_ITERATIONS", 2):
        learn(f"{SMALL} output={folder}/cpu device=cpu")
        with launches.as_gpu(), launches.recording() as records:
            learn(f"{SMALL} output={folder}/device")
    return folder, records, launches.Record("", 0, stand_in.counts - before)


def test_the_default_run_ends_with_the_scores_of_the_cpu(command):
    folder, _, whole = command
    actual, expected = (read_scores(folder / name / "scores.csv") for name in ("device", "cpu"))
    assert "transport" in set(actual.method)
    pd.testing.assert_frame_equal(actual, expected, rtol=1e-5, atol=1e-12)
    assert not whole.places("undefined")


@pytest.mark.parametrize(
    ("label", "waits", "uploads", "most_launches"),
    [
        ("Plain interval", 0, 0, 45),
        ("Transport interval", 0, 0, 321),
        ("Network step", 1, 2, 570),
        ("Calibration step", 1, 1, 2000),
    ],
)
def test_waits_and_launches(command, label, waits, uploads, most_launches):
    # The first of each kind also sends the grid's tables to the device.
    _, *records = (record for record in command[1] if record.label == label)
    assert records
    for record in records:
        assert record.total("waits") == waits, record.places("waits")
        assert record.total("uploads") == uploads, record.places("uploads")
        assert 0 < record.total("launches") <= most_launches


def globe():
    mask = np.ones((9, 12), bool)
    mask[3:5, 2:4] = False
    return Sphere.whole(9, 12).with_mask(mask)


@pytest.mark.parametrize(
    ("grid_of", "scales"),
    [(globe, 3), (globe, None), (partial(tripolar, 6, True), 1)],
    ids=["U-Net", "flow", "local"],
)
def test_maps_on_the_sphere_with_land_make_no_wait(grid_of, scales):
    grid, model = grid_of(), Persistence({"h": "density", "f": "scalar", ("u", "v"): "vector"})
    state = 3 + randn(2, 4, *grid.shape).tanh()
    noise = rich_noise(grid)
    if scales:
        noise = hybrid_noise(grid, model, state[:1], squarings=1, scales=scales, cut=True)
        parts = {"last_map_weight": grid.table(0.5), "intermittent": (1,)}
        noise = replace(noise, hybrid=replace(noise.hybrid, **parts))

    def two_intervals(state):
        transport = Transport(replace(noise, non_negative=(0, 1)).like(state), model)
        forecaster = Forecaster(model, grid, 0.1, transport, audit=True)
        draws = GaussianDraws.seeded(0, [0], 2, state.device)
        members = forecaster.step(Members(state, clock=state.new_zeros(2)), draws)
        before = stand_in.counts.copy()
        members = forecaster.step(members, draws)
        return stand_in.counts - before, members.state.cpu()

    _, expected = two_intervals(state)
    with launches.as_gpu() as device:
        counts, actual = two_intervals(state.to(device))
    assert [key for key in counts if key[0] != "launches"] == []
    torch.testing.assert_close(actual, expected, rtol=1e-9, atol=1e-9)


def test_an_ensemble_on_levels_makes_no_wait():
    sea, _ = sloping_sea(steps=24)
    pairs = lu.make_pairs(sea, tensors=TYPES, periodic="x", precision="float64", progress=False)
    noise = lu.train_noise(
        pairs,
        maps=lu.estimate_maps(pairs, smoothness=0.01),
        amplitude=1.0,
        network={"steps": 2, "width": 8, "blocks": 1},
        calibration={"steps": 0, "validation_leads": 1, "validation_starts": 1},
        progress=False,
    )
    start = sea.isel(time=-1, drop=True).drop_vars("depth_bounds")
    options = {"tensors": TYPES, "members": 2, "leads": 2, "seed": 0, "progress": False}
    expected = lu.run_ensemble("persistence", start, noise, device="cpu", **options)
    with launches.as_gpu(), launches.recording() as records:
        actual = lu.run_ensemble("persistence", start, noise, **options)
    assert {kind for kind, _ in records[-1].counts} == {"launches"}
    xr.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-9)
