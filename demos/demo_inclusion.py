"""
Two inclusions
==============

Find two inclusions from the state that they cause, and prove that nothing fits better.

The target is attainable, so the total variation is most of the objective, and the first
relaxation leaves a gap of several percent. Cutoff tightening and branching close it.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx_mcc as mcc

small, output = "--small" in sys.argv, Path("output/inclusion")
output.mkdir(parents=True, exist_ok=True)

problem = mcc.reference.inclusion(8 if small else 24, alpha=1e-4)

# What bound tightening alone can prove.
relaxation = mcc.Relaxation(problem)
relaxation.tighten()
root_bound = relaxation.solve().lower_bound

result = mcc.solve(problem, rel_gap=1e-4, time_limit=600, verbose=True)

# An independent check with plain DOLFINx assembly.
report = mcc.verify(problem, result)
variation = problem.partition.total_variation(result.control)
if MPI.COMM_WORLD.rank == 0:
    print(result, report, f"Root's bound {root_bound:.4g}, variation {variation:.4g}", sep="\n")
mcc.plot.summary(result, output / "summary.png")
mcc.plot.control(result, output / "control.png")
mcc.plot.envelope(result, output / "envelope.png")
mcc.plot.history(result, output / "history.png")
mcc.plot.to_paraview(result, output / "design.pvd")
