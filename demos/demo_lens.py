"""
A lens for two frequencies
==========================

One lens that gathers two frequencies in one spot.

A plane wave enters a square from the left, and absorbing conditions let all waves leave. Each
frequency has a complex Helmholtz equation, written as two real fields in a mixed space. The lens is
air or glass in each cell of a slab. Behind it, the wave should be a bright spot in a dark strip.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import dolfinx_mcc as mcc

small, output = "--small" in sys.argv, Path("output/lens")
output.mkdir(parents=True, exist_ok=True)

cells, wavenumbers = (12, (5.0, 7.0)) if small else (32, (14.0, 18.0))
domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType.quadrilateral)
element = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
V = fem.functionspace(domain, basix.ufl.mixed_element([element, element]))
W = fem.functionspace(domain, ("DG", 0))
x, normal = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)

# The control is the permittivity. Outside the slab, its upper bound leaves only air.
air, glass = 1.0, 1.6
w, most, strip = fem.Function(W), fem.Function(W), fem.Function(W)
most.interpolate(lambda x: np.where(np.abs(x[0] - 0.3125) < 0.1875, glass, air))
strip.interpolate(lambda x: 1.0 * (np.abs(x[0] - 0.6875) < 0.0625))
spot = 2 * ufl.exp(-(((x[1] - 0.5) / 0.15) ** 2))

states, residuals, J = [], [], 0
for wavenumber in wavenumbers:
    u, k = fem.Function(V), fem.Constant(domain, wavenumber)
    v = ufl.TestFunction(V)
    # Multiplying by i turns (real, imaginary) into (−imaginary, real).
    times_i, wave = (
        ufl.as_matrix([[0, -1], [1, 0]]),
        ufl.as_vector([ufl.cos(k * x[0]), ufl.sin(k * x[0])]),
    )
    # ∂u/∂n − ik·u is that of the plane wave.
    outflow = k * times_i * (u + (normal[0] - 1) * wave)
    residuals.append(
        (inner(grad(u), grad(v)) - k**2 * w * inner(u, v)) * dx - inner(outflow, v) * ds
    )
    # The glass delays the wave at the focus by about a fifth of a period.
    miss = u - spot * (0.3 * wave + 0.95 * times_i * wave)
    J += 0.5 * strip * inner(miss, miss) * dx
    states.append(u)

problem = mcc.ControlProblem(
    residuals, J, states, w, levels=[air, glass], bounds=(air, most), alpha=1e-3
)
result = mcc.solve(problem, rel_gap=0.2 if small else 0.04, time_limit=120, verbose=True)

report = mcc.verify(problem, result, samples=10)
if MPI.COMM_WORLD.rank == 0:
    print(result, report, sep="\n")
mcc.plot.summary(result, output / "summary.png")
mcc.plot.envelope(result, output / "state.png")
mcc.plot.to_paraview(result, output / "design.pvd")
