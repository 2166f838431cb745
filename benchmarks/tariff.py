"""Fit the weights of `dolfinx_mcc/runtime/work.py` to this machine: `python -m benchmarks.tariff`.

The time since the operation before goes to each, so the weights include all that is not counted.
"""

import time
from collections import defaultdict
from functools import partial
from unittest.mock import patch

import numpy as np
from scipy.optimize import nnls

import dolfinx_mcc as mcc
from benchmarks import designs, standard, structures
from dolfinx_mcc.runtime import work

_PROBLEMS = [
    (partial(mcc.reference.paper_1d, integer=True), 2),
    (partial(mcc.reference.inclusion, 6, alpha=3e-3), 2),
    (partial(mcc.reference.inclusion, alpha=1e-2), 8),
    (partial(mcc.reference.paper_2d, 76), 15),
    (designs.rim, 6),
    (designs.sources, 10),
    (partial(designs.sources, 96), 15),
    (partial(designs.resonator, integer=False), 5),
    (structures.heat_sink, 8),
    (partial(structures.cantilever_3d, 10), 10),
    (structures.quadrants, 5),
    (structures.lens, 8),
    (standard.mirror, 8),
    (standard.emission, 8),
]


def samples() -> dict[str, list[tuple[float, ...]]]:
    """For each kind of operation: its nanoseconds, 1, and its sizes, in short runs of `solve`."""
    found, count, last = defaultdict(list), work.count, [0]

    def timing(kind: str, *sizes: float) -> None:
        now = time.perf_counter_ns()
        found[kind].append((now - last[0], 1, *sizes))
        count(kind, *sizes)
        last[0] = now

    for make, seconds in _PROBLEMS:
        problem = make()
        last[0], before = time.perf_counter_ns(), work.reading()
        with patch.object(work, "count", timing):
            result = mcc.solve(problem, rel_gap=1e-6, time_limit=seconds)
        print(f"{result.time:.1f} s, {work.since(before):.1f} units", flush=True)
    return found


if __name__ == "__main__":
    for name, rows in samples().items():
        times, sizes = np.array(rows)[:, 0], np.array(rows)[:, 1:]
        # Small operations count as much as large ones, and the sum of all comes out right.
        guess = sizes @ work.TARIFF[name]
        scaled = sizes / guess[:, None]
        norms = scaled.max(axis=0) + 1e-300
        weights = nnls(scaled / norms, times / guess)[0] / norms
        weights *= times.sum() / (sizes @ weights).sum()
        fitted = ", ".join(f"{weight:.2g}" for weight in weights)
        print(f"{name}: ({fitted}) from {len(times)} in {times.sum() / 1e9:.2f} s")
