"""Structures and mechanisms in plane stress on unit squares, and a flow."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner, sym, tr

import dolfinx_mcc as mcc
from benchmarks.designs import Fields, squares
from benchmarks.standard.shapes import cells, indicator, ports, vertex


class Sheet:
    """Cells that are solid or void."""

    def __init__(self, fields: Fields, void: float) -> None:
        self.f, self._void = fields, void
        self._area = fields.mesh.topology.index_map(2).size_global
        self.space = fem.functionspace(self.f.mesh, ("Lagrange", 1, (2,)))
        self.u, self.v, self.bcs = fem.Function(self.space), ufl.TestFunction(self.space), []

    def stiffness(self, u: fem.Function) -> ufl.Form:
        """The internal forces of a displacement."""
        void = fem.Constant(self.f.mesh, self._void)
        return (void + (1 - void) * self.f.w) * inner(_stress(u), grad(self.v)) * dx

    def hold(self, vertices: np.ndarray, *axes: int) -> None:
        """Allow some vertices no motion along some axes."""
        for part in map(self.space.sub, axes):
            dofs = fem.locate_dofs_topological(part, 0, vertices)
            self.bcs.append(fem.dirichletbc(0.0, dofs, part))

    def line(self, axis: int, at: float) -> np.ndarray:
        """The vertices that have one coordinate."""
        return mesh.locate_entities(self.f.mesh, 0, lambda x: np.isclose(x[axis], at))

    def options(self, fraction: float) -> dict:
        """The arguments for a binary design with so much of solid."""
        volume = mcc.Constraint(self.f.w * dx, upper=fraction * self._area)
        return {"bcs": self.bcs, "levels": [0, 1], "constraints": [volume]}


def plane_stress(strain: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """The stress of the solid, for Poisson's ratio 0.3."""
    return (0.7 * strain + 0.3 * tr(strain) * ufl.Identity(2)) / (1 - 0.3**2)


def _stress(u: fem.Function) -> ufl.core.expr.Expr:
    return plane_stress(sym(grad(u)))


def _half_beam(rows: int, comm: MPI.Comm) -> tuple[Sheet, ufl.Measure]:
    """The right half of the MBB beam, and the place of its load."""
    s = Sheet(cells(3 * rows, rows, 1, comm), 1e-9)
    s.hold(s.line(0, 0), 0)
    s.hold(vertex(s.f, (3 * rows, 0)), 1)
    return s, ports(s.f, [(0, rows)])[0]


def beam(
    rows: int = 20,
    alpha: float = 0.0,
    weight: float = 0.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
    fraction: float = 0.5,
    **options: object,
) -> mcc.ControlProblem:
    """The stiffest MBB beam with a fraction of solid. Each solid cell may have a weight."""
    s, middle = _half_beam(rows, comm)
    gravity = fem.Constant(s.f.mesh, weight)
    load, work = (-x[1] * middle - gravity * s.f.w * x[1] * dx for x in (s.v, s.u))
    residual = s.stiffness(s.u) - load
    return mcc.ControlProblem(
        residual, work, s.u, s.f.w, alpha=alpha, **s.options(fraction), **options
    )


def padded_beam(
    rows: int = 20, fraction: float = 0.5, comm: MPI.Comm = MPI.COMM_WORLD
) -> mcc.ControlProblem:
    """The MBB beam of height one, with its load and its support's force spread over a tenth."""
    s = Sheet(cells(3 * rows, rows, 1 / rows, comm), 1e-9)
    s.hold(s.line(0, 0), 0)
    s.hold(vertex(s.f, (3, 0)), 1)
    pads = mesh.locate_entities_boundary(
        s.f.mesh, 1, lambda x: np.isclose(x[1], x[0] < 1) & (np.abs(x[0] - 1.5) > 1.399)
    )
    on_pads = ufl.ds(
        1, domain=s.f.mesh, subdomain_data=mesh.meshtags(s.f.mesh, 1, np.sort(pads), 1)
    )
    load, work = (-10 * ufl.FacetNormal(s.f.mesh)[1] * x[1] * on_pads for x in (s.v, s.u))
    volume = mcc.Constraint(s.f.w * dx, upper=3 * fraction)
    options = {"bcs": s.bcs, "levels": [0, 1], "constraints": [volume]}
    return mcc.ControlProblem(s.stiffness(s.u) - load, work, s.u, s.f.w, **options)


