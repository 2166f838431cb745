"""Structures and mechanisms in plane stress on unit squares, and a flow."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner, sym, tr

import dolfinx_mcc as mcc
from benchmarks.designs import squares
from benchmarks.standard.shapes import cells, indicator, ports, vertex


class Sheet:
    """A rectangle of cells that are solid or void."""

    def __init__(self, columns: int, rows: int, void: float, comm: MPI.Comm) -> None:
        self.f, self._void, self._area = cells(columns, rows, 1, comm), void, columns * rows
        self.space = fem.functionspace(self.f.mesh, ("Lagrange", 1, (2,)))
        self.u, self.v, self.bcs = fem.Function(self.space), ufl.TestFunction(self.space), []

    def stiffness(self, u: fem.Function) -> ufl.Form:
        """The internal forces of a displacement, for Poisson's ratio 0.3."""
        strain, void = sym(grad(u)), fem.Constant(self.f.mesh, self._void)
        stress = (0.7 * strain + 0.3 * tr(strain) * ufl.Identity(2)) / (1 - 0.3**2)
        return (void + (1 - void) * self.f.w) * inner(stress, grad(self.v)) * dx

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


def beam(
    rows: int = 20, alpha: float = 0.0, weight: float = 0.0, comm: MPI.Comm = MPI.COMM_WORLD
) -> mcc.ControlProblem:
    """The right half of the MBB beam. Half is solid, and each solid cell may have a weight."""
    s = Sheet(3 * rows, rows, 1e-9, comm)
    s.hold(s.line(0, 0), 0)
    s.hold(vertex(s.f, (3 * rows, 0)), 1)
    (middle,), gravity = ports(s.f, [(0, rows)]), fem.Constant(s.f.mesh, weight)
    load, work = (-x[1] * middle - gravity * s.f.w * x[1] * dx for x in (s.v, s.u))
    residual = s.stiffness(s.u) - load
    return mcc.ControlProblem(residual, work, s.u, s.f.w, alpha=alpha, **s.options(0.5))


def bridge(rows: int = 20, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """On a pin and a roller, with a load case at each quarter of its deck. 35% is solid."""
    s = Sheet(3 * rows, rows, 1e-9, comm)
    s.hold(vertex(s.f, (0, 0)), 0, 1)
    s.hold(vertex(s.f, (3 * rows, 0)), 1)
    quarters = ports(s.f, [(3 * rows * k // 4, 0) for k in (1, 2, 3)])
    cases = {fem.Function(s.space): port for port in quarters}
    residuals = [s.stiffness(u) + s.v[1] * port for u, port in cases.items()]
    work = -sum(u[1] * port for u, port in cases.items())
    return mcc.ControlProblem(residuals, work, list(cases), s.f.w, alpha=0.03, **s.options(0.35))


def inverter(rows: int = 20, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """The lower half of Sigmund's force inverter, with springs at both ports. 30% is solid."""
    s = Sheet(2 * rows, rows, 1e-3, comm)
    s.hold(s.line(1, rows), 1)
    for height in (0, 1):
        s.hold(vertex(s.f, (0, height)), 0, 1)
    inlet, outlet = ports(s.f, [(0, rows), (2 * rows, rows)])
    residual = s.stiffness(s.u) + 0.1 * s.u[0] * s.v[0] * (inlet + outlet) - s.v[0] * inlet
    return mcc.ControlProblem(residual, s.u[0] * outlet, s.u, s.f.w, **s.options(0.3))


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
