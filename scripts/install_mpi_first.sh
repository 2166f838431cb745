#!/bin/sh
# Have the virtual environment $1 import mpi_first.py at every start of Python.
set -eu
packages=$("$1/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
cp "$(dirname "$0")/mpi_first.py" "$packages"
echo "import mpi_first" >"$packages/mpi_first.pth"
