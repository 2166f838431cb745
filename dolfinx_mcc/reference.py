"""The problems of Leyffer and Manns's paper, and a harder one. `docs/paper.md` has the data."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import DiagonalType, Mesh, create_unit_interval, create_unit_square

from dolfinx_mcc.api.partition import Partition
from dolfinx_mcc.api.problem import ControlProblem
from dolfinx_mcc.model import Floats

__all__ = ["inclusion", "paper_1d", "paper_1d_target", "paper_2d"]


def paper_1d_target(x: Floats) -> Floats:
    """The desired state of `paper_1d`, with the plateau 0.2 where the paper prints 2."""
    edge = np.minimum(x, 1 - x)
    pieces = [1.5 * x * (1 - x), 0.28125 + 3 * (edge - 0.25)]
    return 3 * np.select([edge <= 0.25, edge <= 0.4], pieces, default=0.2)


def paper_1d(
    cells: int = 2048,
    *,
    integer: bool = False,
    alpha: float = 2.5e-4,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> ControlProblem:
    """`−u'' + u·w = 6` on (0, 1), with `w` in [−4, 4] and a tracking objective."""
    mesh = create_unit_interval(comm, cells)
    u, w, v = _unknowns(mesh)
    target = fem.Function(u.function_space)
    target.interpolate(lambda x: paper_1d_target(x[0]))
    ends = fem.locate_dofs_geometrical(u.function_space, _is_left_or_right)
    bc = fem.dirichletbc(0.0, ends, u.function_space)
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * w * v - 6 * v) * ufl.dx
    J = 0.5 * (u - target) ** 2 * ufl.dx
    return ControlProblem(F, J, u, w, bcs=[bc], bounds=(-4, 4), alpha=alpha, integer=integer)


def paper_2d(
    squares: int = 48,
    *,
    integer: bool = True,
    alpha: float = 1e-3,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> ControlProblem:
    """Convection and diffusion on the unit square, with a target that no control can reach."""
    mesh = create_unit_square(comm, squares, squares, diagonal=DiagonalType.crossed)

    def control(x: Floats) -> Floats:
        outside = -4 * (x[0] - 0.35) ** 3 - 6 * (x[1] - 0.35) ** 3
        return np.where((x[0] < 0.35) & (x[1] < 0.35), 2.5, outside)

    x = ufl.SpatialCoordinate(mesh)
    w = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    w.interpolate(control)
    return _tracking_problem(_state(w, ufl.as_vector([-x[1], 2 * x[0]])), squares, integer, alpha)


def inclusion(
    squares: int = 24,
    *,
    integer: bool = True,
    alpha: float = 1e-4,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> ControlProblem:
    """The equation of `paper_2d`, with the state of a disc and a rectangle as the target."""
    mesh = create_unit_square(comm, squares, squares, diagonal=DiagonalType.crossed)

    def control(points: Floats) -> Floats:
        x, y = (np.floor(points[:2] * squares) + 0.5) / squares
        disc = np.hypot(x - 0.4, y - 0.55) < 0.2
        return 1.0 * (disc | ((np.abs(x - 0.72) < 0.1) & (np.abs(y - 0.25) < 0.13)))

    w = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    w.interpolate(control)
    return _tracking_problem(_state(w, _velocity(mesh)), squares, integer, alpha)


def _unknowns(mesh: Mesh) -> tuple[fem.Function, fem.Function, ufl.Argument]:
    space = fem.functionspace(mesh, ("Lagrange", 1))
    w = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="w")
    return fem.Function(space, name="u"), w, ufl.TestFunction(space)


def _is_left_or_right(x: Floats) -> np.ndarray:
    return (x[0] < 1e-12) | (x[0] > 1 - 1e-12)


def _velocity(mesh: Mesh) -> ufl.core.expr.Expr:
    x = ufl.SpatialCoordinate(mesh)
    return ufl.as_vector([ufl.sin(np.pi * x[0]), ufl.cos(2 * np.pi * x[1])])


def _residual(
    u: ufl.core.expr.Expr, w: fem.Function, v: ufl.Argument, velocity: ufl.core.expr.Expr
) -> ufl.Form:
    x = ufl.SpatialCoordinate(w.function_space.mesh)
    source, test = ufl.sin(2 * np.pi * (x[0] + x[1])) + 3, ufl.conj(v)
    transport = 0.04 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(velocity, ufl.grad(u)) * test
    return (transport + 4 * u * w * test - source * test) * ufl.dx(degree=4)


def _boundary_condition(space: fem.FunctionSpace) -> fem.DirichletBC:
    values = fem.Function(space)
    values.interpolate(lambda x: np.maximum(np.sin(2 * np.pi * (x[0] - 0.25)), 0))
    dofs = fem.locate_dofs_geometrical(space, lambda x: _is_left_or_right(x) | (x[1] > 1 - 1e-12))
    return fem.dirichletbc(values, dofs)


def _state(w: fem.Function, velocity: ufl.core.expr.Expr) -> fem.Function:
    u, _, v = _unknowns(w.function_space.mesh)
    LinearProblem(
        *ufl.system(_residual(ufl.TrialFunction(u.function_space), w, v, velocity)),
        u=u,
        bcs=[_boundary_condition(u.function_space)],
        petsc_options_prefix="dolfinx_mcc_reference_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
    ).solve()
    return u


def _tracking_problem(
    target: fem.Function, squares: int, integer: bool, alpha: float
) -> ControlProblem:
    mesh = target.function_space.mesh
    u, w, v = _unknowns(mesh)
    return ControlProblem(
        _residual(u, w, v, _velocity(mesh)),
        0.5 * (u - target) ** 2 * ufl.dx,
        u,
        w,
        bcs=[_boundary_condition(u.function_space)],
        bounds=(0, 1),
        alpha=alpha,
        integer=integer,
        partition=Partition.uniform(mesh, squares),
    )
