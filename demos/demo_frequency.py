"""
The highest first frequency
===========================

A beam is clamped at both ends, and carries a mass below its middle. Half of its box may be solid.

The objective is the least eigenvalue of the stiffness and the mass, which is the square of the
first angular frequency. There is no load, so the problem has no state. The solver returns a design
with its modes, and a frequency that no design can reach.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner, sym, tr

import dolfinx_mcc as mcc

small, output = "--small" in sys.argv, Path("output/frequency")
output.mkdir(parents=True, exist_ok=True)

length, height = (56, 8) if small else (168, 24)
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [(0, 0), (length, height)], (length, height), mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
w = fem.Function(fem.functionspace(domain, ("DG", 0)))  # 1 where there is material.

ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - length / 2), length / 2))
below = mesh.locate_entities(domain, 0, lambda x: np.isclose(x[0], length / 2) & (x[1] < 0.5))
dP = ufl.Measure("dP", domain, subdomain_data=mesh.meshtags(domain, 0, below, 1))

# The void has far less mass than stiffness, so that it has no low modes of its own.
stress = (0.7 * sym(grad(p)) + 0.3 * tr(grad(p)) * ufl.Identity(2)) / (1 - 0.3**2)
stiffness = (1e-6 + w) * inner(stress, grad(v)) * dx
mass = (1e-9 + w) * inner(p, v) * dx + 0.1 * length * height * inner(p, v) * dP(1)
eigenvalue = mcc.Eigenvalue(stiffness, mass, bcs=[fem.dirichletbc(np.zeros(2), ends, V)])

problem = mcc.ControlProblem(
    [],
    -eigenvalue,
    [],
    w,
    levels=[0, 1],
    constraints=[mcc.Constraint(w * dx, upper=length * height / 2)],
    min_feature=1 if small else 2,
    rules=[mcc.Mirror((1, 0), (length / 2, 0))],
)
result = mcc.solve(problem, rel_gap=0.6 if small else 0.2, time_limit=90, verbose=True)

report = mcc.verify(problem, result, samples=3)
mcc.plot.summary(result, output / "summary.png")
if MPI.COMM_WORLD.rank == 0:
    ours, most = np.sqrt([-result.upper_bound, -result.lower_bound])
    print(result, report, f"The angular frequency is {ours:.4g}, and none has {most:.4g}", sep="\n")
