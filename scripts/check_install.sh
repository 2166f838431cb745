#!/bin/sh
# Install the last commit as a built wheel and from a git URL, each into a new environment, and run
# the README's example outside the checkout.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone --quiet "$root" source
"$root/.venv/bin/python" -m build --wheel --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
awk '/^```python/ {inside = 1; next} /^```/ && inside {exit} inside' source/README.md >example.py
rm -rf source

try() {
    "$root/.venv/bin/python" -m venv --clear environment
    environment/bin/python -m pip install --quiet --constraint "$root/constraints.txt" "$@"
    environment/bin/python example.py | tee printed
    grep -q optimal printed
}

try "$(echo dist/*.whl)[wheel]"
# Older versions of pip cannot ask for an extra of a git+file URL.
try "git+file://$root" dolfinx-solver-real
