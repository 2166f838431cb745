"""Design problems: the control changes the state by a large factor, or nearly attains the target.

Unless stated: Q1 on 24×24 squares of the unit square, a binary control on each, `u = 0` on the
boundary, `J = ½‖u − d‖²` and `α = 1e-4`. Sources and targets are interpolated.
"""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import ds, dx, grad, inner

import dolfinx_mcc as mcc

type Formula = Callable[[np.ndarray], np.ndarray]


class Fields:
    """The unknowns on a mesh, and what most problems make of them."""

    def __init__(self, domain: mesh.Mesh) -> None:
        self.mesh, self.space = domain, fem.functionspace(domain, ("Lagrange", 1))
        self.u, self.v = fem.Function(self.space), ufl.TestFunction(self.space)
        self.w = fem.Function(fem.functionspace(domain, ("DG", 0)))
        self.laplacian = inner(grad(self.u), grad(self.v))
        self.bcs = self.zero_where(lambda x: np.ones(x.shape[1], dtype=bool))

    def zero_where(self, where: Formula) -> list[fem.DirichletBC]:
        """`u = 0` on a part of the boundary."""
        dim = self.mesh.topology.dim - 1
        facets = mesh.locate_entities_boundary(self.mesh, dim, where)
        dofs = fem.locate_dofs_topological(self.space, dim, facets)
        return [fem.dirichletbc(0.0, dofs, self.space)]

    def interpolant(self, formula: Formula) -> fem.Function:
        """A formula in the state's space."""
        function = fem.Function(self.space)
        function.interpolate(formula)
        return function

    def state(self, residual: ufl.Form, control: Formula) -> fem.Function:
        """The state of a control that is given at the cells' midpoints."""
        self.w.interpolate(control)
        system = ufl.system(ufl.replace(residual, {self.u: ufl.TrialFunction(self.space)}))
        options = {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True}
        return LinearProblem(
            *system, bcs=self.bcs, petsc_options_prefix="design_", petsc_options=options
        ).solve()

    def problem(
        self, residual: ufl.Form, objective: ufl.Form | mcc.Readings, **changes: object
    ) -> mcc.ControlProblem:
        """The problem with this page's defaults."""
        defaults = {"bcs": self.bcs, "bounds": (0, 1), "alpha": 1e-4, "integer": True}
        return mcc.ControlProblem(residual, objective, self.u, self.w, **defaults | changes)

    def tracking(
        self, residual: ufl.Form, target: fem.Function, **changes: object
    ) -> mcc.ControlProblem:
        """The problem of following a target on the whole mesh."""
        return self.problem(residual, 0.5 * (self.u - target) ** 2 * dx, **changes)


def squares(count: int, comm: MPI.Comm) -> Fields:
    """Fields on so many squares along each side."""
    return Fields(mesh.create_unit_square(comm, count, count, mesh.CellType.quadrilateral))


