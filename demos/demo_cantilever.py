"""
A cantilever
============

Topology optimisation with a proof: the stiffest cantilever that fills half of its box.

The material law is that of the 88-line code, with its void of 1e-9 and its exponent of 3. Members
and holes must be three cells wide, and no hinge is allowed. Such a design is found in seconds. The
rest of the time goes to proving that no other on this mesh is more than a few percent better. It
is then written as a plate, for a printer.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner, sym, tr

import dolfinx_mcc as mcc

small, output = "--small" in sys.argv, Path("output/cantilever")
output.mkdir(parents=True, exist_ok=True)

rows = 16 if small else 32
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * rows, rows], mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, v = fem.Function(V), ufl.TestFunction(V)
w = fem.Function(fem.functionspace(domain, ("DG", 0)))

wall = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, wall), V)
tip = mesh.locate_entities_boundary(
    domain, 1, lambda x: np.isclose(x[0], 2) & (np.abs(x[1] - 0.5) < 0.126)
)
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, tip, 1))
traction = fem.Constant(domain, (0.0, -4.0))

# Plane stress. With two levels, any function of w is allowed.
modulus, poisson, strain = 1e-9 + (1 - 1e-9) * w**3, 0.3, sym(grad(u))
stress = (
    modulus / (1 - poisson**2) * ((1 - poisson) * strain + poisson * tr(strain) * ufl.Identity(2))
)
F = inner(stress, sym(grad(v))) * dx - inner(traction, v) * ds(1)
J = inner(traction, u) * ds(1)

problem = mcc.ControlProblem(
    F,
    J,
    u,
    w,
    bcs=[clamp],
    levels=[0, 1],
    min_feature=3 / rows,
    constraints=[mcc.Constraint(w * dx, upper=1)],
)
result = mcc.solve(problem, rel_gap=0.15 if small else 0.06, time_limit=200, verbose=True)

report = mcc.verify(problem, result, samples=10)
if MPI.COMM_WORLD.rank == 0:
    print(result, report, sep="\n")
mcc.plot.summary(result, output / "summary.png")
mcc.plot.envelope(result, output / "state.png")
mcc.plot.to_paraview(result, output / "design.pvd")
mcc.write_stl(result.control, output / "design.stl", thickness=0.1)
