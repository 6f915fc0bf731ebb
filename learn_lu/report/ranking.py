"""The order of a sweep's jobs. It rests on the validation period, never on the test period."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from learn_lu.errors import InputError
from learn_lu.fit.methods import OURS
from learn_lu.formats.scores_file import Score
from learn_lu.formats.stores import open_ours
from learn_lu.report.scores import Case
from learn_lu.report.wording import listing

SKILL, LOSS = "validation_skill", "validation_loss"
# A filter has one loss for all of its variables, which is that of its analyses.
_ANALYSIS = ("", 0)


@dataclass(frozen=True)
class Validation:
    """A forecast's skill in each case, or a filter's loss. `values` is empty if none is stored."""

    metric: str
    values: dict[Case, float]
    #: The CRPS of the deterministic forecast, against which a skill is measured.
    reference: dict[Case, float]

    def rows(self) -> list[Score]:
        return [Score(OURS, *case, self.metric, value) for case, value in self.values.items()]


@dataclass(frozen=True)
class Place:
    rank: int
    score: float


def read_validation(folder: Path, *, is_filter: bool) -> Validation:
    try:
        if is_filter:
            loss = open_ours(folder / "assimilation.nc")[LOSS].sel(inflation=OURS)
            return Validation(LOSS, {_ANALYSIS: float(loss)}, {})
        noise = open_ours(folder / "noise.nc")
        crps, reference = (
            noise[name].transpose("validation_field", "validation_lead").to_series().to_dict()
            for name in ("validation_crps", "validation_reference")
        )
    except (InputError, KeyError):
        return Validation(LOSS if is_filter else SKILL, {}, {})
    skill = {case: 1 - crps[case] / plain if plain else 0.0 for case, plain in reference.items()}
    return Validation(SKILL, skill, reference)


def rank(jobs: Mapping[str, Validation]) -> tuple[dict[str, Place], list[str]]:
    """The places of the jobs that can be ranked, best first, and notes for the reader.

    Forecasts are ranked among themselves, and so are filters. Equal scores share a rank.
    """
    places: dict[str, Place] = {}
    notes = []
    if missing := [name for name, job in jobs.items() if not job.values]:
        notes.append(
            f"Not ranked, for want of a validation score: job {listing(missing)}. Older runs store "
            "none; run them again in a new folder."
        )
    for metric, sign in ((SKILL, -1), (LOSS, 1)):
        alike = {name: job for name, job in jobs.items() if job.metric == metric and job.values}
        means = _shared_means(alike, notes) if alike else {}
        for name in sorted(means, key=lambda name: sign * means[name]):
            better = sum(sign * other < sign * means[name] for other in means.values())
            places[name] = Place(1 + better, means[name])
    return places, notes


def _shared_means(jobs: Mapping[str, Validation], notes: list[str]) -> dict[str, float]:
    """Each job's mean over the cases that all have. What the reader should know joins `notes`."""
    cases = sorted(set.intersection(*(set(job.values) for job in jobs.values())))
    if not cases:
        notes.append(f"Not ranked, as they share no field and lead: job {listing(list(jobs))}.")
        return {}
    if any(len(job.values) > len(cases) for job in jobs.values()):
        notes.append("The validation skill covers only the fields and leads that all jobs share.")
    means = {name: sum(job.values[c] for c in cases) / len(cases) for name, job in jobs.items()}
    if failed := [name for name, mean in means.items() if not math.isfinite(mean)]:
        notes.append(f"Not ranked, as the validation score is not finite: job {listing(failed)}.")
    plain = [[job.reference[case] for case in cases] for job in jobs.values() if job.reference]
    if plain and not np.allclose(plain, plain[0], rtol=1e-3, atol=0):
        notes.append(
            "The jobs' deterministic forecasts score differently on validation. Each skill is "
            "relative to the job's own, so a higher rank need not mean a lower CRPS."
        )
    return {name: mean for name, mean in means.items() if name not in failed}
