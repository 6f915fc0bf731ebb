"""How much of the model's error is position and how much amplitude, in words."""

import numpy as np

from learn_lu.report.run import Run
from learn_lu.report.tables import Cell, Table
from learn_lu.report.wording import counted, listing, number, printable, shortened, with_units


def summary(run: Run) -> str | None:
    """None for diagnostics that were written without the split."""
    if "error_split" not in run.diagnostics:
        return None
    shares = position_shares(run)
    names = [name for name in run.drawn if name in shares] or list(shares)[:1]
    if not names:
        return "The model has no error to split into position and amplitude."
    parts = [f"{shares[name]:.0%} in {printable(name)}" for name in names]
    return (
        f"Of the model's squared error after one interval, position accounts for {listing(parts)}. "
        "The rest is amplitude."
    )


def position_shares(run: Run) -> dict[str, float]:
    """For each variable that has an error."""
    split = run.diagnostics["error_split"]
    shares = share_of(split.sel(cause="position").values, split.sum("cause", skipna=False).values)
    pairs = zip(split["variable"].values, shares, strict=True)
    return {str(name): float(share) for name, share in pairs if np.isfinite(share)}


def share_of(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """NaN where there is no error. Where the two causes cancel, the larger takes it all."""
    return np.clip(part / np.where(whole > 0, whole, np.nan), 0, 1) + 0.0


def table(run: Run) -> Table | None:
    if "error_split" not in run.diagnostics:
        return None
    shares, rows = position_shares(run), []
    unit, units = (1000, "km") if run.layout.spherical else (1, run.layout.length_units)
    for name, share in shares.items():
        own = run.diagnostics[["error_split", "error_shift"]].sel(variable=name)
        rmse, shift = float(own["error_split"].sum()) ** 0.5, float(own["error_shift"]) / unit
        texts = number(rmse), f"{share:.0%}", f"{1 - share:.0%}", number(shift)
        rows.append([Cell(with_units(name, run.units(name))), *map(Cell, texts)])
    count = counted(int(run.diagnostics["error_split"].attrs["pairs"]), "training pair")
    headings = "RMSE", "position", "amplitude", with_units("rms shift", shortened(units, 16))
    columns = [("", "variable"), *((f"over {count}", heading) for heading in headings)]
    return Table(columns, rows) if rows else None


def warnings(run: Run) -> list[str]:
    converged = run.diagnostics.get("error_split_converged")
    if converged is None or converged.all():
        return []
    names = [printable(name) for name in converged["variable"].values[~converged.values]]
    return [
        f"The split into position and amplitude did not converge for {listing(names)}, so those "
        "shares are rough. The noise and its scores do not depend on it."
    ]