def radius_squared(x: np.ndarray) -> np.ndarray:
    """From the middle of the unit square."""
    return (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2


def shape(x: np.ndarray) -> np.ndarray:
    """The disc and the rectangle of the inclusion problem."""
    disc = np.hypot(x[0] - 0.4, x[1] - 0.55) < 0.2
    return 1.0 * (disc | ((np.abs(x[0] - 0.72) < 0.1) & (np.abs(x[1] - 0.25) < 0.13)))


def resonator(
    count: int = 24, integer: bool = True, comm: MPI.Comm = MPI.COMM_WORLD
) -> mcc.ControlProblem:
    """`−Δu − 64(1 + w)u = f`, whose wave should stay in the left half."""
    f = squares(count, comm)
    source = f.interpolant(lambda x: 400 * np.exp(-50 * radius_squared(x)))
    target = f.interpolant(
        lambda x: (
            np.cos(9.6 * x[0])
            * np.cos(9.6 * x[1])
            * np.exp(-4 * radius_squared(x))
            * (x[0] < 0.5 + 1e-12)
        )
    )
    residual = (f.laplacian - 64 * (1 + f.w) * f.u * f.v - source * f.v) * dx
    return f.tracking(residual, target, integer=integer)


def absorber(count: int = 24, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """`−Δu + 1000·w·u = 20`."""
    f = squares(count, comm)
    target = f.interpolant(lambda x: 0.6 * x[0] * np.sin(np.pi * x[1]) ** 2)
    return f.tracking((f.laplacian + 1000 * f.w * f.u * f.v - 20 * f.v) * dx, target)


def rim(count: int = 24, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """`−Δu + 30·w·u = 10` with a Robin condition. Only the boundary is seen, and `∫w ≤ 0.15`."""
    f = squares(count, comm)
    residual = (f.laplacian + 30 * f.w * f.u * f.v - 10 * f.v) * dx + f.u * f.v * ds
    objective = 0.5 * (f.u - f.interpolant(lambda x: 0.5 + x[0])) ** 2 * ds
    return f.problem(
        residual, objective, bcs=[], constraints=[mcc.Constraint(f.w * dx, upper=0.15)]
    )


def blobs(
    alpha: float, f: Fields | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> mcc.ControlProblem:
    """`−Δu + 40·w·u = 30`, with the state of the shape as the target."""
    f = f or squares(24, comm)
    residual = (f.laplacian + 40 * f.w * f.u * f.v - 30 * f.v) * dx
    return f.tracking(residual, f.state(residual, shape), alpha=alpha)


def blobs_on_gmsh(size: float = 0.065, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """The blobs with `α = 1e-3` on unstructured triangles."""
    import gmsh
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    square = gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [square])
    gmsh.model.mesh.generate(2)
    domain = model_to_mesh(gmsh.model, comm, 0, gdim=2).mesh
    gmsh.finalize()
    return blobs(1e-3, Fields(domain))


def sources(rows: int = 32, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """Find where a plume comes from, by 200 noisy readings. After Sharma et al."""
    f = Fields(mesh.create_rectangle(comm, [[0, 0], [2, 1]], [2 * rows, rows]))
    f.bcs = f.zero_where(lambda x: x[0] < 1e-12)
    residual = (0.01 * f.laplacian + f.u.dx(0) * f.v - f.w * f.v) * dx

    def truth(points: np.ndarray) -> np.ndarray:
        x, y = (np.floor(points[:2] * rows) + 0.5) / rows
        first = np.hypot(x - 0.45, y - 0.68) < 0.17
        return 1.0 * (first | (np.hypot((x - 1.15) / 2, y - 0.3) < 0.12))

    k = np.arange(1, 201)
    places = np.column_stack([2 * (0.7548776662 * k % 1), 0.5698402910 * k % 1])
    values = mcc.read_at(f.state(residual, truth), places) * (1 + 0.05 * np.sin(k**2))
    objective = mcc.Readings(f.u, places, values)
    partition = mcc.Partition.uniform(f.mesh, (2 * rows, rows))
    return f.problem(residual, objective, alpha=8e-3, partition=partition)


def layers(count: int = 1001, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """The small benchmark of Angeris, Vučković and Boyd. P1 states its differences exactly."""
    f, omega = Fields(mesh.create_interval(comm, count + 1, [0, count + 1])), 6 * np.pi
    middle = (count + 1) // 2
    source = f.interpolant(lambda x: 8 / count * (np.abs(x[0] - middle) < 0.5))

    def wave(x: np.ndarray) -> np.ndarray:
        s = 2 * (x[0] - 1) / (count - 1) - 1
        return np.cos(omega * s) * np.exp(-4 * s**2) * (x[0] > 0.5) * (x[0] < middle - 0.5)

    nodal = dx(scheme="vertex", degree=1)
    rule = {"quadrature_points": np.ones((1, 1)), "quadrature_weights": np.ones(1)}
    right_end = dx(metadata=rule | {"quadrature_rule": "custom"})
    residual = -4 * count / omega**2 * f.laplacian * dx + (5 / count * f.u - source) * f.v * nodal
    objective = (f.u - f.interpolant(wave)) ** 2 * nodal
    residual += f.w * f.u * f.v * right_end
    return f.problem(residual, objective, bounds=(-1, 1), alpha=0, integer=False)


def potential(count: int = 24, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """`−Δu + 20·w·u = 10` with four levels of `w`, and `u = x` on the boundary."""
    f = squares(count, comm)
    dofs = f.bcs[0].dof_indices()[0]
    f.bcs = [fem.dirichletbc(f.interpolant(lambda x: x[0]), dofs)]
    residual = (f.laplacian + 20 * f.w * f.u * f.v - 10 * f.v) * dx
    target = f.state(residual, lambda x: 3 * np.exp(-12 * radius_squared(x + 0.1)))
    return f.tracking(residual, target, bounds=(0, 3))


def robin(count: int = 32, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """`−Δu = 10` with `∂ₙu + (1 + 20·w)·u = 0`: which parts of the boundary to cool."""
    f = squares(count, comm)
    residual = (f.laplacian - 10 * f.v) * dx + (1 + 20 * f.w) * f.u * f.v * ds
    target = f.interpolant(lambda x: 0.8 + 0.8 * x[0] * np.sin(np.pi * x[1]))
    return f.tracking(residual, target, bcs=[])


DESIGNS: dict[str, Callable[[], mcc.ControlProblem]] = {
    "resonator": resonator,
    "absorber": absorber,
    "rim": rim,
    "blobs, α = 1e-3": partial(blobs, 1e-3),
    "blobs, α = 1e-2": partial(blobs, 1e-2),
    "inclusion, α = 1e-2": partial(mcc.reference.inclusion, alpha=1e-2),
    "sources": sources,
    "layers": layers,
    "continuous resonator": partial(resonator, integer=False),
    "blobs on Gmsh": blobs_on_gmsh,
    "potential, four levels": potential,
    "Robin coefficient": robin,
}
