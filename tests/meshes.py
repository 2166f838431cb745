"""A Gmsh mesh with a hole, graded cells and physical groups, and a problem on it."""

import gmsh
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_mcc as mcc
from tests.plain import QUICK_JIT, unknowns

LEFT, RIGHT, HOLE, OUTSIDE = 1, 2, 3, 4


def ring(comm, dim=2, order=1, quadrilaterals=False):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        if comm.rank == 0:
            _generate(dim, order, quadrilaterals)
        return model_to_mesh(gmsh.model, comm, 0, gdim=dim)
    finally:
        gmsh.finalize()


def _generate(dim, order, quadrilaterals):
    occ, model = gmsh.model.occ, gmsh.model
    if dim == 2:
        halves, hole = (
            [occ.addRectangle(x, -1, 0, 1, 2) for x in (-1, 0)],
            occ.addDisk(0, 0, 0, 0.4, 0.4),
        )
    else:
        halves, hole = (
            [occ.addBox(x, -1, -1, 1, 2, 2) for x in (-1, 0)],
            occ.addSphere(0, 0, 0, 0.4),
        )
    pieces, _ = occ.cut([(dim, half) for half in halves], [(dim, hole)])
    pieces, _ = occ.fragment(pieces[:1], pieces[1:])
    occ.synchronize()
    inner = {tag for _, tag in model.getEntitiesInBoundingBox(*[-0.5] * 3, *[0.5] * 3, dim - 1)}
    outer = {tag for _, tag in model.getBoundary(pieces, oriented=False)} - inner
    for tag, (_, piece) in zip((LEFT, RIGHT), pieces, strict=True):
        model.addPhysicalGroup(dim, [piece], tag)
    model.addPhysicalGroup(dim - 1, sorted(inner), HOLE)
    model.addPhysicalGroup(dim - 1, sorted(outer), OUTSIDE)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.6 if dim == 2 else 1.0)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12 if dim == 2 else 5)
    if quadrilaterals:
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", 1)
    model.mesh.generate(dim)
    model.mesh.setOrder(order)


def forms_on(domain, cell_tags, facet_tags, degree=1):
    """`F`, `J`, `u`, `w` and `bcs`, with a product on one subdomain and a Robin boundary."""
    u, w, v = unknowns(domain, degree)
    dx = ufl.Measure("dx", domain, subdomain_data=cell_tags)
    ds = ufl.Measure("ds", domain, subdomain_data=facet_tags)
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    dofs = fem.locate_dofs_topological(u.function_space, dim - 1, facet_tags.find(HOLE))
    F = ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + 4 * u * w * v * dx(RIGHT) + u * v * ds(OUTSIDE)
    J = (u - 0.4 - 0.2 * ufl.SpatialCoordinate(domain)[1]) ** 2 * ds(OUTSIDE) + 0.1 * u**2 * dx(
        LEFT
    )
    return F, J, u, w, [fem.dirichletbc(1.0, dofs, u.function_space)]


def binary_problem(forms, parts):
    """The problem with these forms and a binary control on so many parts."""
    *unnamed, bcs = forms
    partition = mcc.Partition.automatic(unnamed[2].function_space.mesh, parts)
    return mcc.ControlProblem(
        *unnamed,
        bcs=bcs,
        bounds=(0, 1),
        alpha=1e-3,
        integer=True,
        partition=partition,
        jit_options=QUICK_JIT,
    )
