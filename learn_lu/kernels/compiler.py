"""The C++ compiler that both `torch.compile` and the native kernels need, and their cache."""

import functools
import logging
import os
import shutil
import tempfile
from pathlib import Path

log = logging.getLogger(__name__)


@functools.cache
def find_compiler() -> str | None:
    """Return the compiler's path. If there is none, say so once and return None."""
    wanted = [os.environ["CXX"]] if "CXX" in os.environ else ["g++", "clang++"]
    for name in wanted:
        if path := shutil.which(name):
            return path
    log.warning(
        "No C++ compiler was found (looked for %s), so learn_lu runs in plain torch: the same "
        "results, several times slower. Install g++ or clang++, or name one in CXX.",
        " and ".join(wanted),
    )
    return None


def cache_folder() -> Path:
    """Where compiled code is kept between runs."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "learn_lu"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(tempfile.mkdtemp(prefix="learn_lu-"))
    return folder
