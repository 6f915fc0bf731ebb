"""The figures that are maps."""

import numpy as np

from learn_lu.reading import steps
from learn_lu.report.canvas import Picture
from learn_lu.report.map_panels import MapPanels, about_zero, colour_bar, largest, whole_range
from learn_lu.report.run import Run
from learn_lu.report.wording import counted, listing, printable, rate_units, shortened, with_units

# Tinted throughout, so that the grey of land stands out, and light enough to carry arrows.
_SIZE, _SIGNED, _FIELD = "YlOrBr", "RdBu_r", "viridis"


def displacement(run: Run) -> Picture | None:
    """A typical pair of the test period rather than a flattering one."""
    if run.maps is None:
        return None
    domain, pairs = MapPanels(run.layout), run.pairs
    first, stop = pairs.span("test")
    names = run.drawn[: 1 if domain.aspect < 0.7 else 2]
    explained = run.at_level(run.maps["explained"], names[0])[first:stop].values
    row = first + int(np.argsort(explained, kind="stable")[len(explained) // 2])
    truth, forecast = (pairs.series(role)[np.array([row])][0] for role in ("truth", "forecast"))
    errors = run.section(np.where(run.layout.sea(pairs.names), (forecast - truth).numpy(), np.nan))
    maps = run.maps.isel(time=row)
    unit, units = (
        (1000, "km") if run.layout.spherical else (1, shortened(run.layout.length_units, 16))
    )

    figure, panels = domain.panels(len(names), 2, bars=True)
    shares = []
    for axes, name in zip(panels, names, strict=True):
        error = errors[pairs.labels.index(name)]
        moves = -np.stack([run.plane(maps[d], name) for d in run.layout.displacement_names]) / unit
        image = domain.shade(axes, error, _SIGNED, about_zero(error))
        colour_bar(image, run.label("forecast − truth", name))
        domain.arrows(axes, moves, largest(_length(moves), 0.95), units)
        axes.set_title(shortened(name, 40))
        field = pairs.names.index(run.channels[name][0])
        share = float(run.at_level(maps["explained_by_field"], name)[field])
        shares.append(f"{share:z.0%} in {printable(name)}")
    when = run.moment(pairs.time.values[row])
    cycle = "" if pairs.cycle is None else ", less the mean daily cycle"
    return Picture(
        figure,
        "One map over its forecast error",
        f"Colours are the error after one interval{cycle}, at {when}. "
        "Arrows are −d, where T(x) = x + d: they carry the forecast's features to their true "
        f"places. Of the squared error, this map explains {listing(shares)}. It is the test "
        "period's median pair, by the share explained over all fields.",
    )


def drift(run: Run) -> Picture:
    domain, a = MapPanels(run.layout), run.noise["a"]
    moves, units = -run.plane(a), rate_units(a.attrs.get("units", ""))
    figure, (axes,) = domain.panels(1, 1, bars=True)
    size = _length(moves)
    colour_bar(domain.shade(axes, size, _SIZE, _from_zero(size)), with_units("|a|", units))
    domain.arrows(axes, moves, largest(size, 0.95), units)
    axes.set_title("−a")
    caption = "Arrows are −a, the way that the drift carries features; colours are its speed."
    if not largest(size):
        caption = "The steady drift is zero everywhere."
    if "network_inputs" in run.noise.attrs:
        caption += " This is the steady part alone: a network adds one that depends on the flow."
    if "daily_drift" in run.noise:
        caption += " The part that follows the time of day is not drawn."
    return Picture(figure, "The steady drift a", caption + run.where())


def modes(run: Run) -> Picture | None:
    domain, e = MapPanels(run.layout), run.noise["e"]
    columns = 2 if domain.aspect < 0.7 else 3
    count = min(e.sizes["mode"], 4 if columns == 2 else 6)
    if not count:
        return None
    vectors = run.plane(e.isel(mode=slice(count)).transpose("mode", "component", ...))
    sizes, units = _length(vectors.swapaxes(0, 1)), rate_units(e.attrs.get("units", ""))
    figure, panels = domain.panels(count, columns, bars=False)
    limits, typical = _from_zero(sizes), largest(sizes, 0.95)
    for index, axes in enumerate(panels):
        last = index % columns == columns - 1 or index == count - 1
        image = domain.shade(axes, sizes[index], _SIZE, limits)
        domain.arrows(axes, vectors[index], typical, units if last else None)
        time = float(run.noise["correlation_time"][index])
        memory = f"τ = {run.clock.duration(time, 3)}" if time else "white in time"
        axes.set_title(f"e{index + 1}:  {memory}")
        if last:
            colour_bar(image, with_units("|e|", units))
    caption = (
        f"{count} of {counted(e.sizes['mode'], 'mode')}, on one scale, each with its correlation "
        "time τ. A mode's sign is arbitrary."
    )
    if not typical:
        caption += " They are zero everywhere."
    if "tail_amplitude" in run.noise:
        caption += " A spectral tail, not drawn, carries the variance that the modes miss."
    return Picture(figure, "The leading modes eᵢ", caption + run.where())


def members(run: Run) -> Picture:
    domain, pairs = MapPanels(run.layout), run.pairs
    name, lead = run.drawn[0], run.scores.leads[-1]
    start, own = run.ensemble["start"][:1], run.channels[name][0]
    row = int(steps.find_later(pairs.data["start"], start, 0, pairs.interval)[0]) + lead - 1
    truth = run.plane(pairs.data[own].sel(role="truth").isel(time=row), name)
    shown = slice(2 if domain.aspect < 0.7 else 3)
    some = run.plane(run.ensemble[own].sel(lead=lead).isel(start=0, member=shown), name)
    states = np.concatenate([truth[None], some])
    titles = ["truth", *(f"member {index}" for index in range(len(some)))]
    rows = [(states, _FIELD, whole_range(states), shortened(name, 14))]
    caption = (
        f"{printable(name)} at {run.clock.lead(lead)} from the first start, "
        f"{run.moment(start.values[0])}: {len(some)} of {run.ensemble.sizes['member']} members."
    )
    if run.deterministic is not None:
        plain = run.deterministic[own].sel(lead=lead).isel(start=0, member=0)
        changes = states - run.plane(plain, name)
        rows.append((changes, _SIGNED, about_zero(changes), "departure"))
        caption += (
            " The lower row is each one's departure from the deterministic forecast. In a good "
            "ensemble the truth looks like one more member."
        )
    figure, panels = domain.panels(len(rows) * len(states), len(states), bars=False)
    for place, (values, colours, limits, label) in enumerate(rows):
        for axes, field, title in zip(panels[place * len(states) :], values, titles, strict=False):
            image = domain.shade(axes, field, colours, limits)
            axes.set_title(f"{title} − deterministic" if place else title, fontsize=8.5)
        colour_bar(image, run.label(label, name))
    return Picture(figure, "Members beside the truth", caption)


def _length(vector: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(vector).sum(0))


def _from_zero(sizes: np.ndarray) -> tuple[float, float]:
    # The darkest colours are left unused, since they would hide the arrows.
    return 0.0, 1.4 * largest(sizes) or 1.0
