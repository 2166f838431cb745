"""
A force inverter
================

A compliant mechanism whose right port moves left when its left port is pushed right.

This is the lower half of Sigmund's inverter, with a spring at each port. A smallest feature of four
cells keeps its joint from thinning to a single node, though it stays a narrow neck. The gap is far
wider than a stiff structure's.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner, sym, tr

import dolfinx_mcc as mcc

small, output = "--small" in sys.argv, Path("output/inverter")
output.mkdir(parents=True, exist_ok=True)

rows, feature = (10, 2) if small else (20, 4)
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [(0, 0), (2 * rows, rows)], (2 * rows, rows), mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, v = fem.Function(V), ufl.TestFunction(V)
w = fem.Function(fem.functionspace(domain, ("DG", 0)))

# The top is the line of symmetry, with a port at each end. The lower left corner is clamped.
domain.topology.create_connectivity(0, 2)
top = mesh.locate_entities(domain, 0, lambda x: np.isclose(x[1], rows))
corner = fem.locate_dofs_geometrical(V, lambda x: (x[0] < 0.5) & (x[1] < 1.5))
bcs = [
    fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 0, top), V.sub(1)),
    fem.dirichletbc(np.zeros(2), corner, V),
]
INPUT, OUTPUT = 1, 2
ports = mesh.locate_entities(domain, 0, lambda x: np.isclose(np.abs(x[0] - rows) + x[1], 2 * rows))
is_left = mesh.compute_midpoints(domain, 0, ports)[:, 0] < rows
tags = mesh.meshtags(domain, 0, ports, np.where(is_left, INPUT, OUTPUT).astype(np.int32))
dP = ufl.Measure("dP", domain, subdomain_data=tags)

# Plane stress. A much softer void would leave a mechanism without a useful bound.
modulus, poisson, strain = 1e-3 + (1 - 1e-3) * w, 0.3, sym(grad(u))
stress = (
    modulus / (1 - poisson**2) * ((1 - poisson) * strain + poisson * tr(strain) * ufl.Identity(2))
)
springs = 0.1 * u[0] * v[0] * (dP(INPUT) + dP(OUTPUT))
F = inner(stress, grad(v)) * dx + springs - v[0] * dP(INPUT)
J = u[0] * dP(OUTPUT)

volume = mcc.Constraint(w * dx, upper=0.3 * 2 * rows**2)
problem = mcc.ControlProblem(
    F, J, u, w, bcs=bcs, levels=[0, 1], constraints=[volume], min_feature=feature
)
result = mcc.solve(problem, rel_gap=2.0 if small else 0.37, time_limit=60, verbose=True)

report = mcc.verify(problem, result, samples=10)
if MPI.COMM_WORLD.rank == 0:
    print(result, report, sep="\n")
mcc.plot.summary(result, output / "summary.png")
