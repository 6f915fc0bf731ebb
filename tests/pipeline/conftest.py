import contextlib
import shutil

import pytest

from tests.pipeline.runs import DATA, learn, weather


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LEARN_LU_COMPILE", "0")


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """A folder with data.nc and its finished run in `out`, which no test may change."""
    folder = tmp_path_factory.mktemp("reference")
    with contextlib.chdir(folder):
        weather().to_netcdf("data.nc")
        learn(DATA)
    return folder


@pytest.fixture
def data(reference, tmp_path):
    """The reference's data.nc here. Through a link, it counts as the same input."""
    (tmp_path / "data.nc").symlink_to(reference / "data.nc")


@pytest.fixture
def finished(reference, data, tmp_path):
    """A copy of the reference's run here."""
    return shutil.copytree(reference / "out", tmp_path / "out")
