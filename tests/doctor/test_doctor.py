"""`learn-lu doctor` passes on sound kernels, and fails on each way that one can be wrong."""

from unittest import mock

import pytest
import torch

from learn_lu.doctor import command
from learn_lu.doctor.fast_paths import FAST_PATHS
from learn_lu.errors import BlowUp
from learn_lu.kernels import native
from tests.pipeline.runs import attempt, learn, refusal

QUICK = "doctor --device cpu --size 16 --rounds 1"
needs_kernels = pytest.mark.skipif(not native.builds(torch.float32), reason="no C++ compiler")


@pytest.fixture(autouse=True)
def _nothing_to_compile(monkeypatch):
    monkeypatch.setenv("LEARN_LU_COMPILE", "0")
    monkeypatch.delenv("LEARN_LU_BACKEND", raising=False)


@pytest.fixture
def only_differences(monkeypatch):
    monkeypatch.setattr(command, "FAST_PATHS", FAST_PATHS[:1])


def verdicts(printed):
    return [line for line in printed.splitlines() if line.startswith(FAST_PATHS[0].name)]


@needs_kernels
def test_every_entry_runs_and_agrees():
    printed = learn(QUICK).printed
    assert "Device    cpu" in printed
    for path in FAST_PATHS:
        assert printed.count(f"\n{path.name}") >= 2 * (1 + path.backward)
    assert all("C++" in row and row.endswith("ok") for row in verdicts(printed))


@needs_kernels
@pytest.mark.usefixtures("only_differences")
@pytest.mark.parametrize("fault", [1.0, torch.nan])
def test_one_wrong_cell_fails_the_command(monkeypatch, fault):
    sound = native.stencil

    def faulty(fields, weights, out, dim):
        sound(fields, weights, out, dim)
        out.view(-1)[5] += fault

    monkeypatch.setattr(native, "stencil", faulty)
    outcome = attempt(QUICK)
    assert all(row.endswith("DISAGREES") for row in verdicts(outcome.printed))
    assert "LEARN_LU_BACKEND=torch" in outcome.error


@needs_kernels
def test_a_wrong_gradient_fails_the_backward_row_alone(monkeypatch):
    sound = native.sweep_backward

    def faulty(*arguments):
        sound(*arguments)
        arguments[5][1].mul_(1.01)

    monkeypatch.setattr(native, "sweep_backward", faulty)
    monkeypatch.setattr(command, "FAST_PATHS", FAST_PATHS[1:2])
    error = refusal(f"{QUICK} --precision float32")
    assert f"torch: {FAST_PATHS[1].name}, backward (float32)." in error


@needs_kernels
@pytest.mark.usefixtures("only_differences")
@pytest.mark.parametrize("error", [ZeroDivisionError, BlowUp])
def test_a_kernel_that_raises_does_not_stop_the_others(monkeypatch, error):
    monkeypatch.setattr(native, "stencil", mock.Mock(side_effect=error))
    outcome = attempt(QUICK)
    assert outcome.error is not None
    assert outcome.printed.count(f"FAILED with {error.__name__}") == 4


@pytest.mark.usefixtures("only_differences")
def test_plain_torch_is_not_passed_off_as_a_kernel(monkeypatch):
    monkeypatch.setattr(native, "builds", lambda _: False)
    rows = verdicts(learn(QUICK).printed)
    assert len(rows) == 4
    assert all("plain torch" in row and row.endswith("no fast path") for row in rows)


@pytest.mark.parametrize(
    ("flag", "cause"),
    [("--device tpu", "auto, cpu or cuda"), ("--size 3", "from 16"), ("--size 999999", "memory")],
)
def test_mistakes(flag, cause):
    assert cause in refusal(f"doctor {flag}")
