"""The tutorials' pictures, from the code on their pages: `scripts/draw-tutorials`."""

import contextlib
import sys
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

from tests.docs.pages import TUTORIALS, run_tutorial


def draw(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in run_tutorial(page):
            # A palette makes the file a third of the size.
            picture = Image.open(name).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
            picture.save(page.with_name(name), optimize=True)


if __name__ == "__main__":
    matplotlib.use("agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or TUTORIALS:
        draw(page)
