"""Problems with a control on derivatives, or several states. Defaults are as in `designs`."""

from collections.abc import Callable, Sequence
from functools import partial

from mpi4py import MPI

import basix.ufl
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
    **options: object,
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
        domain, 1, lambda x: (x[0] > 2 - 1e-12) & (np.abs(x[1] - 0.5) < max(0.125, 1 / rows) + 1e-9)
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
        residuals,
        work,
        states,
        w,
        bcs=[clamp],
        levels=[0, 1],
        alpha=alpha,
        constraints=[volume],
        **options,
    )


type Where = Callable[[np.ndarray], np.ndarray]


def _stiffest(
    domain: mesh.Mesh,
    wall: Where,
    tip: Where,
    load: float,
    volume: float,
    material: tuple[float, ...],
    **options: object,
) -> mcc.ControlProblem:
    """A solid that is clamped, and pulled down. The material has `E`, `ν` and the void's part."""
    space = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    w = fem.Function(fem.functionspace(domain, ("DG", 0)))
    held, pulled = (mesh.locate_entities_boundary(domain, 2, where) for where in (wall, tip))
    clamp = fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(space, 2, held), space)
    on_tip = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 2, pulled, 1))(1)

    (young, poisson, void), strain = material, sym(grad(u))
    stress = (strain + poisson / (1 - 2 * poisson) * tr(strain) * ufl.Identity(3)) / (1 + poisson)
    traction, stiffness = fem.Constant(domain, (0.0, 0.0, -load)), young * (void + (1 - void) * w)
    residual = stiffness * inner(stress, grad(v)) * dx(degree=2) - inner(traction, v) * on_tip
    options |= {
        "bcs": [clamp],
        "levels": [0, 1],
        "constraints": [mcc.Constraint(w * dx, upper=volume)],
    }
    return mcc.ControlProblem(residual, inner(traction, u) * on_tip, u, w, **options)


def cantilever_3d(
    rows: int = 16,
    comm: MPI.Comm = MPI.COMM_WORLD,
    void: float = 1e-3,
    **options: object,
) -> mcc.ControlProblem:
    """Hexahedra in (0, 2)×(0, 1)², clamped at `x = 0` and pulled down at the tip. 30% is solid."""
    corners, half_width = [[0, 0, 0], [2, 1, 1]], max(0.125, 1 / rows) + 1e-9
    return _stiffest(
        mesh.create_box(comm, corners, [2 * rows, rows, rows], mesh.CellType.hexahedron),
        lambda x: x[0] < 1e-12,
        lambda x: (x[0] > 2 - 1e-12) & (np.abs(x[1:] - 0.5).max(axis=0) < half_width),
        16.0,
        0.6,
        (1.0, 0.3, void),
        **options,
    )


