"""What the scores say, in plain words."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from learn_lu.report.run import Run
from learn_lu.report.scores import CALIBRATED, Case, Scores
from learn_lu.report.wording import Clock, counted, in_prose, listing, printable

_MOST_NAMED = 8


@dataclass(frozen=True)
class Verdict:
    #: One of good, mixed, bad and unknown.
    tone: str
    headline: str
    details: list[str]


def of_forecasts(run: Run) -> list[Verdict]:
    scores, clock = run.scores, run.clock
    rivals = [method for method in scores.baselines if method != "deterministic"]
    compared = {method: against(scores, method, clock) for method in scores.baselines}
    setting = "ensemble.baselines, or to `baselines=` in Python"
    return [
        calibration(scores, clock),
        *strongest_first(compared, scores, rivals, run.not_run, setting),
    ]


def strongest_first(
    compared: dict[str, Verdict],
    scores: Scores,
    rivals: Sequence[str],
    not_run: Sequence[str],
    setting: str,
) -> list[Verdict]:
    """The verdict on the strongest of the `rivals`, then what was not run, then the other verdicts.

    `setting` says where to ask for a rival.
    """
    others, first = dict(compared), []
    if rivals:
        verdict = others.pop(strongest := scores.strongest(rivals))
        place = "strongest" if len(rivals) > 1 else "only"
        detail = f"The {place} rival with scores is {in_prose(strongest)}."
        first.append(replace(verdict, details=[detail, *verdict.details]))
    if not_run:
        names = listing([in_prose(method) for method in not_run])
        details = [f"It may lose to a rival that was not run. Add {listing(not_run)} to {setting}."]
        if "additive_network" in not_run:
            details.insert(0, "The additive network is usually the hardest rival to beat.")
        first.append(Verdict("mixed", f"It was not compared with {names}.", details))
    elif not rivals:
        first.append(Verdict("mixed", "No rival has scores.", ["Each of them blew up."]))
    return [*first, *others.values()]


def calibration(scores: Scores, clock: Clock) -> Verdict:
    found, total = _sorted(scores.cases, scores.calibration), len(scores.cases)
    band, good = "Spread/skill is within {} to {}".format(*CALIBRATED), len(found["calibrated"])
    if good == total:
        details = [f"{band} for every variable at every lead."]
        return Verdict("good", "The ensemble is calibrated.", details)
    faults = {
        "narrow": "Too narrow, so overconfident",
        "wide": "Too wide",
        "unknown": "No spread/skill could be computed",
    }
    details = [f"{band} in {good} of {counted(total, 'case')}."]
    details += _places(faults, found, scores, clock)
    if good:
        return Verdict("mixed", "The ensemble is only partly calibrated.", details)
    return Verdict("bad", "The ensemble is not calibrated.", details)


def against(scores: Scores, baseline: str, clock: Clock) -> Verdict:
    """A win or a loss needs the whole 95% interval on one side of zero."""
    shared = scores.scored(baseline)
    found = _sorted(shared, lambda case: scores.outcome(case, baseline))
    rival, total, everywhere = in_prose(baseline), len(shared), "for every variable at every lead"
    wins, losses = len(found["wins"]), len(found["loses"])
    details = _margin(scores, baseline)
    if total < len(scores.cases):
        last = clock.lead(max(lead for _, lead in shared))
        everywhere += " that both reached"
        details.append(f"That baseline blew up after {last}, so later leads are not compared.")
    if len(found["unknown"]) == total:
        found["behind"] = [case for case in scores.cases if scores.gain(case, baseline)[0] < 0]
        details += _places({"behind": "Behind on average"}, found, scores, clock)
        return Verdict("unknown", f"Too few starts to tell whether it beats {rival}.", details)
    if wins == total:
        return Verdict("good", f"It beats {rival} {everywhere}.", details)
    if losses == total:
        return Verdict("bad", f"It loses to {rival} {everywhere}.", details)
    if not wins and not losses:
        return Verdict("unknown", f"It cannot be told apart from {rival}.", details)
    others = {"loses": "Loses", "unclear": "Cannot tell", "unknown": "No interval"}
    details += _places(others, found, scores, clock)
    cases = counted(total, "case")
    if losses > wins:
        won = f"wins in {wins}" if wins else "wins none"
        return Verdict("bad", f"It loses to {rival} in {losses} of {cases}, and {won}.", details)
    lost = f", and loses in {losses}" if losses else ""
    return Verdict("mixed", f"It beats {rival} in {wins} of {cases}{lost}.", details)


def _margin(scores: Scores, baseline: str) -> list[str]:
    shares = [
        scores.gain(case, baseline)[0] / theirs
        for case in scores.cases
        if (theirs := scores.value("crps", case, baseline)) > 0
    ]
    if not shares:
        return ["That baseline has no error to improve on."]
    best, worst = (
        f"{abs(share):.{0 if abs(share) >= 0.095 else 1}%} {'lower' if share >= 0 else 'higher'}"
        for share in (max(shares), min(shares))
    )
    if best == worst:
        return [f"Its CRPS is {best} than the baseline's."]
    return [f"Its CRPS is {best} than the baseline's at best, and {worst} at worst."]


def _sorted(cases: list[Case], judge: Callable[[Case], str]) -> dict[str, list[Case]]:
    found = defaultdict(list)
    for case in cases:
        found[judge(case)].append(case)
    return found


def _places(
    labels: dict[str, str], found: dict[str, list[Case]], scores: Scores, clock: Clock
) -> list[str]:
    return [
        f"{label}: {_where(found[key], scores, clock)}."
        for key, label in labels.items()
        if found[key]
    ]


def _where(cases: list[Case], scores: Scores, clock: Clock) -> str:
    """As in "h and u at every lead; v at 6 h to 24 h"."""
    leads, alike = defaultdict(list), defaultdict(list)
    for variable, lead in cases:
        leads[variable].append(lead)
    for variable in list(leads)[:_MOST_NAMED]:
        alike[_when(leads[variable], scores.leads, clock)].append(printable(variable))
    parts = [f"{listing(names)} at {when}" for when, names in alike.items()]
    if len(leads) > _MOST_NAMED:
        parts.append(f"and {counted(len(leads) - _MOST_NAMED, 'more variable')}")
    return "; ".join(parts)


def _when(leads: list[int], scored: list[int], clock: Clock) -> str:
    if leads == scored and len(scored) > 1:
        return "every lead"
    runs: list[list[str]] = []
    for place, lead in enumerate(scored):
        if lead in leads:
            if not place or scored[place - 1] not in leads:
                runs.append([])
            runs[-1].append(clock.lead(lead))
    return listing(
        [part for run in runs for part in ([f"{run[0]} to {run[-1]}"] if len(run) > 2 else run)]
    )
