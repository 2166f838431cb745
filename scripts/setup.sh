#!/bin/sh
# Create .venv with this package and its tools. DOLFINx comes from the Python that already has it,
# or else from the binary wheel. Set PYTHON to choose the interpreter.
set -eu
cd "$(dirname "$0")/.."

fail() { echo "$1" >&2; exit 1; }
is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }
has_dolfinx() { "$1" -c 'import mpi4py.MPI, dolfinx' 2>/dev/null; }

candidates() {
    if [ -n "${PYTHON:-}" ]; then echo "$PYTHON"; return; fi
    printf '%s\n' python3 python python3.12 python3.13 python3.14
    for python in "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python; do echo "$python"; done
    uv python find --system '>=3.12' 2>/dev/null || true
}

first_that() {
    candidates | while read -r python; do
        # An activated .venv is about to be replaced, so it cannot serve.
        case "$(command -v "$python" || true)" in "$PWD"/.venv/*) continue ;; esac
        if is_recent "$python" && "$1" "$python"; then echo "$python"; break; fi
    done
}

compiler=${CC:-cc}
command -v "${compiler%% *}" >/dev/null ||
    fail "DOLFINx compiles forms at run time and needs a C compiler: install gcc or clang."

python=$(first_that has_dolfinx)
extras=dev,docs
if [ -z "$python" ]; then
    python=$(first_that true)
    extras=dev,docs,wheel
    [ -n "$python" ] ||
        fail "Python 3.12 or newer is needed: install it, or name it with PYTHON=/path/to/python."
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "The DOLFINx wheel exists only for Linux x86-64: activate a conda environment made from environment.yml, or use Docker."
fi

"$python" -m venv --clear .venv >/dev/null ||
    fail "$python cannot create a virtual environment: install its venv module (python3-venv on Debian)."

cp constraints.txt .venv/constraints.txt
if [ "$extras" = dev,docs ]; then
    "$python" scripts/inherit.py .venv
fi
.venv/bin/python -c 'import importlib.util as u, sys; sys.exit(not u.find_spec("gmsh"))' || extras=$extras,gmsh

echo "Installing into .venv with $python. This takes a minute or two."
.venv/bin/python -m pip install --quiet --constraint .venv/constraints.txt --editable ".[$extras]"
sh scripts/install_mpi_first.sh .venv
.venv/bin/python scripts/warm_up.py
touch .venv/ready
