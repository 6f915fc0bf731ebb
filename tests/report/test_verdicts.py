from dataclasses import replace

import pandas as pd
import pytest

from learn_lu.report.evaluation import open_evaluation
from learn_lu.report.scores import Scores
from learn_lu.report.verdicts import against, calibration, of_forecasts
from learn_lu.report.wording import Clock, few
from tests.report.runs import NAN, Page, score_table, write_run

CLOCK = Clock.of(21600, "s", 4)
WIN, LOSS, TIE, NONE = (0.1, 0.3), (-0.3, -0.1), (-0.1, 0.5), (NAN, NAN)


def by_lead(*cases):
    return Scores(score_table({("p", i): case for i, case in enumerate(cases, 1)}, "additive"))


@pytest.mark.parametrize(
    ("ratios", "tone", "words"),
    [
        ([0.8, 1.2], "good", "is calibrated"),
        ([0.79, 1.0], "mixed", "overconfident: p at 6 h."),
        ([1.0, 1.3, 1.3, float("inf")], "mixed", "Too wide: p at 12 h to 24 h."),
        ([1.3, 1.0, 1.3], "mixed", "Too wide: p at 6 h and 18 h."),
        ([0.1, 0.2], "bad", "p at every lead"),
        ([NAN], "bad", "No spread/skill could be computed"),
    ],
)
def test_calibration(ratios, tone, words):
    verdict = calibration(by_lead(*((ratio, *WIN) for ratio in ratios)), CLOCK)
    assert verdict.tone == tone
    assert words in " ".join([verdict.headline, *verdict.details])


@pytest.mark.parametrize(
    ("bounds", "tone", "words"),
    [
        ([WIN, WIN], "good", "beats additive noise for every variable at every lead"),
        ([WIN, WIN], "good", "10% lower than"),
        ([LOSS, LOSS], "bad", "10% higher than"),
        ([WIN, LOSS, TIE], "mixed", "Loses: p at 12 h. Cannot tell: p at 18 h."),
        ([WIN, LOSS, LOSS], "bad", "loses to additive noise in 2 of 3 cases, and wins in 1"),
        ([TIE, (0, 0)], "unknown", "cannot be told apart"),
        ([NONE], "unknown", "Too few starts"),
    ],
)
def test_only_a_whole_interval_wins_or_loses(bounds, tone, words):
    verdict = against(by_lead(*((1, *pair) for pair in bounds)), "additive", CLOCK)
    assert verdict.tone == tone
    assert words in " ".join([verdict.headline, *verdict.details])


@pytest.mark.parametrize(
    ("interval", "units", "lead", "text"),
    [
        (21600, "s", 8, "48 h"),
        (21600, "s", 60, "15 days"),
        (86400, "s", 1, "1 day"),
        (30, "s", 2, "60 s"),
        (0.192, "1", 10, "lead 10"),
    ],
)
def test_leads_are_in_a_readers_units(interval, units, lead, text):
    assert Clock.of(interval, units, lead).lead(lead) == text


def test_a_selection_keeps_the_last_lead():
    assert [few([1, 2, 4, 8, 9], n) for n in (1, 3, 9)] == [[9], [1, 4, 9], [1, 2, 4, 8, 9]]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    run = write_run(tmp_path_factory.mktemp("run"))
    return open_evaluation(run, run, {})


def with_gains(result, **gains):
    """Our CRPS is 1 at the leads 1 and 2. Each baseline's is higher by its gain at each lead."""
    rows = []
    for method, by_lead in {"transport": [0, 0], "deterministic": [2, 2], **gains}.items():
        for lead, gain in enumerate(by_lead, 1):
            own = {"crps": 1 + gain, "spread": 1, "spread_skill": 1, "crps_above_transport": gain}
            rows += [(method, "p", lead, k, v, v - 0.01, v + 0.01) for k, v in own.items()]
            rows.append((method, "mass", lead, "invariant_drift", gain / 8, NAN, NAN))
    return replace(result, scores=pd.DataFrame(rows, columns=result.scores.columns))


def test_a_report_is_not_all_green_for_want_of_rivals(result):
    _, missing, _ = of_forecasts(with_gains(result)._run())
    assert missing.tone == "mixed"
    assert "with additive noise, SPPT and the additive network." in missing.headline
    persistence = replace(result, settings={"model": {"name": "persistence"}})
    _, _, missing, _ = of_forecasts(with_gains(persistence, additive=[1, 1])._run())
    assert missing.headline == "It was not compared with the additive network."
    everyone = with_gains(persistence, additive=[1, 1], additive_network=[0.5, 0.5])
    assert {verdict.tone for verdict in of_forecasts(everyone._run())} == {"good"}


def test_the_strongest_rival_is_judged_first(result):
    rivals = with_gains(result, additive=[1, 1], sppt=[-0.4], additive_network=[-0.2, -0.2])
    verdict = of_forecasts(rivals._run())[1]
    assert (verdict.tone, verdict.details[0]) == (
        "bad",
        "The strongest rival with scores is the additive network.",
    )


@pytest.mark.parametrize("later", [[], [NAN]], ids=["no rows", "NaN"])
def test_a_rival_that_blew_up_is_judged_on_the_leads_that_it_reached(result, later, tmp_path):
    ours = result.ensembles["transport"].assign_attrs(blew_up=["sppt"])
    partial = replace(with_gains(result, sppt=[-0.5, *later]), ensembles={"transport": ours})
    (tmp_path / "cell.html").write_text(partial._repr_html_(), encoding="utf-8")
    text = Page(tmp_path / "cell.html").text
    assert "It loses to SPPT for every variable at every lead that both reached." in text
    assert "SPPT blew up, so it has no scores after 6 h." in text
    assert "we lose 0.500" in text
