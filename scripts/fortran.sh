# Sourced by .ci/run, after environment.sh: set FC to a Fortran compiler, installing one if need be.
export FC=${FC:-gfortran}

from_apt() {
    local admin=(env DEBIAN_FRONTEND=noninteractive)
    [ "$(id -u)" = 0 ] || admin=(sudo --non-interactive "${admin[@]}")
    command -v apt-get > /dev/null && "${admin[@]}" apt-get update -qq &&
        "${admin[@]}" apt-get install -y -qq --no-install-recommends gfortran && FC=gfortran
}

from_conda() {
    FC=$VIRTUAL_ENV/fortran/bin/gfortran
    [ -x "$FC" ] || micromamba create --yes --quiet --prefix "$VIRTUAL_ENV/fortran" \
        --override-channels --channel conda-forge gfortran
}

if ! { command -v "$FC" > /dev/null || from_apt || from_conda; } || ! "$FC" --version > /dev/null; then
    echo "No Fortran compiler could be installed. Install gfortran, or name one in FC." >&2
    exit 1
fi
# The tests then fail where they would have skipped.
export LEARN_LU_TEST_FORTRAN=1
