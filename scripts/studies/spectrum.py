"""How well each method's members keep the truth's variance, at scales of four cells or more."""

import sys
from pathlib import Path

import numpy as np

from learn_lu.formats.stores import open_ours
from scripts.studies.finished import reopen


def main(folder: Path, lead: int) -> None:
    spectra = open_ours(folder / "diagnostics.nc")["spectrum"].sel(lead=lead)
    shortest = 4 * reopen(folder).pairs.grid.cell_size
    spectra = spectra.sel(wavelength=spectra["wavelength"] >= 0.999 * shortest)
    for method in spectra["source"].values[1:]:
        ratio = spectra.sel(source=method) / spectra.sel(source="truth")
        misfit = np.sqrt((np.log(ratio) ** 2).mean())
        print(f"{method}: {ratio.min():.2f} to {ratio.max():.2f}; rms of the log, {misfit:.3f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
