import os
import shutil
import subprocess

import pytest

from learn_lu.errors import InputError
from tests.embedding.hosts import Library
from tests.pipeline.runs import attempt


def lacking(reason):
    """.ci/run provides the compilers, so there a test must not pass by being skipped."""
    (pytest.fail if os.environ.get("LEARN_LU_TEST_FORTRAN") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """The folder of the library, whose path needs quotes in C and in a shell."""
    folder = tmp_path_factory.mktemp("library") / 'my "lib" é'
    if error := attempt(["build-library", str(folder)]).error:
        if any(cause in error for cause in ("No C compiler", "no shared library", "h is not in")):
            lacking(error)
        raise InputError(error)
    return folder


@pytest.fixture(scope="session")
def library(built):
    return Library(next(built.glob("liblearn_lu.*")))


@pytest.fixture(scope="session")
def fortran(built):
    """A function that compiles a program with the module, and returns its path."""
    compiler = os.environ.get("FC", "gfortran")
    if shutil.which(compiler) is None:
        lacking(f"There is no Fortran compiler {compiler!r}. Install gfortran, or name one in FC.")

    def compiled(source, *flags):
        program = built / source.stem
        sources = [built / "learn_lu.f90", source]
        linking = [f"-L{built}", "-llearn_lu", f"-Wl,-rpath,{built}"]
        command = [compiler, "-std=f2018", *flags, *sources, "-o", program, *linking]
        subprocess.run(command, cwd=built, check=True)
        return program

    return compiled
