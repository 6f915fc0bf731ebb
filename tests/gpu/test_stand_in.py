import importlib.util
from pathlib import Path

import pytest

from learn_lu.kernels.compiler import find_compiler
from tests.kernels.cases import run_python


@pytest.mark.skipif(
    not importlib.util.find_spec("triton") or find_compiler() is None,
    reason="needs triton and a C++ compiler",
)
def test_the_package_on_a_stand_in_for_a_gpu():
    result = run_python(
        *("-m", "pytest", "-q", "--noconftest", Path(__file__).with_name("on_stand_in.py")),
        PYTEST_DISABLE_PLUGIN_AUTOLOAD="1",
    )
    assert " passed" in result.stdout
