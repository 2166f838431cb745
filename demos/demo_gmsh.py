"""
Cooling a plate, on a Gmsh mesh
===============================

Your own problem: where to cool a plate, on a Gmsh mesh with physical groups.

A hot pipe passes through a plate. Cooling (w = 1) may cover at most a third of one region, and
should keep the plate's right edge cold. Copy this file, and change the mesh, F and J.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import gmsh
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_mcc as mcc

small, output = "--small" in sys.argv, Path("output/gmsh")
output.mkdir(parents=True, exist_ok=True)

comm = MPI.COMM_WORLD
PLATE, DESIGN, PIPE, EDGE = 1, 2, 3, 4

# The mesh. For a file of your own, use dolfinx.io.gmsh.read_from_msh instead.
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    occ = gmsh.model.occ
    left, _ = occ.cut(
        [(2, occ.addRectangle(0, 0, 0, 0.8, 1))], [(2, occ.addDisk(0.4, 0.35, 0, 0.18, 0.18))]
    )
    occ.fragment(
        left, [(2, occ.addRectangle(0.8, 0, 0, 0.9, 1)), (2, occ.addRectangle(1.7, 0, 0, 0.3, 1))]
    )
    occ.synchronize()

    def within(dim: int, x0: float, y0: float, x1: float, y1: float) -> list[int]:
        """The entities that lie in a rectangle."""
        return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(x0, y0, -1, x1, y1, 1, dim)]

    gmsh.model.addPhysicalGroup(2, within(2, -1, -1, 0.81, 2) + within(2, 1.69, -1, 3, 2), PLATE)
    gmsh.model.addPhysicalGroup(2, within(2, 0.79, -1, 1.71, 2), DESIGN)
    gmsh.model.addPhysicalGroup(1, within(1, 0.1, 0.1, 0.7, 0.7), PIPE)
    gmsh.model.addPhysicalGroup(1, within(1, 1.99, -1, 3, 2), EDGE)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.3 if small else 0.05)
    gmsh.model.mesh.generate(2)
data = model_to_mesh(gmsh.model, comm, 0, gdim=2)
gmsh.finalize()
domain = data.mesh
dx = ufl.Measure("dx", domain, subdomain_data=data.cell_tags)
ds = ufl.Measure("ds", domain, subdomain_data=data.facet_tags)

# The temperature is 1 at the pipe. The right edge loses heat to the air, and so does the cooling.
V, W = fem.functionspace(domain, ("Lagrange", 1)), fem.functionspace(domain, ("DG", 0))
u, v, w = fem.Function(V), ufl.TestFunction(V), fem.Function(W)
bc = fem.dirichletbc(1.0, fem.locate_dofs_topological(V, 1, data.facet_tags.find(PIPE)), V)
F = ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + 1.5 * u * w * v * dx(DESIGN) + 0.5 * u * v * ds(EDGE)
J = 0.5 * u**2 * ds(EDGE)

# The control is zero outside the region. Inside, it is constant on patches of a few triangles.
problem = mcc.ControlProblem(
    F,
    J,
    u,
    w,
    bcs=[bc],
    levels=[0, 1],
    alpha=2e-3,
    region=data.cell_tags.find(DESIGN),
    partition=mcc.Partition.automatic(domain, 8 if small else 96),
    constraints=[mcc.Constraint(w * dx(DESIGN), upper=0.3)],
)
result = mcc.solve(problem, rel_gap=1e-2, time_limit=120, verbose=True)

area = comm.allreduce(fem.assemble_scalar(fem.form(result.control * dx)))
report = mcc.verify(problem, result, samples=10)
if MPI.COMM_WORLD.rank == 0:
    print(result, report, f"The cooled area is {area:.3f}", sep="\n")
mcc.plot.summary(result, output / "summary.png")
mcc.plot.control(result, output / "control.png")
mcc.plot.envelope(result, output / "envelope.png")
mcc.plot.to_paraview(result, output / "design.pvd")
