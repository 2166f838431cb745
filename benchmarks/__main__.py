"""Measure the manual's tables, or the named ones, and write them into their pages."""

import sys

from benchmarks import pages
from benchmarks.ablation import ablation, barrier
from benchmarks.assembly import assembly
from benchmarks.brackets import designs, dolphindes, limited, narrower, standard
from benchmarks.buildable import features, features_3d
from benchmarks.certificates import certificates
from benchmarks.continuum import continuum
from benchmarks.energies import energies
from benchmarks.factorisations import factorisations
from benchmarks.frequencies import frequencies
from benchmarks.gaps import gaps
from benchmarks.large_parts import large_parts
from benchmarks.limits import limits
from benchmarks.local import local
from benchmarks.measure import prepare, side_by_side, store
from benchmarks.parts import parts
from benchmarks.real_sizes import largest, largest_wave, real_sizes
from benchmarks.rules import rules
from benchmarks.scaling import growth, memory, ranks
from benchmarks.scip import scip
from benchmarks.seeded import seeded
from benchmarks.sizes import sizes
from benchmarks.slip import slip
from benchmarks.tightening import tightening
from benchmarks.topology import contrast, states, structures

SECTIONS = {
    f.__name__: f
    for f in (
        *(sizes, designs, narrower, structures, standard, contrast, states, slip, limits),
        *(local, real_sizes, largest, largest_wave, energies, limited, features, features_3d),
        *(large_parts, parts, rules, frequencies, continuum),
        *(certificates, dolphindes, seeded, ablation, barrier),
        *(gaps, tightening, assembly, scip, factorisations, ranks, memory, growth),
    )
}


def publish(name: str) -> None:
    """Measure a table, and write it with its commit and its machine."""
    if (table := SECTIONS[name]()) is not None:
        pages.write(pages.page_of(name), name, table, store().origin)
        print(*map(" | ".join, table), sep="\n", end="\n\n", flush=True)


if unknown := set(sys.argv[1:]) - set(SECTIONS):
    sys.exit(f"Unknown benchmark {unknown.pop()!r}. Choose from: {', '.join(SECTIONS)}.")
prepare()
side_by_side(publish, sys.argv[1:] or [n for n in SECTIONS if pages.page_of(n) == pages.MANUAL])
for marker, headline in pages.headlines().items():
    pages.write(pages.README, marker, headline)
store().finish()
