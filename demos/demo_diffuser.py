"""
A diffuser
==========

The channel through which a Stokes flow loses the least power, if half of a square is fluid.

This is Borrvall and Petersson's problem. The fluid enters over the whole left side, and leaves
through the middle of the right one. The solid is a porous medium with a very large drag. Walls and
channels must be three cells wide.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import dolfinx_mcc as mcc

small, output = "--small" in sys.argv, Path("output/diffuser")
output.mkdir(parents=True, exist_ok=True)

cells = 10 if small else 20
domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType.quadrilateral)
velocity = basix.ufl.element("Lagrange", domain.basix_cell(), 2, shape=(2,))
pressure = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
V = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
W = fem.functionspace(domain, ("DG", 0))
state, w = fem.Function(V), fem.Function(W)  # The control is 1 in the fluid.
(u, p), (v, q) = ufl.split(state), ufl.TestFunctions(V)


def opening(x: np.ndarray) -> np.ndarray:
    """The width of the inlet or of the outlet, whichever is nearer."""
    return np.where(x[0] < 0.5, 1.0, 0.4)


def profile(x: np.ndarray) -> np.ndarray:
    """A parabola in each opening, with the same flux, and no slip elsewhere."""
    speed = np.maximum(1 - ((2 * x[1] - 1) / opening(x)) ** 2, 0) / opening(x)
    return np.array([speed * np.isclose(np.abs(x[0] - 0.5), 0.5), 0 * speed])


given = fem.Function(V.sub(0).collapse()[0])
given.interpolate(profile)
walls = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < np.inf)
on_walls = fem.locate_dofs_topological((V.sub(0), given.function_space), 1, walls)
origin = mesh.locate_entities(domain, 0, lambda x: np.isclose(x[0] + x[1], 0))
bcs = [
    fem.dirichletbc(given, on_walls, V.sub(0)),
    fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 0, origin), V.sub(1)),
]

drag = 2.5e4 * (1 - w)
F = (inner(grad(u), grad(v)) + drag * inner(u, v) - p * div(v) - q * div(u)) * dx
J = (inner(grad(u), grad(u)) + drag * inner(u, u)) / 2 * dx

# A lower bound of 1 keeps the cells that touch an opening fluid.
least, h = fem.Function(W), 1 / cells
least.interpolate(lambda x: (abs(x[0] - 0.5) > 0.5 - h) & (abs(x[1] - 0.5) < opening(x) / 2 + h))
problem = mcc.ControlProblem(
    F,
    J,
    state,
    w,
    bcs=bcs,
    levels=[0, 1],
    bounds=(least, 1),
    constraints=[mcc.Constraint(w * dx, upper=0.5)],
    min_feature=3 * h,
)
result = mcc.solve(problem, rel_gap=0.6 if small else 0.08, time_limit=90, verbose=True)

report = mcc.verify(problem, result, samples=10)
if MPI.COMM_WORLD.rank == 0:
    print(result, report, sep="\n")
mcc.plot.summary(result, output / "summary.png")
mcc.plot.envelope(result, output / "state.png")
