from pathlib import Path

import pytest

from tests.pipeline.runs import QUICK, learn, load, refusal, score

FILTER = (
    f"experiment=assimilation {QUICK} twin.size=16 twin.coarsen=2 twin.spin_up=2 twin.stir=0.1 "
    "twin.pairs=50 precision=float64 assimilation.members=6 assimilation.spacing=2 "
    "assimilation.spin_up=2 assimilation.validation_cycles=2 output=out"
)


def test_inflations_are_compared_and_only_transport_conserves():
    printed = learn(FILTER, report=True).printed
    history = load("out/assimilation.nc")
    assert history.attrs["format_version"] == 3
    change = history["invariant_change"].max("cycle")
    assert set(change["invariant"].values) == {"mass", "energy", "momentum_x", "momentum_y"}
    assert (
        change.sel(inflation=["transport", "transport_no_drift", "transport_no_stretch"]).max()
        < 1e-14
    )
    assert (
        change.sel(inflation=["multiplicative", "rtps", "additive"], invariant="energy").min()
        > 1e-7
    )

    rmse = score("rmse")
    assert (rmse.xs(0, level="lead") < rmse.xs(1, level="lead")).all()
    assert (score("spread") > score("spread", "none")).all()
    assert (score("skill", "none") == 0).all()
    assert "rtps" in printed
    assert Path("out/report.html").read_text().count("data:image") == 2


@pytest.mark.parametrize(
    "mistake",
    [
        "assimilation.error=0",
        "assimilation.variables=[salt]",
        "assimilation.baselines=[rtpp]",
        "assimilation.members=40",
        "assimilation.spin_up=30",
    ],
)
def test_a_mistake_is_named_before_the_fit(mistake):
    assert mistake.partition("=")[0] in refusal(f"{FILTER} {mistake}")
    assert not Path("out/noise.nc").exists()
