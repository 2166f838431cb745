"""Run all benchmarks, or the named ones, and write their tables into `docs/performance.md`."""

import os
import platform
import re
import runpy
import sys
import threading
from importlib import metadata
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.ablation import ablation, barrier
from benchmarks.assembly import assembly
from benchmarks.brackets import designs, dolphindes, limited, narrower, standard
from benchmarks.buildable import features, features_3d
from benchmarks.factorisations import factorisations
from benchmarks.gaps import gaps
from benchmarks.limits import limits
from benchmarks.measure import Table, side_by_side
from benchmarks.scaling import growth, memory, ranks
from benchmarks.scip import scip
from benchmarks.seeded import seeded
from benchmarks.sizes import sizes
from benchmarks.slip import slip
from benchmarks.tightening import tightening
from benchmarks.topology import contrast, states, structures

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
_writing = threading.Lock()


def machine() -> Table:
    """The hardware, and the versions of the solvers."""
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    packages = ("numpy", "scipy", "numba", "piqp", "clarabel", "highspy", "pyscipopt", "nlopt")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    hardware = (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB"
    )
    return [["Hardware", "Software"], [hardware, f"Python {platform.python_version()}, {versions}"]]


def publish(name: str, table: Table) -> None:
    """Print a table, and put it between its markers in the page."""
    header, *rows = table
    text = "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))
    print(text, flush=True)
    with _writing:
        before, marker, rest = PAGE.read_text(encoding="utf-8").partition(f"<!-- {name} -->\n")
        after = rest[rest.index("\n<!-- end -->") :]
        PAGE.write_text(f"{before}{marker}\n{text}{after}", encoding="utf-8")


SECTIONS = {
    f.__name__: f
    for f in (
        *(sizes, designs, narrower, structures, standard, contrast, states, slip, limits),
        *(limited, features, features_3d, dolphindes, seeded, ablation, barrier),
        *(gaps, tightening, assembly, scip, factorisations, ranks, memory, growth),
    )
}
if unknown := set(sys.argv[1:]) - set(SECTIONS):
    sys.exit(f"Unknown benchmark {unknown.pop()!r}. Choose from: {', '.join(SECTIONS)}.")
# One BLAS thread for both sides, and compiled kernels on disk before any clock starts.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1)
runpy.run_path(str(PAGE.parents[1] / "scripts" / "warm_up.py"))
publish("machine", machine())
side_by_side(lambda name: publish(name, SECTIONS[name]()), sys.argv[1:] or SECTIONS)
