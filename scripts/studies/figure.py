"""The README's figure, from a finished run of twin_full."""

import sys
from pathlib import Path

import numpy as np

from learn_lu.report.canvas import add_legend, house_style, panels
from learn_lu.report.curves import lead_axis, method_line
from learn_lu.report.evaluation import open_evaluation
from learn_lu.report.map_panels import MapPanels, about_zero, largest
from learn_lu.report.run import Run


def draw(run: Run, path: Path) -> None:
    figure, (place, skill, energy) = panels(3, 3, (2.5, 2.5), gap=(0.95, 0))
    domain, pairs, scores = MapPanels(run.layout), run.pairs, run.scores
    row = np.array(pairs.span("test")[:1])
    error = (pairs.series("forecast")[row] - pairs.series("truth")[row])[0].numpy()
    error = error[pairs.names.index("theta")]
    moves = -np.stack([run.plane(run.maps[d][row[0]]) for d in run.layout.displacement_names])
    domain.shade(place, error, "RdBu_r", about_zero(error))
    domain.arrows(place, moves, largest(np.hypot(*moves), 0.95), None)
    place.set(title="An error in Θ, and its map", xlabel="x", ylabel="y")

    for method in (m for m in scores.methods if m != "deterministic"):
        curves = [scores.curve("skill", name, method) for name in pairs.names]
        method_line(skill, scores.leads, np.mean(curves, 0), method)
        method_line(energy, scores.leads, scores.curve("invariant_drift", "energy", method), method)
    skill.set(title="Gain in CRPS over one plain forecast", ylabel="skill, mean of the fields")
    energy.set(
        title="Energy changed by the noise", ylabel="share of the total, in float32", yscale="log"
    )
    energy.yaxis.set_major_formatter(lambda value, _: f"{value:.0e}")
    for axes in (skill, energy):
        lead_axis(axes, scores.leads, "lead (intervals)")
    add_legend(figure)
    figure.savefig(path, metadata={"Software": None})


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with house_style():
        draw(open_evaluation(folder, folder, {})._run(), Path("docs/overview.png"))
