"""
Sources from sensors
====================

Find where a plume comes from, by noisy readings of its concentration.

Two sources emit into a wind along x. The readings are made from their state, and the solver gets
nothing else. Its bound shows that no other set of sources explains the readings much better.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_mcc as mcc

small, output = "--small" in sys.argv, Path("output/sources")
output.mkdir(parents=True, exist_ok=True)

rows, count = (6, 40) if small else (32, 200)
domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * rows, rows])
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = fem.Function(V), ufl.TestFunction(V)
w = fem.Function(fem.functionspace(domain, ("DG", 0)))
inflow = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)
F = (0.01 * inner(grad(u), grad(v)) + u.dx(0) * v - w * v) * dx

# The sensors lie anywhere. Every rank must have the same ones, so the generator has a seed.
generator = np.random.default_rng(0)
sensors = generator.uniform([0, 0], [2, 1], (count, 2))
J = mcc.Readings(u, sensors, values=0.0)
squares = mcc.Partition.uniform(domain, (2 * rows, rows))
problem = mcc.ControlProblem(F, J, u, w, bcs=[inflow], levels=[0, 1], alpha=8e-3, partition=squares)

# Simulate the measurement. The problem always uses the current values of its readings.
x = ufl.SpatialCoordinate(domain)
disc = (x[0] - 0.45) ** 2 + (x[1] - 0.68) ** 2 < 0.17**2
ellipse = (x[0] - 1.15) ** 2 / 4 + (x[1] - 0.3) ** 2 < 0.12**2
truth = squares.function(np.round(squares.means(ufl.conditional(ufl.Or(disc, ellipse), 1.0, 0.0))))
reduced = mcc.ReducedFunctional(problem)
J.values = mcc.read_at(reduced.state(truth), sensors) * generator.normal(1, 0.035, count)

result = mcc.solve(problem, rel_gap=0.01, time_limit=120, verbose=True)

of_truth = reduced.objective(truth)
misplaced = squares.volumes @ squares.means(abs(result.control - truth))
report = mcc.verify(problem, result, samples=10)
if MPI.COMM_WORLD.rank == 0:
    print(
        result,
        report,
        f"The true sources have {of_truth:.5g}. Misplaced area: {misplaced:.3f}",
        sep="\n",
    )
mcc.plot.summary(result, output / "summary.png")
mcc.plot.envelope(result, output / "state.png")
