import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    # Workers that each use every core slow one another severalfold.
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(scope="session")
def real_data():
    """The folder of real files that data/README.md describes."""
    folder = os.environ.get("LEARN_LU_TEST_DATA")
    if not folder:
        pytest.skip("LEARN_LU_TEST_DATA does not name a folder of real data")
    return Path(folder).resolve()
