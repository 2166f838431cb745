#!/bin/sh
# Run the tests in an environment of their own, with each declared dependency at its lowest version.
set -eu
cd "$(dirname "$0")/.."
lowest=.venv-lowest

.venv/bin/python -m venv --clear $lowest
.venv/bin/python - >$lowest/floors.txt <<'END'
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    print(*(name.replace(">=", "==") for name in group if ">=" in name), sep="\n")
END
$lowest/bin/python -m pip install --quiet --constraint $lowest/floors.txt --editable ".[dev,gmsh,wheel]"
sh scripts/install_mpi_first.sh $lowest
$lowest/bin/python -m pytest --numprocesses auto --dist worksteal "$@"
