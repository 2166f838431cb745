"""Run all benchmarks, or the named ones, and write their tables into the manual."""

import os
import runpy
import signal
import sys
from collections import defaultdict

from threadpoolctl import threadpool_limits

from benchmarks import pages
from benchmarks.ablation import ablation, barrier
from benchmarks.assembly import assembly
from benchmarks.brackets import designs, dolphindes, limited, narrower, standard
from benchmarks.buildable import features, features_3d
from benchmarks.certificates import certificates
from benchmarks.factorisations import factorisations
from benchmarks.gaps import gaps
from benchmarks.limits import limits
from benchmarks.measure import side_by_side, store
from benchmarks.scaling import growth, memory, ranks
from benchmarks.scip import scip
from benchmarks.seeded import seeded
from benchmarks.sizes import sizes
from benchmarks.slip import slip
from benchmarks.store import ROOT
from benchmarks.tightening import tightening
from benchmarks.topology import contrast, states, structures

SECTIONS = {
    f.__name__: f
    for f in (
        *(sizes, designs, narrower, structures, standard, contrast, states, slip, limits),
        *(limited, features, features_3d, certificates, dolphindes, seeded, ablation, barrier),
        *(gaps, tightening, assembly, scip, factorisations, ranks, memory, growth),
    )
}


def publish(name: str) -> None:
    """Measure what a table still lacks, write it, and say where each table was measured."""
    if (table := SECTIONS[name]()) is not None:
        pages.write(pages.PERFORMANCE, name, table)
        store().finish(name)
        print(*map(" | ".join, table), sep="\n", end="\n\n", flush=True)
    origins = defaultdict(list)
    for each in SECTIONS:
        machine = store().machine_of(each)
        origin = f"Tables from {machine}" if machine else "Tables of earlier code"
        origins[origin].append(f"`{each}`")
    run = store().conditions | {origin: ", ".join(names) for origin, names in origins.items()}
    pages.write(pages.PERFORMANCE, "run", [["This run", ""], *map(list, run.items())])


if unknown := set(sys.argv[1:]) - set(SECTIONS):
    sys.exit(f"Unknown benchmark {unknown.pop()!r}. Choose from: {', '.join(SECTIONS)}.")
# One BLAS thread for both sides, and compiled kernels on disk before any clock starts.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1)
runpy.run_path(str(ROOT / "scripts" / "warm_up.py"))
# Ctrl-C makes `solve` return early, and such a result must not be stored.
signal.signal(signal.SIGINT, signal.SIG_DFL)
here = store().machine  # Before there are threads, so that they all get this store.
due = [name for name in SECTIONS if store().machine_of(name) in (None, here)]
side_by_side(publish, sys.argv[1:] or due)
for marker, headline in pages.headlines().items():
    pages.write(pages.README, marker, headline)
