"""What only CUDA's branches do, with CPU tensors sent down them."""

import functools
import threading
from dataclasses import replace

import numpy as np
import pytest
import torch

from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.time_loop import Forecaster
from learn_lu.errors import NumericalWarning
from learn_lu.fit import hindcasts
from learn_lu.fit.descent.loop import descend
from learn_lu.fit.hindcasts import Hindcasts
from learn_lu.fit.pairs import Pairs
from learn_lu.fit.series import Series
from learn_lu.geometry import solvers
from learn_lu.geometry.folds import Folds
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.pullback import pullback
from learn_lu.geometry.spectral import divergence_free
from learn_lu.geometry.sphere import Sphere
from learn_lu.geometry.tensors import SCALAR, Schema
from learn_lu.kernels import fusion
from learn_lu.kernels.compiler import find_compiler
from learn_lu.models.persistence import Persistence
from learn_lu.noise.noise import Noise
from learn_lu.noise.tail import Tail, bands
from tests.geometry.exact import randn

GRID = Grid.box((8, 8), boundaries=("periodic", "wall"))


@pytest.fixture
def compiling(monkeypatch):
    """Autograd is compiled as for CUDA, but no code is generated."""
    if find_compiler() is None:
        pytest.skip("needs a C++ compiler")
    monkeypatch.delenv("LEARN_LU_COMPILE", raising=False)
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend="aot_eager"))
    with fusion.fusing():
        yield


def stop_peeking(monkeypatch):
    for module in ("maps", "folds", "pullback", "solvers"):
        monkeypatch.setattr(f"learn_lu.geometry.{module}.can_peek", lambda tensor: False)


@pytest.mark.parametrize("incompressible", [False, True])
def test_a_checkpointed_roll_out_is_differentiated_on_another_thread(
    compiling, monkeypatch, incompressible
):
    model = Persistence({"t": "scalar"})
    model.forward = lambda state, grid, dt: _SMOOTHED(state)
    series = Series.of(randn(8, 1, 8, 8))
    trial = Hindcasts.of(Forecaster(model, GRID, 1.0), Pairs(series, series, series), 3)
    e, times = 0.02 * randn(2, 2, 8, 8), torch.ones(2, int(bands(GRID).max()) + 1).double()
    wanted = [e.requires_grad_(), times.requires_grad_()]

    def gradients():
        tail = Tail(torch.full_like(times, 0.005), times, GRID.wet[None])
        noise = Noise(GRID, 0 * e[0], e, times[0, :2], 1.0, tail=tail)
        transport = Transport(replace(noise, incompressible=incompressible), model)
        loss, found = trial.loss(transport, np.array([0]), 2, 0), []
        thread = threading.Thread(target=lambda: found.extend(torch.autograd.grad(loss, wanted)))
        thread.start()
        thread.join()
        return found

    kept = gradients()
    monkeypatch.setattr(hindcasts, "_MOST_KEPT_VALUES", 0)
    assert [gradient.abs().max() > 0 for gradient in kept] == [True, True]
    torch.testing.assert_close(gradients(), kept)


_SMOOTHED = fusion.fused(lambda x: (x * x.roll(1, -1).cos()).sin())


def test_the_transpose_of_a_compiled_operator_is_reused_and_differentiated(compiling):
    matrix = randn(3, 3)
    transpose = solvers.adjoint(fusion.fused(lambda x: x @ matrix.sin()), randn(2, 3))
    torch.autograd.gradcheck(transpose, randn(2, 3).requires_grad_())
    torch.testing.assert_close(transpose(matrix[:2]), matrix[:2] @ matrix.sin().T)


@pytest.mark.parametrize("grid", [GRID, Sphere.whole(7, 8)], ids=["channel", "sphere"])
def test_the_gradient_of_the_projection_is_its_transpose(grid, compiling):
    """Also where there is nothing to remove, so that no iteration runs."""
    vectors, change, weights = randn(3, 1, 2, *grid.shape)
    free = divergence_free(vectors, grid)[0].requires_grad_()
    (gradient,) = torch.autograd.grad(divergence_free(free, grid)[0], free, weights)
    expected = (divergence_free(change, grid)[0] * weights).sum()
    torch.testing.assert_close((gradient * change).sum(), expected)


def test_conjugate_gradients_stop_soon_after_they_converge(monkeypatch):
    def solve():
        calls, diagonal = [], torch.linspace(1, 3, 50)
        operator = lambda x: calls.append(1) or diagonal * x  # noqa: E731
        rhs = randn(2, 50).float()
        found = solvers.conjugate_gradients(operator, rhs, tolerance=1e-5, iterations=4000)
        return found, len(calls)

    expected, needed = solve()
    stop_peeking(monkeypatch)
    actual, taken = solve()
    assert needed < taken < needed + 8
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)


def trained(scale):
    """The size of maps that fold in some batches, after a few steps, and the batches drawn."""
    size, random, folds = (
        torch.ones(()).double().requires_grad_(),
        np.random.default_rng(0),
        Folds(),
    )
    fields, shapes, batches = randn(1, 1, 8, 8), randn(1, 2, 8, 8), []

    def loss():
        batches.append(random.choice([0.01, scale]))
        d = size * batches[-1] * shapes
        return pullback(fields, d, Schema.all_of(SCALAR, "t"), GRID, folds).square().mean()

    descend([{"params": [size], "lr": 0.05}], loss, None, 6, int, random=random, folds=folds)
    return size, batches


def test_a_training_step_whose_map_folds_is_taken_again_on_the_same_batch(monkeypatch):
    expected, batches = trained(0.5)
    stop_peeking(monkeypatch)
    actual, with_repeats = trained(0.5)
    assert len(with_repeats) > len(batches) == 6
    torch.testing.assert_close(actual, expected, rtol=1e-10, atol=0)
    with pytest.warns(NumericalWarning, match="in 3 of its batches"):
        trained(1e4)