def boom(rows: int = 75, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """FEniTop's beam in 3D, with 8% of solid. It is held on two strips."""
    corners = [[0, 0, 0], [10, 30, 10]]
    return _stiffest(
        mesh.create_box(comm, corners, [rows, 3 * rows, rows], mesh.CellType.hexahedron),
        lambda x: (x[1] < 1e-9) & (np.abs(x[0] - 5) > 3.5),
        lambda x: (x[1] > 30 - 1e-9) & (np.abs(x[::2] - 5).max(axis=0) < 0.5),
        2.0,
        240.0,
        (100.0, 0.25, 1e-6),
    )


def quadrants(count: int = 32, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """Four numbers from 1 to 10, the conductivities of the quadrants, from 30 noisy readings."""
    f, k = squares(count, comm), np.arange(1, 31)
    element = basix.ufl.real_element(f.mesh.basix_cell(), (4,))
    f.w, x = fem.Function(fem.functionspace(f.mesh, element)), ufl.SpatialCoordinate(f.mesh)
    lower, upper = (ufl.conditional(x[0] < 0.5, f.w[i], f.w[i + 1]) for i in (0, 2))
    residual = (ufl.conditional(x[1] < 0.5, lower, upper) * f.laplacian - 20 * f.v) * dx
    places = np.column_stack([0.7548776662 * k % 1, 0.5698402910 * k % 1])
    readings = mcc.Readings(f.u, places, 0.0)
    problem = f.problem(residual, readings, bounds=(1, 10), integer=False, alpha=0)
    truth = mcc.ReducedFunctional(problem).state([2, 7, 4, 1.5])
    readings.values = mcc.read_at(truth, places) * (1 + 0.05 * np.sin(k**2))
    return problem


def time_steps(steps: int, count: int = 16, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """`∂u/∂t − div((1 + w)∇u) = 20` by implicit steps up to `t = 0.1`, tracked at each of them."""
    f = squares(count, comm)
    target = f.interpolant(
        lambda x: 1.8 * x[0] * np.sin(np.pi * x[1]) * np.abs(np.sin(np.pi * x[0])) ** 0.5
    )
    rate, states = fem.Constant(f.mesh, 10.0 * steps), [f.u.copy() for _ in range(steps)]
    residuals, misfit = [], 0
    for step, (before, u) in enumerate(zip([f.u.copy(), *states], states, strict=False)):
        residuals += [
            ((1 + f.w) * inner(grad(u), grad(f.v)) + (rate * (u - before) - 20) * f.v) * dx
        ]
        misfit += 5 / rate * (u - fem.Constant(f.mesh, (step + 1) / steps) * target) ** 2 * dx
    return mcc.ControlProblem(residuals, misfit, states, f.w, bcs=f.bcs, levels=[0, 1], alpha=1e-4)


def lens(
    wavenumbers: Sequence[float] = (14, 18), count: int = 32, comm: MPI.Comm = MPI.COMM_WORLD
) -> mcc.ControlProblem:
    """The problem of `demos/demo_lens.py`, with complex waves as vectors of two real fields."""
    f = squares(count, comm)
    space, x = fem.functionspace(f.mesh, ("Lagrange", 1, (2,))), ufl.SpatialCoordinate(f.mesh)
    most, strip, v = f.w.copy(), f.w.copy(), ufl.TestFunction(space)
    most.interpolate(lambda x: np.where(np.abs(x[0] - 0.3125) < 0.1875, 1.6, 1.0))
    strip.interpolate(lambda x: 1.0 * (np.abs(x[0] - 0.6875) < 0.0625))
    spot, times_i = 2 * ufl.exp(-(((x[1] - 0.5) / 0.15) ** 2)), ufl.as_matrix([[0, -1], [1, 0]])
    states, residuals, misfit = [fem.Function(space) for _ in wavenumbers], [], 0
    for u, wavenumber in zip(states, wavenumbers, strict=True):
        k = fem.Constant(f.mesh, float(wavenumber))
        wave = ufl.as_vector([ufl.cos(k * x[0]), ufl.sin(k * x[0])])
        outflow = k * times_i * (u + (ufl.FacetNormal(f.mesh)[0] - 1) * wave)
        inside = inner(grad(u), grad(v)) - k**2 * f.w * inner(u, v)
        residuals.append(inside * dx - inner(outflow, v) * ufl.ds)
        miss = u - spot * (0.3 * wave + 0.95 * times_i * wave)
        misfit += 0.5 * strip * inner(miss, miss) * dx
    return mcc.ControlProblem(
        residuals, misfit, states, f.w, levels=[1, 1.6], bounds=(1, most), alpha=1e-3
    )


# Each with its time limit in seconds, and for a compliance the fraction of it that is solid.
STRUCTURES: dict[str, tuple[Callable[[], mcc.ControlProblem], float, float | None]] = {
    "cantilever, α = 0": (partial(cantilever, 0), 200, 0.5),
    "cantilever, α = 0.3": (partial(cantilever, 0.3), 200, 0.5),
    "cantilever, α = 0.3, void 1e-9": (partial(cantilever, 0.3, 1e-9), 200, 0.5),
    "heat sink": (heat_sink, 60, 0.4),
    "conductor": (conductor, 60, None),
    "conductor, contrast 10": (partial(conductor, 10, 0.8), 60, None),
    "four conductivities": (quadrants, 60, None),
    "lens, two frequencies": (lens, 60, None),
    "eight time steps": (partial(time_steps, 8), 60, None),
}
