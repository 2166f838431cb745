"""
A lens in complex numbers
=========================

The brightest focus that a slab of glass can give, with features that can be etched.

The state is the wave that the slab scatters, and a perfectly matched layer swallows it. The forms
are written as for DOLFINx's complex build. Since each Function is given its type, this script runs
in the real build too.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_mcc as mcc

small, output = "--small" in sys.argv, Path("output/complex_lens")
output.mkdir(parents=True, exist_ok=True)

# Lengths are in wavelengths. The outer half of one is the matched layer.
resolution, k = 8 if small else 16, 2 * np.pi
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [[-1.5, -1.5], [1.5, 1.5]], [3 * resolution] * 2, mesh.CellType.quadrilateral
)
V, W = fem.functionspace(domain, ("Lagrange", 1)), fem.functionspace(domain, ("DG", 0))
u, w, spot = (fem.Function(space, dtype=np.complex128) for space in (V, W, W))
v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(domain)

sx, sy = (1 + 8j * ufl.max_value(abs(x[axis]) - 1, 0) ** 2 for axis in (0, 1))
flux = ufl.as_vector([sy / sx * u.dx(0), sx / sy * u.dx(1)])
wave, glass = u + ufl.exp(1j * k * x[0]), 2.25 + 0.02j
F = inner(flux, grad(v)) - k**2 * inner(sx * sy * u + (glass - 1) * w * wave, v)

spot.interpolate(lambda x: 16.0 * (np.abs(x[0] - 0.375) < 0.125) * (np.abs(x[1]) < 0.125))
intensity = spot * inner(wave, wave)
slab = mesh.locate_entities(
    domain, 2, lambda x: (np.abs(x[0] + 0.375) < 0.376) & (np.abs(x[1]) < 0.876)
)

problem = mcc.ControlProblem(
    F * dx(degree=3),
    -intensity * dx(degree=3),
    u,
    w,
    levels=[0, 1],
    region=slab,
    min_feature=3 / resolution,
)
result = mcc.solve(problem, rel_gap=0.4 if small else 0.02, time_limit=60, verbose=True)

report = mcc.verify(problem, result, samples=10)
if MPI.COMM_WORLD.rank == 0:
    print(result, report, sep="\n")
mcc.plot.summary(result, output / "summary.png")
mcc.plot.envelope(result, output / "state.png")
mcc.plot.to_paraview(result, output / "design.pvd")
