"""
A periodic material
===================

The cell of a porous material that best resists a pressure, with half of its area solid.

The cell is stretched equally along both axes, and the state is the periodic part of the
displacement. The energy then gives the bulk modulus. Walls and pores are three cells wide, across
the cell's boundary too. Hashin and Shtrikman's bound is printed for comparison. It holds for the
continuum, which elements make a little stiffer.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner, sym, tr

import dolfinx_mcc as mcc

small, output = "--small" in sys.argv, Path("output/material_cell")
output.mkdir(parents=True, exist_ok=True)

cells = 12 if small else 32
domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, v = fem.Function(V), ufl.TestFunction(V)
w = fem.Function(fem.functionspace(domain, ("DG", 0)))
corner = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) & np.isclose(x[1], 0))

# Plane stress, for a Young's modulus of 1 and a Poisson's ratio of 0.3.
bulk, shear, void, fraction = 1 / 1.4, 1 / 2.6, 1e-3, 0.5
strain = ufl.Identity(2) + sym(grad(u))
stress = (void + (1 - void) * w) * (
    (bulk - shear) * tr(strain) * ufl.Identity(2) + 2 * shear * strain
)

problem = mcc.ControlProblem(
    inner(stress, sym(grad(v))) * dx,
    -inner(stress, strain) / 4 * dx,
    u,
    w,
    bcs=[fem.dirichletbc(np.zeros(2), corner, V)],
    periodic=[(1, 0), (0, 1)],
    levels=[0, 1],
    min_feature=3 / cells,
    constraints=[mcc.Constraint(w * dx, upper=fraction)],
)
result = mcc.solve(problem, rel_gap=0.3 if small else 0.1, time_limit=60, verbose=True)

hashin_shtrikman = -fraction * bulk * shear / ((1 - fraction) * bulk + shear)
report = mcc.verify(problem, result, samples=10)
if MPI.COMM_WORLD.rank == 0:
    print(result, report, f"Hashin and Shtrikman's bound: {hashin_shtrikman:.5f}", sep="\n")
mcc.plot.summary(result, output / "summary.png")
