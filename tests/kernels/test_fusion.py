import functools

import pytest
import torch

from learn_lu.kernels import fusion
from learn_lu.kernels.compiler import find_compiler
from learn_lu.kernels.fusion import fused, fusing
from learn_lu.kernels.stencil import Stencil

pytestmark = pytest.mark.skipif(find_compiler() is None, reason="needs a C++ compiler")


@pytest.fixture(autouse=True)
def _defaults(monkeypatch):
    monkeypatch.delenv("LEARN_LU_COMPILE", raising=False)
    monkeypatch.setattr(fusion, "_failed", False)


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that were captured. They run as they are, which spares Inductor's seconds."""
    captured = []

    def record(graph, inputs):
        captured.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=record))
    return captured


def tendency():
    stencil = Stencil(torch.arange(5 * 6 * 9.0).sin().view(5, 6, 9), -1)
    return lambda fields: fields * stencil(fields)


def members(count):
    return torch.arange(count * 6 * 9.0).cos().view(count, 6, 9).clone()


def test_inductor_gives_eager_values_for_any_batch(monkeypatch):
    from torch._inductor import config

    # From a cold cache, probing the instruction sets and parsing their headers take half a minute.
    monkeypatch.setattr(config.cpp, "vec_isa_ok", False)
    monkeypatch.setattr(config, "cpp_cache_precompile_headers", False)
    eager = tendency()
    compiled = fused(eager)
    for count, stance in [(3, "default"), (7, "fail_on_recompile")]:
        with fusing(), torch.compiler.set_stance(stance):
            actual = compiled(members(count))
        torch.testing.assert_close(actual, eager(members(count)))
    assert not fusion._failed


def test_gradients_pass_through_compiled_code(monkeypatch):
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend="aot_eager"))
    eager = tendency()
    compiled = fused(eager)
    for count, stance in [(3, "default"), (7, "fail_on_recompile")]:
        fields = members(count).requires_grad_()
        with fusing(), torch.compiler.set_stance(stance):
            actual = compiled(fields)
        expected = eager(fields)
        assert "Compiled" in actual.grad_fn.name()
        grads = [torch.autograd.grad(out, fields, fields.detach()) for out in (actual, expected)]
        torch.testing.assert_close(*grads)


def test_a_new_batch_size_does_not_recompile(graphs):
    compiled = fused(tendency())
    with fusing():
        # Six and nine are also the grid's sizes, and the last two are views of other shapes.
        for fields in [*map(members, (6, 9, 2)), members(8)[:5], members(4)[None][0]]:
            compiled(fields)
    assert len(graphs) == 1


@pytest.mark.parametrize(
    ("work", "environment", "compiles"),
    [
        (10, {}, False),
        (1e9, {}, True),
        (10, {"LEARN_LU_COMPILE": "1"}, True),
        (1e9, {"LEARN_LU_COMPILE": "0"}, False),
        (1e9, {"LEARN_LU_BACKEND": "torch"}, False),
    ],
)
def test_only_work_that_repays_it_is_compiled(graphs, monkeypatch, work, environment, compiles):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with fusing(work):
        fused(tendency())(members(2))
    assert bool(graphs) == compiles


def test_a_failed_compilation_is_reported_once_and_runs_eagerly(monkeypatch, caplog):
    def broken(graph, inputs):
        raise RuntimeError("no headers")

    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=broken))
    eager = tendency()
    with fusing():
        for _ in range(2):
            torch.testing.assert_close(fused(eager)(members(2)), eager(members(2)))
    assert caplog.text.count("torch.compile failed") == 1
