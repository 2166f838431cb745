"""Design problems whose control is a conductivity or a stiffness. Defaults are as in `designs`."""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner, sym, tr

import dolfinx_mcc as mcc
from benchmarks.designs import squares


def conductor(
    contrast: float = 2, height: float = 1.6, count: int = 24, comm: MPI.Comm = MPI.COMM_WORLD
) -> mcc.ControlProblem:
    """`−div(k∇u) = 20`, where `k` is 1 or the contrast."""
    f = squares(count, comm)
    target = f.interpolant(
        lambda x: height * x[0] * np.sin(np.pi * x[1]) * np.sqrt(np.abs(np.sin(np.pi * x[0])))
    )
    conductivity = 1 + fem.Constant(f.mesh, contrast - 1.0) * f.w
    return f.tracking((conductivity * f.laplacian - 20 * f.v) * dx, target)


def heat_sink(count: int = 48, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """Lead the heat of a whole plate to a part of its left side, with 40% of good conductor."""
    f = squares(count, comm)
    f.bcs = f.zero_where(lambda x: (x[0] < 1e-12) & (np.abs(x[1] - 0.5) < 0.125 + 1e-9))
    residual = ((0.01 + 0.99 * f.w) * f.laplacian - f.v) * dx
    return f.problem(residual, f.u * dx, alpha=0, constraints=[mcc.Constraint(f.w * dx, upper=0.4)])


def cantilever(
    alpha: float,
    void: float = 1e-3,
    rows: int = 32,
    loads: int = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> mcc.ControlProblem:
    """Plane stress on (0, 2)×(0, 1), clamped on the left and loaded on the right. Half is solid.

    Further load cases turn the load, and the objective is their mean work.
    """
    domain = mesh.create_rectangle(
        comm, [[0, 0], [2, 1]], [2 * rows, rows], mesh.CellType.quadrilateral
    )
    space = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    w, v = fem.Function(fem.functionspace(domain, ("DG", 0))), ufl.TestFunction(space)
    wall = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-12)
    clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(space, 1, wall), space)
    tip = mesh.locate_entities_boundary(
        domain, 1, lambda x: (x[0] > 2 - 1e-12) & (np.abs(x[1] - 0.5) < 0.125 + 1e-9)
    )
    on_tip = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 1, tip, 1))(1)

    modulus, poisson = fem.Constant(domain, void) + fem.Constant(domain, 1 - void) * w, 0.3
    states, residuals, work = [fem.Function(space) for _ in range(loads)], [], 0
    for case, u in enumerate(states):
        angle = np.pi * case / loads
        traction = fem.Constant(domain, (4 * np.sin(angle), -4 * np.cos(angle)))
        strain = sym(grad(u))
        stress = ((1 - poisson) * strain + poisson * tr(strain) * ufl.Identity(2)) / (
            1 - poisson**2
        )
        residuals.append(modulus * inner(stress, grad(v)) * dx - inner(traction, v) * on_tip)
        work += inner(traction, u) / loads * on_tip
    volume = mcc.Constraint(w * dx, upper=1)
    return mcc.ControlProblem(
        residuals, work, states, w, bcs=[clamp], levels=[0, 1], alpha=alpha, constraints=[volume]
    )


# Each with its time limit in seconds.
STRUCTURES: dict[str, tuple[Callable[[], mcc.ControlProblem], float]] = {
    "conductor": (conductor, 60),
    "conductor, contrast 10": (partial(conductor, 10, 0.8), 60),
    "heat sink": (heat_sink, 60),
    "cantilever, α = 0": (partial(cantilever, 0), 200),
    "cantilever, α = 0.3": (partial(cantilever, 0.3), 200),
    "cantilever, α = 0, void 1e-9": (partial(cantilever, 0, 1e-9), 200),
    "cantilever, α = 0.3, void 1e-9": (partial(cantilever, 0.3, 1e-9), 200),
}
