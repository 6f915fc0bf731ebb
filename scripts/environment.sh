# Sourced by the other scripts: go to the project's root, and enter .venv, making it if need be.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

wanted=$(cat pyproject.toml constraints.txt <(pwd) | cksum)
if [ "$(cat .venv/installed 2>/dev/null)" != "$wanted" ]; then
    python=${PYTHON:-python3}
    if ! "$python" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] < (3, 14))'; then
        echo "learn_lu needs Python 3.11 to 3.13. Name one, as in PYTHON=python3.12 $0" >&2
        exit 1
    fi
    echo "Installing learn_lu into .venv, which takes a few minutes the first time." >&2
    "$python" -m venv .venv
    .venv/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[test]'
    echo "$wanted" > .venv/installed
fi
export VIRTUAL_ENV="$PWD/.venv" PATH="$PWD/.venv/bin:$PATH"
