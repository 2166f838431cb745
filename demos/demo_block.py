"""
A large cantilever in 3D
========================

The stiffest block of 65,536 cells that is 30% solid, with members of at least three cells. Run it
with ``mpirun -n 2 python demo_block.py``, or with more ranks and a larger ``rows``.

Nothing in the script says that it is large. The states stay distributed as the mesh is, and
multigrid solves for them. The bound needs only a few rough solves.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner, sym, tr

import dolfinx_mcc as mcc

small, output = "--small" in sys.argv, Path("output/block")
output.mkdir(parents=True, exist_ok=True)

rows = 8 if small else 32
domain = mesh.create_box(
    MPI.COMM_WORLD, [[0, 0, 0], [2, 1, 1]], [2 * rows, rows, rows], mesh.CellType.hexahedron
)
V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
u, v = fem.Function(V), ufl.TestFunction(V)
w = fem.Function(fem.functionspace(domain, ("DG", 0)))

wall = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[0], 0))
clamp = fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, wall), V)
tip = mesh.locate_entities_boundary(
    domain, 2, lambda x: np.isclose(x[0], 2) & np.all(np.abs(x[1:] - 0.5) < 0.126, axis=0)
)
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 2, tip, 1))
traction = fem.Constant(domain, (0.0, 0.0, -16.0))

poisson, strain = 0.3, sym(grad(u))
stress = (strain + poisson / (1 - 2 * poisson) * tr(strain) * ufl.Identity(3)) / (1 + poisson)
# Two Gauss points along each axis are exact here. UFL's own guess has three times as many.
F = (1e-6 + w) * inner(stress, grad(v)) * dx(degree=2) - inner(traction, v) * ds(1)
J = inner(traction, u) * ds(1)

problem = mcc.ControlProblem(
    F,
    J,
    u,
    w,
    bcs=[clamp],
    levels=[0, 1],
    min_feature=0 if small else 3 / rows,
    constraints=[mcc.Constraint(w * dx, upper=0.6)],
)
result = mcc.solve(problem, rel_gap=0.2 if small else 0.12, time_limit=600, verbose=True)

report = mcc.verify(problem, result, samples=0)
if MPI.COMM_WORLD.rank == 0:
    print(result, report, sep="\n")
result.save(output / "result.mcc")
mcc.plot.summary(result, output / "summary.png")
mcc.plot.to_paraview(result, output / "design.pvd")
mcc.write_stl(result.control, output / "design.stl")