def thin_beam() -> mcc.ControlProblem:
    """So little solid that the usual truss does not fit the rule."""
    problem = beam(fraction=0.3)
    problem.min_feature = 3
    return problem


def light_beam(
    rows: int = 20, compliance: float = 190.0, comm: MPI.Comm = MPI.COMM_WORLD
) -> mcc.ControlProblem:
    """The MBB beam of the fewest cells that has at most some compliance."""
    s, middle = _half_beam(rows, comm)
    residual, limit = (
        s.stiffness(s.u) + s.v[1] * middle,
        mcc.Constraint(-s.u[1] * middle, upper=compliance),
    )
    return mcc.ControlProblem(
        residual, s.f.w * dx, s.u, s.f.w, bcs=s.bcs, levels=[0, 1], constraints=[limit]
    )


def bracket(
    count: int = 40, compliance: float = 200.0, stress: float = 1.0, comm: MPI.Comm = MPI.COMM_WORLD
) -> mcc.ControlProblem:
    """The lightest L-bracket within limits on its compliance and on von Mises's stress.

    Its arms are 0.4 of the square wide. It hangs from the top, and a unit force pulls down the
    upper quarter of its tip. The stress is that at the midpoint of each solid cell.
    """
    square, arm = cells(count, count, 1, comm).mesh, round(0.4 * count)
    inside = mesh.locate_entities(square, 2, lambda x: x[:2].min(axis=0) < arm + 0.5)
    s = Sheet(Fields(mesh.create_submesh(square, 2, inside)[0]), 1e-9)
    s.hold(s.line(1, count), 0, 1)
    tip = mesh.locate_entities(
        s.f.mesh, 1, lambda x: (x[0] > count - 0.5) & (x[1] > 0.75 * arm - 0.25)
    )
    on_tip = ufl.Measure("ds", s.f.mesh, subdomain_data=mesh.meshtags(s.f.mesh, 1, tip, 1))(1)
    load, work = (-4 / arm * x[1] * on_tip for x in (s.v, s.u))
    squared = 1.5 * inner(_stress(s.u), _stress(s.u)) - 0.5 * tr(_stress(s.u)) ** 2
    limits = [
        mcc.Constraint(work, upper=compliance),
        mcc.Constraint(s.f.w * squared, upper=stress**2),
    ]
    options = {"bcs": s.bcs, "levels": [0, 1], "constraints": limits}
    return mcc.ControlProblem(s.stiffness(s.u) - load, s.f.w * dx, s.u, s.f.w, **options)


