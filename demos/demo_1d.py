"""
An integer control in 1D
========================

A design and a proved lower bound for the 1D problem of Leyffer and Manns.

Find an integer control w between -4 and 4 so that the solution of -u'' + u w = 6 is near a target,
with a price on every jump of w.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, dx, grad, inner

import dolfinx_mcc as mcc

small, output = "--small" in sys.argv, Path("output/1d")
output.mkdir(parents=True, exist_ok=True)

# The state is P1, and the control is constant on each cell.
domain = mesh.create_unit_interval(MPI.COMM_WORLD, 64 if small else 2048)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = fem.Function(V), TestFunction(V)
w = fem.Function(fem.functionspace(domain, ("DG", 0)))
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
u_d = fem.Function(V)
u_d.interpolate(lambda x: mcc.reference.paper_1d_target(x[0]))

# The residual and the objective are written as for any DOLFINx problem.
F = inner(grad(u), grad(v)) * dx + u * w * v * dx - 6 * v * dx
J = 0.5 * (u - u_d) ** 2 * dx
bc = fem.dirichletbc(0.0, ends, V)
problem = mcc.ControlProblem(F, J, u, w, bcs=[bc], bounds=(-4, 4), alpha=2.5e-4, integer=True)

# No admissible control has an objective below result.lower_bound.
result = mcc.solve(problem, rel_gap=1e-6, verbose=True)

report = mcc.verify(problem, result, samples=10)
if MPI.COMM_WORLD.rank == 0:
    print(result, report, sep="\n")
mcc.plot.summary(result, output / "summary.png")
