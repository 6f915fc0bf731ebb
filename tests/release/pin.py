"""Make the fixtures of a release: `scripts/pin-release REVISION`.

The revision's own code runs, in another process. Its fixtures are never made again by later code.
"""

import contextlib
import io
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

from tests.release import cases, surface

ROOT = Path(__file__).resolve().parents[2]


def pin(revision):
    parts = ["learn_lu", "conf", "docs", "README.md"]
    archive = subprocess.check_output(["git", "archive", revision, *parts], cwd=ROOT)
    with tempfile.TemporaryDirectory() as source, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(source, filter="data")
        settings = {"PYTHONPATH": f"{source}{os.pathsep}{ROOT}", "LEARN_LU_COMPILE": "0"}
        script = "import sys; from tests.release.pin import record; record(sys.argv[1])"
        command = [sys.executable, "-c", script, revision]
        subprocess.run(command, cwd=source, env=os.environ | settings, check=True)


def record(revision):
    """The current folder holds the revision's files."""
    source, target = Path.cwd(), cases.PINNED / revision
    assert Path(cases.lu.__file__).is_relative_to(source), "another learn_lu was imported"
    (target / "examples").mkdir(parents=True, exist_ok=True)
    for page in [source / "README.md", *source.glob("docs/*.md")]:
        if blocks := re.findall(r"^```python\n.*?^```\n", page.read_text(), re.M | re.S):
            (target / "examples" / f"{page.stem}.txt").write_text("\n".join(blocks))
    found = json.dumps(surface.describe(), indent=1, sort_keys=True)
    (target / "surface.json").write_text(found + "\n")
    for name, run in cases.RUNS.items():
        (source / name).mkdir()
        with contextlib.chdir(source / name):
            cases.write(run)
            _pack(target / f"{name}.zip")


def _pack(path):
    """The current folder, less its pages, which are large and which nothing reads."""
    with zipfile.ZipFile(path, "w") as archive:
        for file in sorted(Path().rglob("*")):
            if file.is_file() and file.suffix != ".html":
                archive.writestr(zipfile.ZipInfo(str(file)), file.read_bytes(), zipfile.ZIP_LZMA)


if __name__ == "__main__":
    pin(*sys.argv[1:])
