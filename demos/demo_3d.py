"""
An absorber in a cube
=====================

A small 3D problem: place an absorber in a cube so that the state rises along x.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dolfinx_mcc as mcc

small, output = "--small" in sys.argv, Path("output/3d")
output.mkdir(parents=True, exist_ok=True)

cells, boxes = (4, 2) if small else (12, 6)
domain = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells, mesh.CellType.hexahedron)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = fem.Function(V), ufl.TestFunction(V)
w = fem.Function(fem.functionspace(domain, ("DG", 0)))
domain.topology.create_connectivity(2, 3)
walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(domain.topology))

F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + 20 * u * w * v - 20 * v) * ufl.dx
J = 0.5 * (u - ufl.SpatialCoordinate(domain)[0]) ** 2 * ufl.dx

# The control lives on boxes of 2 x 2 x 2 cells. Nothing else differs from 1D or 2D.
problem = mcc.ControlProblem(
    F,
    J,
    u,
    w,
    bcs=[fem.dirichletbc(0.0, walls, V)],
    bounds=(0, 1),
    alpha=1e-4,
    integer=True,
    partition=mcc.Partition.uniform(domain, boxes),
)
result = mcc.solve(problem, rel_gap=1e-4, time_limit=300, verbose=True)

report = mcc.verify(problem, result, samples=10)
if MPI.COMM_WORLD.rank == 0:
    print(result, report, sep="\n")
mcc.plot.summary(result, output / "summary.png")
mcc.plot.control(result, output / "control.png")
mcc.plot.envelope(result, output / "envelope.png")
mcc.plot.to_paraview(result, output / "design.pvd")
