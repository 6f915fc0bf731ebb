"""The C++ kernels against the references, and how they are built."""

import platform
import shutil

import pytest
import torch

from learn_lu.kernels import backend, native
from learn_lu.kernels.compiler import find_compiler
from learn_lu.kernels.dispatch import sweep
from tests.kernels import cases
from tests.kernels.cases import DTYPES, EDGES, MASKS, assert_matches_reference, make

pytestmark = pytest.mark.skipif(find_compiler() is None, reason="needs a C++ compiler")


@DTYPES
def test_cpu_tensors_take_the_native_kernels(dtype):
    assert backend.choose(torch.device("cpu"), dtype) == "native"


@DTYPES
@EDGES
@MASKS
@pytest.mark.parametrize("reach", [0.4, 1.02, 3, 100])
def test_values_and_gradients(dtype, periodic, masked, reach):
    assert_matches_reference(make(reach=reach, dtype=dtype, masked=masked), periodic)


@DTYPES
@pytest.mark.parametrize("space", [(1, 1), (2, 3), (5, 7), (3, 13), (3, 16), (9, 17), (3, 46)])
def test_rows_that_end_anywhere_in_a_vector(dtype, space):
    for reach, masked in [(0.9, False), (3, False), (0.9, True)]:
        tensors = make(space, reach=reach, dtype=dtype, masked=masked)
        assert_matches_reference(tensors, (True, False))


@pytest.mark.parametrize("reach", [1, 3])
def test_points_exactly_on_cells(reach):
    fields, offsets, carriers, wet = make(reach=reach)
    assert_matches_reference((fields, offsets.floor(), carriers, wet), (True, False))


def test_points_exactly_on_a_closed_edge():
    fields, offsets, carriers, wet = make()
    assert_matches_reference((fields, offsets.sign() / 2, carriers, wet), (False, False))


@pytest.mark.parametrize("wanted", [(0,), (1,), (1, 2)], ids=str)
def test_gradients_of_some_inputs(wanted):
    assert_matches_reference(make(masked=True), (True, False), wanted)


@DTYPES
@EDGES
@MASKS
def test_nan_and_huge_offsets(dtype, periodic, masked):
    cases.assert_survives_wild_offsets(dtype, periodic, masked)


def test_strided_inputs():
    tensors = [tensor.mT.contiguous().mT for tensor in make(masked=True)]
    assert_matches_reference(tensors, (True, False))


def test_an_empty_batch():
    results = cases.value_and_gradients(sweep, make(counts=(0, 3, 2, 1)), (True, True))
    assert results[0].shape == (0, 3, 1, 7, 37)


@pytest.mark.parametrize("wanted", [(0, 1, 2), (1, 2)], ids=str)
def test_threads_do_not_change_a_bit(wanted):
    tensors, before, results = make((21, 37), reach=1.1), torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(cases.value_and_gradients(sweep, tensors, (True, True), wanted))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results, rtol=0, atol=0)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flag is for x86")
def test_the_portable_code_that_other_processors_run(monkeypatch):
    monkeypatch.setattr(native, "_TUNINGS", [["-march=x86-64", "-O0"]])
    library = native._library.__wrapped__(torch.float32)
    assert library is not None
    monkeypatch.setattr(native, "_library", lambda dtype: library)
    for reach in (0.9, 3):
        assert_matches_reference(make(reach=reach, dtype=torch.float32, masked=True), (True, False))


def test_a_changed_header_is_rebuilt_and_an_unchanged_one_is_not(tmp_path, monkeypatch):
    sources = tmp_path / "cpp"
    sources.mkdir()
    (sources / "library.cpp").write_text('#include "part.h"\n')
    (sources / "part.h").write_text("int answer = 1;\n")
    monkeypatch.setattr(native, "_SOURCES", sources)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    command = [find_compiler(), "-shared", "-fPIC"]
    first = native._build(command)
    written = first.stat().st_mtime_ns
    assert native._build(command).stat().st_mtime_ns == written
    (sources / "part.h").write_text("int answer = 2;\n")
    assert native._build(command) != first


def test_a_compiler_that_fails_is_reported_with_its_reason(monkeypatch, caplog, tmp_path):
    (old := tmp_path / "g++").write_text("#!/bin/sh\necho 'error: no such standard' >&2; exit 1\n")
    old.chmod(0o755)
    for compiler, reason in [(shutil.which("false"), "status 1"), (old, "error: no such standard")]:
        monkeypatch.setattr(native, "find_compiler", lambda path=compiler: path)
        assert native._library.__wrapped__(torch.float32) is None
        assert f"could not build the torch.float32 kernels ({reason})" in caplog.text
