"""Look-ups in a table of scores."""

import math
from collections.abc import Sequence

import pandas as pd

from learn_lu.fit.methods import OURS
from learn_lu.reading.vertical import channel_label

CALIBRATED = (0.8, 1.2)
Case = tuple[str, int]


class Scores:
    """Methods and variables keep the table's order. A score that is absent is NaN.

    Each level of a field counts as a variable.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        if "level" in table:
            levels = (None if pd.isna(level) else level for level in table["level"])
            table = table.assign(variable=list(map(channel_label, table["variable"], levels)))
        self._rows = {
            (row.method, row.variable, row.lead, row.metric): (row.value, row.lower, row.upper)
            for row in table.itertuples()
        }
        crps = table[(table["metric"] == "crps") & table["value"].notna()]
        self.methods: list[str] = list(dict.fromkeys(crps["method"]))
        self.baselines = [method for method in self.methods if method != OURS]
        self.variables: list[str] = list(dict.fromkeys(crps["variable"]))
        self.leads = sorted({int(lead) for lead in crps["lead"]})
        self.cases = [(variable, lead) for variable in self.variables for lead in self.leads]
        drifts = table[table["metric"] == "invariant_drift"]
        self.invariants: list[str] = list(dict.fromkeys(drifts["variable"]))

    def value(self, metric: str, case: Case, method: str = OURS) -> float:
        return self._row(metric, case, method)[0]

    def curve(self, metric: str, variable: str, method: str = OURS) -> list[float]:
        return [self.value(metric, (variable, lead), method) for lead in self.leads]

    def scored(self, method: str) -> list[Case]:
        """The cases that a method has scores for. One that blew up lacks the later leads."""
        return [case for case in self.cases if not math.isnan(self.value("crps", case, method))]

    def strongest(self, rivals: Sequence[str]) -> str:
        """The one with the lowest CRPS relative to ours. A case that it did not reach is lost."""

        def strength(rival: str) -> float:
            pairs = [
                (self.value("crps", c), self.value("crps", c, rival)) for c in self.scored(rival)
            ]
            return sum(ours / (ours + theirs) if ours + theirs else 0.5 for ours, theirs in pairs)

        return max(rivals, key=strength)

    def gain(self, case: Case, baseline: str) -> tuple[float, float, float]:
        """How far our CRPS lies below the baseline's, and the bounds on that."""
        return self._row("crps_above_transport", case, baseline)

    def calibration(self, case: Case) -> str:
        """One of calibrated, narrow, wide and unknown."""
        value = self.value("spread_skill", case)
        if math.isnan(value):
            return "unknown"
        low, high = CALIBRATED
        return "narrow" if value < low else "wide" if value > high else "calibrated"

    def outcome(self, case: Case, baseline: str) -> str:
        """One of wins, loses, unclear and, with no interval, unknown."""
        _, lower, upper = self.gain(case, baseline)
        if math.isnan(lower) or math.isnan(upper):
            return "unknown"
        return "wins" if lower > 0 else "loses" if upper < 0 else "unclear"

    def _row(self, metric: str, case: Case, method: str) -> tuple[float, float, float]:
        return self._rows.get((method, *case, metric), (math.nan,) * 3)
