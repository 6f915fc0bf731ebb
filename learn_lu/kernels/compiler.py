"""Find the C++ compiler that both `torch.compile` and the native kernels need."""

import functools
import logging
import os
import shutil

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
