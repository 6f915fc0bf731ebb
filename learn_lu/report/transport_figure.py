"""What the noise makes of a real state: its drift, and the ellipses of its variance."""

import numpy as np

from learn_lu.report.canvas import Picture
from learn_lu.report.map_panels import MapPanels, colour_bar, largest, whole_range
from learn_lu.report.run import Run
from learn_lu.report.wording import listing, printable, rate_units, shortened


def transport(run: Run) -> Picture | None:
    if "state_drift" not in run.diagnostics:
        return None
    domain, name, drift = MapPanels(run.layout), run.drawn[0], run.diagnostics["state_drift"]
    forecast = run.pairs.data[run.channels[name][0]].sel(role="forecast")
    field = run.plane(forecast.isel(time=drift.attrs["pair"]), name)
    figure, (left, right) = domain.panels(2, 2, bars=True)
    for axes, title in ((left, "−a"), (right, "Σ eᵢeᵢᵀ")):
        # A pale field, so that arrows and ellipses stand out on all of it.
        low, high = whole_range(field)
        image = domain.shade(axes, field, "YlGnBu", (low, low + 1.5 * (high - low)))
        colour_bar(image, run.label(shortened(name, 14), name))
        axes.set_title(title)
    moves = -run.plane(drift, name)
    speed = largest(np.sqrt(np.square(moves).sum(0)), 0.95)
    domain.arrows(left, moves, speed, rate_units(drift.attrs["units"]))
    covariance = run.plane(run.diagnostics["state_variance"], name) * run.pairs.interval
    size = domain.ellipses(right, covariance)
    unit, units = (1000, " km") if run.layout.spherical else (1, f" {run.layout.length_units}")
    caption = (
        f"Colours are the forecast for {run.moment(run.pairs.time.values[drift.attrs['pair']])}. "
        "Arrows are the drift that the noise gives this state, the way that it carries features. "
    )
    if size:
        caption += (
            "Ellipses are one standard deviation of the random displacement over one interval. "
            f"They are not to the map's scale: the larger ones reach {size / unit:.2g}"
            f"{'' if units == ' 1' else printable(units)} from their centres."
        )
    else:
        caption += "There is no random displacement."
    return Picture(figure, "The drift and the variance for one state", caption + run.where(name))


def share_of_map(run: Run) -> str:
    """A sentence for the page, or none if the diagnostics do not say."""
    if "map_share" not in run.diagnostics:
        return ""
    shares = run.diagnostics["map_share"].sel(variable=run.drawn).values
    known = zip(shares, run.drawn, strict=True)
    texts = [f"{x:.0%} in {printable(name)}" for x, name in known if np.isfinite(x)]
    return f"Of the squared perturbation, the map carries {listing(texts)}." if texts else ""
