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
    script=$1 && shift
    "$root/.venv/bin/python" -m venv --clear environment
    environment/bin/python -m pip install --quiet --constraint "$root/constraints.txt" "$@"
    environment/bin/python "$script" >printed
    grep optimal printed
}

try example.py "$(echo dist/*.whl)[wheel,plot]"
# Older versions of pip cannot ask for an extra of a git+file URL.
# Without the extra `plot`, all but the STL file must work.
grep -v '\.stl' example.py >plain.py
try plain.py "git+file://$root" dolfinx-solver-real
