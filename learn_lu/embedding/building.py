"""Compile the C library for the Python that runs this, and put its interfaces beside it."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from learn_lu.errors import InputError
from learn_lu.formats.stores import write_whole

_SOURCES = Path(__file__).with_name("sources")
_INTERFACES = ("learn_lu.h", "learn_lu.f90")


def build_library(folder: Path) -> str:
    """Returns how to compile a model with it. A failure leaves an earlier library as it was."""
    folder, mac = folder.absolute(), sys.platform == "darwin"
    name = "liblearn_lu.dylib" if mac else "liblearn_lu.so"
    paths = {"PYTHON_EXECUTABLE": sys.executable, "PYTHON_LIBRARY": str(_shared_python())}
    # Python's thread outlives every call, so the library must never be unloaded.
    linking = [f"-Wl,-install_name,@rpath/{name}"] if mac else ["-ldl", "-Wl,-z,nodelete"]
    with tempfile.TemporaryDirectory() as scratch:
        lines = (f"#define {key} {_c_text(path)}\n" for key, path in paths.items())
        Path(scratch, "installation.h").write_text("".join(lines))
        command = [*_compiler(), "-O2", "-std=gnu11", "-shared", "-fPIC", "-pthread"]
        command += [f"-I{include}" for include in (scratch, *_headers())]
        command += [*map(str, sorted(_SOURCES.glob("*.c"))), "-o", name, "-lm", *linking]
        done = subprocess.run(command, cwd=scratch, capture_output=True, errors="replace")
        if done.returncode:
            raise InputError(
                f"{command[0]} could not build the library. Name gcc or clang in CC. It said:\n"
                f"{done.stderr.strip()}"
            )
        write_whole(folder / name, Path(scratch, name).read_bytes())
    for interface in _INTERFACES:
        write_whole(folder / interface, (_SOURCES / interface).read_bytes())
    place = shlex.quote(str(folder))
    link = f"-L{place} -llearn_lu -Wl,-rpath,{place}"
    return (
        f"Wrote {name}, {' and '.join(_INTERFACES)} in {folder}.\n"
        f"The library runs {sys.executable}, which must stay where it is. Compile a model with\n\n"
        f"  gfortran {shlex.quote(str(folder / 'learn_lu.f90'))} model.f90 {link}\n"
        f"  cc -I{place} model.c {link}"
    )


def _shared_python() -> Path:
    """A Python that is linked statically, as Debian's and conda's are, may still have one."""
    setting = sysconfig.get_config_var
    stem = f"libpython{setting('LDVERSION')}"
    names = [setting("INSTSONAME"), *(stem + end for end in (".so.1.0", ".so", ".dylib"))]
    lib = Path(sys.base_prefix, "lib")
    folders = [setting("LIBDIR"), lib, lib / (setting("MULTIARCH") or "")]
    for folder in filter(None, [*folders, setting("PYTHONFRAMEWORKPREFIX")]):
        for name in filter(None, names):
            if not name.endswith(".a") and (path := Path(folder, name)).is_file():
                return path
    raise InputError(
        f"{sys.executable} has no shared library {stem}.so, which a compiled model must load. "
        f"Install it (on Debian or Ubuntu, `apt install {stem}-dev`), or install learn_lu in a "
        "Python that has one: conda-forge's, or one built with `./configure --enable-shared`."
    )


def _headers() -> list[str]:
    folders = [sysconfig.get_path(name) for name in ("include", "platinclude")]
    if not Path(folders[0], "Python.h").is_file():
        raise InputError(
            f"Python.h is not in {folders[0]}. Install Python's headers: python3-dev on Debian or "
            "Ubuntu, or python3-devel on Red Hat."
        )
    return folders


def _compiler() -> list[str]:
    wanted = [os.environ["CC"]] if os.environ.get("CC", "").strip() else ["cc", "gcc", "clang"]
    for text in wanted:
        # CC is a path, which may hold spaces, or else a command with flags.
        name, *flags = [text] if shutil.which(text) else text.split()
        if path := shutil.which(name):
            return [str(Path(path).absolute()), *flags]
    raise InputError(
        f"No C compiler was found (looked for {', '.join(wanted)}). Install gcc or clang, or name "
        "one in CC."
    )


def _c_text(path: str) -> str:
    """A string literal in which no character of `path` can mean anything to C."""
    return '"{}"'.format("".join(f"\\{byte:03o}" for byte in os.fsencode(path)))