def bridge(
    rows: int = 20, worst: bool = False, comm: MPI.Comm = MPI.COMM_WORLD
) -> mcc.ControlProblem:
    """On a pin and a roller, with a load case at each quarter of its deck. 35% is solid.

    The objective is the sum of their compliances, or the worst.
    """
    s = Sheet(cells(3 * rows, rows, 1, comm), 1e-9)
    s.hold(vertex(s.f, (0, 0)), 0, 1)
    s.hold(vertex(s.f, (3 * rows, 0)), 1)
    quarters = ports(s.f, [(3 * rows * k // 4, 0) for k in (1, 2, 3)])
    cases = {fem.Function(s.space): port for port in quarters}
    residuals = [s.stiffness(u) + s.v[1] * port for u, port in cases.items()]
    works = [-u[1] * port for u, port in cases.items()]
    work = mcc.Maximum(works) if worst else sum(works)
    return mcc.ControlProblem(residuals, work, list(cases), s.f.w, alpha=0.03, **s.options(0.35))


def inverter(rows: int = 20, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """The lower half of Sigmund's force inverter, with springs at both ports. 30% is solid."""
    s = Sheet(cells(2 * rows, rows, 1, comm), 1e-3)
    s.hold(s.line(1, rows), 1)
    for height in range(max(rows // 20, 1) + 1):
        s.hold(vertex(s.f, (0, height)), 0, 1)
    inlet, outlet = ports(s.f, [(0, rows), (2 * rows, rows)])
    residual = s.stiffness(s.u) + 0.1 * s.u[0] * s.v[0] * (inlet + outlet) - s.v[0] * inlet
    return mcc.ControlProblem(residual, s.u[0] * outlet, s.u, s.f.w, **s.options(0.3))


def heated(rows: int = 20, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """A clamped beam that is loaded and heated at one point. Its solid conducts and expands."""
    s = Sheet(cells(2 * rows, rows, 1, comm), 1e-3)
    s.hold(ends := np.union1d(s.line(0, 0), s.line(0, 2 * rows)), 0, 1)
    f, (middle,) = s.f, ports(s.f, [(rows, 0)])
    cooled = fem.locate_dofs_topological(f.u.function_space, 0, ends)
    s.bcs.append(fem.dirichletbc(0.0, cooled, f.u.function_space))
    stress = plane_stress(sym(grad(s.u)) - 0.02 * f.u * ufl.Identity(2))
    residuals = [
        (1e-3 + f.w) * inner(stress, grad(s.v)) * dx + s.v[1] * middle,
        (1e-3 + f.w) * f.laplacian * dx - f.v * middle,
    ]
    options = s.options(0.4) | {"min_feature": 2}
    return mcc.ControlProblem(residuals, -s.u[1] * middle, [s.u, f.u], f.w, **options)


def fined(count: int = 8, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """A 3D cantilever after dolfinx-adjoint's demo. It pays for a volume that is not one half."""
    kind = mesh.CellType.hexahedron
    box = mesh.create_box(comm, [(0, 0, 0), (2, 1, 1)], (2 * count, 2, count), kind)
    space, w = fem.functionspace(box, ("Lagrange", 1, (3,))), Fields(box).w
    u, v = fem.Function(space), ufl.TestFunction(space)
    patch = mesh.locate_entities_boundary(
        box, 2, lambda x: (x[0] > 2 - 1e-9) & (x[1] < 0.51) & (x[2] < 1.01 / count)
    )
    loaded = ufl.Measure("ds", box, subdomain_data=mesh.meshtags(box, 2, patch, 1))(1)
    stress = 7e4 / 1.3 * (sym(grad(u)) + 0.75 * div(u) * ufl.Identity(3))
    load, work = (2 * count * each[2] * loaded for each in (v, u))
    residual = (1e-3 + 0.999 * w) * inner(stress, grad(v)) * dx - load
    wall = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    objective, held = work + 12.5 * mcc.Squared((w - 0.5) * dx), np.zeros(3)
    bcs = [fem.dirichletbc(held, wall, space)]
    return mcc.ControlProblem(residual, objective, u, w, bcs=bcs, levels=[0, 1])


def diffuser(count: int = 20, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """Borrvall and Petersson's diffuser: the least dissipation of a Stokes flow. Half is fluid."""
    f, cell = squares(count, comm), "quadrilateral"
    taylor_hood = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    space = fem.functionspace(f.mesh, basix.ufl.mixed_element(taylor_hood))
    state = fem.Function(space)
    (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(space)

    def profile(x: np.ndarray) -> np.ndarray:
        width = np.where(x[0] < 0.5, 1.0, 0.4)
        speed = np.maximum(1 - ((2 * x[1] - 1) / width) ** 2, 0) / width
        return np.array([speed * np.isclose(np.abs(x[0] - 0.5), 0.5), 0 * speed])

    given = fem.Function(space.sub(0).collapse()[0])
    given.interpolate(profile)
    walls = mesh.locate_entities_boundary(f.mesh, 1, lambda x: x[0] < np.inf)
    origin = mesh.locate_entities(f.mesh, 0, lambda x: x[0] + x[1] < 1e-12)
    on_walls = fem.locate_dofs_topological((space.sub(0), given.function_space), 1, walls)
    bcs = [
        fem.dirichletbc(given, on_walls, space.sub(0)),
        fem.dirichletbc(0.0, fem.locate_dofs_topological(space.sub(1), 0, origin), space.sub(1)),
    ]
    openings, h = indicator(f, (0, 0.5), (2 / count, 1)), 1 / count
    openings.x.array[:] += indicator(f, (1, 0.5), (2 * h, 0.4 + 2 * h)).x.array
    drag = 2.5e4 * (1 - f.w)
    residual = (inner(grad(u), grad(v)) + drag * inner(u, v) - p * div(v) - q * div(u)) * dx
    dissipation = (inner(grad(u), grad(u)) + drag * inner(u, u)) / 2 * dx
    fluid = mcc.Constraint(f.w * dx, upper=0.5)
    options = {"bcs": bcs, "levels": [0, 1], "bounds": (openings, 1), "constraints": [fluid]}
    return mcc.ControlProblem(residual, dissipation, state, f.w, **options)
