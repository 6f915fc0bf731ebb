"""One table from the runs of `scripts/ablation`: each field's skill at one lead."""

import sys
from pathlib import Path

from learn_lu.formats.scores_file import read_scores

# Each row's run, and its method there.
ROWS = {
    "Map alone": ("map", "transport"),
    "Remainder alone": ("remainder", "transport"),
    "Both": ("both", "transport"),
    "Both, with no last error": ("no_last_error", "transport"),
    "Additive network": ("both", "additive_network"),
}


def main(folder: Path, lead: int) -> None:
    print("| | Skill | Spread/skill |\n|---|---|---|")
    for label, (run, method) in ROWS.items():
        scores = read_scores(folder / run / "scores.csv")
        own = scores[(scores["method"] == method) & (scores["lead"] == lead)]
        columns = (own["value"][own["metric"] == metric] for metric in ("skill", "spread_skill"))
        cells = [" / ".join(f"{value:z.3f}" for value in column) for column in columns]
        print(f"| {label} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
