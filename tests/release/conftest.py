import zipfile

import pytest

from tests.release.cases import PINNED


@pytest.fixture(params=sorted(PINNED.iterdir()), ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def unpack(release, tmp_path, monkeypatch):
    """Puts one of the release's runs in the current folder, which is empty."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LEARN_LU_COMPILE", "0")

    def extract(name):
        with zipfile.ZipFile(release / f"{name}.zip") as archive:
            archive.extractall()

    return extract
