import pytest

from learn_lu.report.scores import Scores
from learn_lu.report.verdicts import against, calibration
from learn_lu.report.wording import Clock, few
from tests.report.runs import NAN, score_table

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
