#!/bin/sh
# Create .venv-complex, with this package and the complex build of DOLFINx from its binary wheel.
set -eu
cd "$(dirname "$0")/.."
venv=.venv-complex

.venv/bin/python -m venv --clear $venv
$venv/bin/python -m pip install --quiet --constraint constraints.txt --editable ".[complex,plot]" \
    pytest pytest-timeout pytest-xdist
touch $venv/ready
