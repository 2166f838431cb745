"""
The MBB beam
============

The stiffest beam on two rollers that fills half of its box, with a proof that anyone can check.

This is the right half of the beam. Members and holes must be three cells wide. The solver returns
a design, and a bound that no such design can beat. It also writes a certificate, from which a
short, separate program proves that bound again. The design then gets a smooth outline. To make this
your own problem, change the mesh, the supports and the load.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner, sym, tr

import dolfinx_mcc as mcc

small, output = "--small" in sys.argv, Path("output/mbb_beam")
output.mkdir(parents=True, exist_ok=True)

length, height = (36, 12) if small else (60, 20)
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [(0, 0), (length, height)], (length, height), mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, v = fem.Function(V), ufl.TestFunction(V)  # The displacement.
w = fem.Function(fem.functionspace(domain, ("DG", 0)))  # 1 where there is material.

# The line of symmetry is held along x, and the roller along y. A unit force pushes down on top.
domain.topology.create_connectivity(0, 2)
middle = mesh.locate_entities(domain, 0, lambda x: np.isclose(x[0], 0))
roller = mesh.locate_entities(domain, 0, lambda x: np.isclose(x[0], length) & np.isclose(x[1], 0))
top = mesh.locate_entities(domain, 0, lambda x: np.isclose(x[0], 0) & np.isclose(x[1], height))
bcs = [
    fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(axis), 0, vertices), V.sub(axis))
    for axis, vertices in enumerate([middle, roller])
]
dP = ufl.Measure("dP", domain, subdomain_data=mesh.meshtags(domain, 0, top, 1))

# Plane stress, with a void that is 1e-9 times as stiff. The objective is the work of the load.
modulus, poisson, strain = 1e-9 + (1 - 1e-9) * w, 0.3, sym(grad(u))
stress = (
    modulus / (1 - poisson**2) * ((1 - poisson) * strain + poisson * tr(strain) * ufl.Identity(2))
)
F = inner(stress, grad(v)) * dx + v[1] * dP(1)
J = -u[1] * dP(1)

half = mcc.Constraint(w * dx, upper=length * height / 2)
problem = mcc.ControlProblem(F, J, u, w, bcs=bcs, levels=[0, 1], constraints=[half], min_feature=3)
result = mcc.solve(
    problem,
    rel_gap=0.2 if small else 0.07,
    time_limit=90,
    certificate=output / "proof.npz",
    verbose=True,
)

# This recomputes the design with plain DOLFINx, and runs the checker on the certificate.
report = mcc.verify(problem, result, samples=10)
mcc.plot.summary(result, output / "summary.png")

# The part to print. The load acts at a point, so a finer analysis would only find a deeper dent.
part = mcc.smooth(problem, result, analyse=False)
part.write(output / "design.stl", thickness=2)
mcc.plot.part(part, output / "part.png")
if MPI.COMM_WORLD.rank == 0:
    print(result, report, f"The pictures and the STL file are in {output}", sep="\n")
