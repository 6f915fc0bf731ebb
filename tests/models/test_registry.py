import sys

import pytest
import torch

from learn_lu.errors import InputError
from learn_lu.geometry.grid import Grid
from learn_lu.models.base import Model
from learn_lu.models.persistence import Persistence
from learn_lu.models.registry import make_model

TENSORS = {"q": "density"}
GRID, STATE = Grid.box([4]), torch.ones(1, 1, 4)
SOURCE = """
import torch

class Growth(torch.nn.Module):
    tensors = {"c": "scalar"}

    def __init__(self, rate):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(rate))

    def forward(self, state, grid, dt):
        return state * (1 + self.rate * dt)
"""


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    (tmp_path / "my_lab").mkdir()
    (tmp_path / "my_lab" / "ocean.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    yield
    for name in ("my_lab", "my_lab.ocean"):
        sys.modules.pop(name, None)


def test_tensors_reach_only_the_classes_that_take_them():
    assert make_model("persistence", TENSORS).tensors == TENSORS
    assert make_model("advection_diffusion").tensors == {"f": "scalar"}
    water = make_model("thermal_shallow_water", TENSORS, kappa=0.5)
    assert (list(water.tensors), water.kappa) == (["h", "theta", "u", "v"], 0.5)


@pytest.mark.usefixtures("users_folder")
@pytest.mark.parametrize("path", ["my_lab.ocean:Growth", "my_lab.ocean.Growth"])
def test_a_users_class_is_found_in_the_current_directory(path):
    model = make_model(path, TENSORS, rate=2.0)
    assert torch.equal(model(STATE, GRID, 0.5), 2 * STATE)
    assert model.tensors == {"c": "scalar"}
    assert len(list(model.parameters())) == 1


def test_a_model_is_kept_and_a_function_wrapped():
    model = Persistence(TENSORS)
    assert make_model(model, {"other": "scalar"}) is model
    wrapped = make_model(lambda state, grid, dt: state + dt, TENSORS)
    assert torch.equal(wrapped(STATE, GRID, 2.0), 3 * STATE)
    assert list(wrapped.invariants(STATE, GRID)) == ["q"]


def test_a_model_without_tensors_gets_them_on_a_copy():
    class Still(Model):
        def forward(self, state, grid, dt):
            return state

    model = Still()
    assert make_model(model, TENSORS).tensors == make_model(Still, TENSORS).tensors == TENSORS
    assert not hasattr(model, "tensors")


def test_a_result_of_the_wrong_shape_is_named():
    with pytest.raises(InputError, match=r"shape \(1, 1, 4\), but returned \(1, 4\)"):
        make_model(lambda state, grid, dt: state[0], TENSORS)(STATE, GRID, 1.0)


@pytest.mark.usefixtures("users_folder")
@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("barotropic", {}, "Choose from .*barotropic_vorticity"),
        ("./ocean.py", {}, "package.module:Class"),
        (None, {}, "Choose from"),
        ("persistence", {}, "Pass `tensors`"),
        (lambda state, grid, dt: state, {}, "Pass `tensors`"),
        (lambda state: state, {}, r"must take \(state, grid, dt\)"),
        ("thermal_shallow_water", {"kapa": 1}, "no option 'kapa'. It takes coriolis, kappa"),
        (Persistence(TENSORS), {"step": 1}, "already built"),
        ("my_lab.lake:Growth", {}, "cannot be imported"),
        ("my_lab.ocean:Decay", {}, r"classes are \['Growth'\]"),
        ("my_lab.ocean:Growth", {}, "needs the option 'rate'"),
    ],
)
def test_mistakes_are_named(model, options, message):
    with pytest.raises(InputError, match=message):
        make_model(model, **options)
