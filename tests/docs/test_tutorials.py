"""Each tutorial runs at a small size, with the checks that it makes, and draws what it shows."""

from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

from learn_lu.report.evaluation import Evaluation
from tests.docs.pages import TUTORIALS, run_tutorial

SIZES = {
    "conservation": {"CELLS": 32, "MEMBERS": 200, "STEPS": 4},
    "reading-a-report": {"CELLS": 16, "TIMES": 60, "MEMBERS": 4, "STARTS": 4},
    "numpy-model": {
        **{"FINE": 24, "COARSE": 8, "TIMES": 16, "SPIN_UP": 4},
        **{"MEMBERS": 2, "STARTS": 1, "LEADS": [1, 2], "BASELINES": []},
        "TRAINING": {"kind": "eof", "modes": 2, "amplitude": 1.0, "calibration": {"steps": 0}},
    },
    "first-noise": {
        "ROWS": 8,
        "DAYS": 13,
        "MEMBERS": 2,
        "STARTS": 2,
        "TRAINING": {
            "modes": 2,
            "amplitude": 1.0,
            "network": {"steps": 2, "width": 4},
            "calibration": {"steps": 1, "leads": 1, "validation_leads": 1, "validation_starts": 2},
        },
    },
}


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_the_tutorial_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LEARN_LU_COMPILE", "0")
    # The whole page takes longer than the rest of a tutorial, and has tests of its own.
    monkeypatch.setattr(Evaluation, "report", lambda self, path: Path(path))
    matplotlib.use("agg")
    shown = run_tutorial(page, SIZES[page.stem])
    plt.close("all")
    assert sorted(shown) == sorted(file.name for file in Path().glob("*.png"))
    assert all(page.with_name(name).exists() for name in shown)
