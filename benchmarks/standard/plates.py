"""Plates on unstructured meshes that have a symmetry, in plane stress."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_mcc as mcc

type Where = Callable[[np.ndarray], np.ndarray]

# The centres and the radii of the upper bolt and of the pin, and the width of their solid rings.
_BOLT, _PIN, _RING = (0.012, 0.018, 0.004), (0.105, 0.0, 0.006), 0.004


@contextmanager
def _drawing(size: float) -> Iterator[None]:
    gmsh.initialize(interruptible=False)
    for name, value in {
        "General.Terminal": 0,
        "Mesh.MeshSizeMin": size,
        "Mesh.MeshSizeMax": size,
    }.items():
        gmsh.option.setNumber(name, value)
    try:
        yield
    finally:
        gmsh.finalize()


def _joined(motions: list[np.ndarray], comm: MPI.Comm) -> mesh.Mesh:
    """The triangles of the present drawing, and their images."""
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(2)
    nodes = gmsh.model.mesh.getNodesByElementType(2, returnParametricCoord=False)[1]
    corners = np.vstack([nodes.reshape(-1, 3)[:, :2] @ motion.T for motion in motions])
    points, cells = np.unique(corners.round(10) + 0.0, axis=0, return_inverse=True)
    own, element = (
        slice(None if comm.rank == 0 else 0),
        basix.ufl.element("P", "triangle", 1, shape=(2,)),
    )
    return mesh.create_mesh(comm, cells.reshape(-1, 3)[own], ufl.Mesh(element), points[own])


def _stiffest(
    domain: mesh.Mesh,
    moduli: tuple[float, float],
    places: tuple[Where, Where, Where],
    tractions: list[ufl.core.expr.Expr],
    area: float,
    degree: int = 1,
    **options: object,
) -> mcc.ControlProblem:
    """For the sum of some compliances. The places are the held, the loaded and the solid ones."""
    space, (stiffness, poisson), (held, loaded, solid) = (
        fem.functionspace(domain, ("P", degree, (2,))),
        moduli,
        places,
    )
    w, least = (fem.Function(fem.functionspace(domain, ("DG", 0))) for _ in range(2))
    least.interpolate(solid)
    clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(space, held), space)
    facets = np.sort(mesh.locate_entities_boundary(domain, 1, loaded))
    rim = ufl.ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, 1, facets, 1))
    states, v, residuals = [fem.Function(space) for _ in tractions], ufl.TestFunction(space), []
    for u, traction in zip(states, tractions, strict=True):
        strain = ufl.sym(grad(u))
        stress = (1 - poisson) * strain + poisson * ufl.tr(strain) * ufl.Identity(2)
        material = stiffness / (1 - poisson**2) * (1e-9 + w)
        residuals.append(material * inner(stress, grad(v)) * dx - inner(traction, v) * rim)
    work = sum(inner(traction, u) * rim for u, traction in zip(states, tractions, strict=True))
    options |= {"bounds": (least, 1), "constraints": [mcc.Constraint(w * dx, upper=area)]}
    return mcc.ControlProblem(residuals, work, states, w, bcs=[clamp], levels=[0, 1], **options)


def _within(hole: tuple[float, float, float], margin: float) -> Where:
    return lambda x: np.hypot(x[0] - hole[0], np.abs(x[1]) - hole[1]) < hole[2] + margin


def lug(
    size: float = 2e-3, comm: MPI.Comm = MPI.COMM_WORLD, **options: object
) -> mcc.ControlProblem:
    """5 mm of aluminium, in SI units. Two bolts hold it, and a pin pulls down or to the side."""
    with _drawing(size):
        occ = gmsh.model.occ

        def discs(margin: float) -> list[tuple[int, int]]:
            return [(2, occ.addDisk(x, y, 0, r + margin, r + margin)) for x, y, r in (_BOLT, _PIN)]

        half = occ.cut([(2, occ.addRectangle(0, 0, 0, 0.12, 0.03))], discs(0))[0]
        occ.fragment(half, occ.intersect(discs(_RING), half, removeTool=False)[0])
        domain = _joined([np.eye(2), np.diag([1, -1])], comm)
    return _loaded_lug(domain, 1, min_feature=6e-3, **options)


def fitted_lug(loops: list[np.ndarray], size: float = 7e-4) -> mcc.ControlProblem:
    """The lug on a mesh of a part's own outline, with elements of degree two. On one rank."""
    with _drawing(size):
        geo, rims = gmsh.model.geo, []
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        for loop in sorted(loops, key=lambda each: -np.ptp(each[:, 0])):
            points = [geo.addPoint(x, y, 0) for x, y in loop]
            rims.append(geo.addCurveLoop([*map(geo.addLine, points, points[1:] + points[:1])]))
        geo.addPlaneSurface(rims)
        geo.synchronize()
        domain = _joined([np.eye(2)], MPI.COMM_SELF)
    return _loaded_lug(domain, 2)


def _loaded_lug(domain: mesh.Mesh, degree: int, **options: object) -> mcc.ControlProblem:
    def rings(x: np.ndarray) -> np.ndarray:
        return _within(_BOLT, _RING)(x) | _within(_PIN, _RING)(x)

    forces = np.array([(0, -2000), (4000, 1000)]) / (2 * np.pi * _PIN[2])
    places, moduli = (_within(_BOLT, 1e-5), _within(_PIN, 1e-5), rings), (5e-3 * 70e9, 0.33)
    tractions = [ufl.as_vector(force) for force in forces.tolist()]
    return _stiffest(domain, moduli, places, tractions, 0.4 * 0.12 * 0.06, degree, **options)


def wheel(
    size: float = 0.03, comm: MPI.Comm = MPI.COMM_WORLD, **options: object
) -> mcc.ControlProblem:
    """Of radius one and 40% solid, in five equal sectors. The road bears and brakes it."""
    with _drawing(size):
        occ, angle = gmsh.model.occ, 2 * np.pi / 5
        ends = [occ.addPoint(radius, 0, 0) for radius in (0.15, 0.94, 1)]
        lines = [(1, occ.addLine(*ends[k : k + 2])) for k in (0, 1)]
        occ.revolve(lines, 0, 0, 0, 0, 0, 1, angle)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        domain = _joined([np.linalg.matrix_power(turn, k) for k in range(5)], comm)
    places = (
        _within((0, 0, 0.15), 1e-5),
        lambda x: x[1] < -0.97,
        lambda x: ~_within((0, 0, 0.94), 0)(x),
    )
    tractions = [ufl.as_vector((brake, 2.0)) for brake in (-0.5, 0.5)]
    return _stiffest(domain, (1, 0.3), places, tractions, 0.4 * np.pi, min_feature=0.08, **options)
