"""What went less than well in a run, from the records in its stores."""

import json

import xarray as xr

from learn_lu.fit.methods import OURS
from learn_lu.report import climate, decomposition
from learn_lu.report.run import Run
from learn_lu.report.scores import Scores
from learn_lu.report.wording import counted, in_prose

# Below this, a difference in mass is float32's round-off.
_ROUND_OFF = 1e-4
_LITTLE_EXPLAINED = 0.1


def run_warnings(run: Run) -> list[str]:
    found = [] if run.maps is None else _about_maps(run.maps, run.scores)
    if dropped := int(run.pairs.data.attrs.get("dropped_pairs", 0)):
        found.append(
            f"A gap, an uneven step or a missing field cost {counted(dropped, 'pair')}; "
            f"{run.pairs.time.size:,} are left."
        )
    return found + _about_forecasts(run) + decomposition.warnings(run) + climate.warnings(run)


def _about_maps(maps: xr.Dataset, scores: Scores) -> list[str]:
    found = []
    total, folded = maps["folded"].size, maps["folded"].values
    if failed := int((~maps["converged"].values & ~folded).sum()):
        found.append(
            f"{failed:,} of {total:,} estimated maps did not converge. Allow more "
            "transport.iterations, or use a shorter interval."
        )
    if folded.any():
        found.append(
            f"{folded.sum():,} of {total:,} estimated maps fold, so they cannot be inverted. Use a "
            "shorter interval, or smoother maps."
        )
    has_error = any(scores.value("crps", case) > 0 for case in scores.cases)
    if has_error and (share := float(maps["explained"].median())) < _LITTLE_EXPLAINED:
        found.append(
            f"The median map explains only {share:z.0%} of its forecast's squared error. The "
            "errors may not be displacements, or the maps may be too smooth."
        )
    if (rescaled := float(abs(maps["mass_rescaled"]).max())) > _ROUND_OFF:
        found.append(
            f"Forecast and truth differ in mass, so forecasts were rescaled by up to "
            f"{100 * rescaled:.3g}% before their maps were estimated."
        )
    return found


def _about_forecasts(run: Run) -> list[str]:
    found = []
    if split := int(run.ensemble.attrs.get("maps_split", 0)):
        found.append(
            f"In the forecasts, {counted(split, 'random map')} would have folded and had to be "
            "split into smaller ones. Raise ensemble.maps_per_interval to avoid that."
        )
    if runaways := run.ensemble.attrs.get("runaways"):
        found.append(runaway_notice(OURS, json.loads(runaways)))
    for method in run.blew_up:
        leads = [lead for _, lead in run.scores.scored(method)]
        after = f" after {run.clock.lead(max(leads))}" if leads else ""
        found.append(f"The baseline of {in_prose(method)} blew up, so it has no scores{after}.")
    if not any(run.scores.value("spread", case) > 0 for case in run.scores.cases):
        found.append("The members are all alike: the noise is zero, or finds nothing to move.")
    return found


def runaway_notice(method: str, counts: dict[str, int]) -> str:
    where = ", ".join(f"{count:,} in {name}" for name, count in counts.items())
    notice = f"Some {method} forecasts went far outside the range of their start: {where}."
    if method != OURS:
        return notice
    return (
        f"{notice} The maps are too long and rough for these fields. Use a shorter interval or a "
        "lower noise.amplitude, or make the fields scalars, which are not stretched (data.tensors)."
    )
