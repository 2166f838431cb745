"""Random problems of a few hundred binary controls, to tell how the bound does on a whole kind.

A seed fixes the physics, contrast, loss and price of jumps, what `J` sees, and its curvature. The
seeds 100 to 129 have energies, squares and coupled states.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dS, ds, dx, grad, inner, jump, sym

import dolfinx_mcc as mcc
from benchmarks.designs import Fields, squares
from benchmarks.measure import Table, isolated, side_by_side
from benchmarks.standard.mechanics import Sheet, plane_stress
from benchmarks.standard.shapes import Point, indicator, vertex
from benchmarks.standard.waves import TIMES_I
from dolfinx_mcc.settings import changed

_WORK, _GAPS = 10, (0.01, 0.1, 0.5)
_FIRST_ENERGY, _COUNT = 100, 130
CURVATURES = ("linear", "convex", "concave", "indefinite")
# The sides of the square that `J` sees, in a unit square.
VIEWS = {"spot": 0.13, "patch": 0.35, "all": 2.0}


class Draw:
    """Random data on a mesh. Numbers are Constants, so that seeds share their compiled forms."""

    def __init__(self, seed: int, count: int) -> None:
        self.rng, self.f = np.random.default_rng([seed, 1]), squares(count, MPI.COMM_SELF)

    def number(self, least: float, most: float) -> fem.Constant:
        """Uniform in its logarithm."""
        return fem.Constant(self.f.mesh, float(np.exp(self.rng.uniform(*np.log([least, most])))))

    def loss(self) -> fem.Constant:
        """A third of the materials have none."""
        loss = self.number(0.003, 0.3)
        loss.value *= self.rng.random() > 1 / 3
        return loss

    def square(self, centre: Point, side: float) -> fem.Function:
        """One on the cells whose midpoints lie in it."""
        return indicator(self.f, centre, (side, side))

    def source(self) -> fem.Function:
        """A small square on the left."""
        return self.square((0.1, self.rng.uniform(0.3, 0.7)), 0.13)

    def volume(self) -> list[mcc.Constraint]:
        """A limit on the material."""
        return [mcc.Constraint(self.f.w * dx, upper=self.rng.uniform(0.3, 0.6))]


@dataclass(frozen=True)
class Physics:
    """A state equation, the field that `J` may see, and further arguments of the problem."""

    residual: ufl.Form
    state: fem.Function
    field: Any
    options: dict[str, Any]


def _unknown(f: Fields, element: Any) -> tuple[fem.Function, Any]:  # noqa: ANN401
    space = fem.functionspace(f.mesh, element)
    return fem.Function(space), ufl.TestFunction(space)


def _wave(d: Draw, element: tuple[Any, ...]) -> Physics:
    (u, v), k, chi = _unknown(d.f, element), d.number(2 * np.pi, 4 * np.pi), d.number(0.5, 11)
    count = fem.Constant(d.f.mesh, float(np.sqrt(len(d.f.w.x.array))))
    is_nodal = element[1] > 0
    stiffness = inner(grad(u), grad(v)) * dx if is_nodal else count * inner(jump(u), jump(v)) * dS
    polarisation = d.f.w * chi * (u + d.loss() * TIMES_I * u)
    residual = stiffness - k * inner(TIMES_I * u, v) * ds
    residual -= (k**2 * inner(u + polarisation, v) + 100 * d.source() * v[0]) * dx
    return Physics(residual, u, u, {"bounds": (0, d.square((0.5, 0.5), 0.6))})


def _conduction(d: Draw) -> Physics:
    f, soft = d.f, d.number(1e-3, 0.3)
    residual = ((soft + f.w) * f.laplacian + (d.loss() * f.u - 100 * d.source()) * f.v) * dx
    bcs = f.zero_where(lambda x: x[1] < 1e-12)
    return Physics(residual, f.u, f.u, {"bcs": bcs, "constraints": d.volume()})


def _transport(d: Draw) -> Physics:
    f = d.f
    terms = d.number(1, 20) * f.u.dx(0) + d.number(30, 3000) * f.w * f.u - 100 * d.source()
    bcs = f.zero_where(lambda x: x[0] < 1e-12)
    options = {"bcs": bcs, "constraints": d.volume()}
    return Physics((f.laplacian + terms * f.v) * dx, f.u, f.u, options)


def _elasticity(d: Draw) -> Physics:
    (u, v), w = _unknown(d.f, ("Lagrange", 1, (2,))), d.f.w
    stress = (0.7 * sym(grad(u)) + 0.3 * div(u) * ufl.Identity(2)) / 0.91
    push, spring = d.source(), d.number(1, 30)
    residual = (d.number(1e-3, 0.1) + w) * inner(stress, grad(v))
    residual += push * (spring * u[0] - 100) * v[0]
    floor = fem.locate_dofs_geometrical(u.function_space, lambda x: x[1] < 1e-12)
    bcs = [fem.dirichletbc(np.zeros(2), floor, u.function_space)]
    return Physics(residual * dx, u, u, {"bcs": bcs, "constraints": d.volume()})


def _flow(d: Draw) -> Physics:
    velocity = basix.ufl.element("P", "quadrilateral", 2, shape=(2,))
    element = basix.ufl.mixed_element([velocity, basix.ufl.element("P", "quadrilateral", 1)])
    state, test = _unknown(d.f, element)
    (u, p), (v, q), space = ufl.split(state), ufl.split(test), state.function_space
    residual = inner(grad(u), grad(v)) + d.number(1e2, 1e4) * (1 - d.f.w) * inner(u, v)
    residual -= p * div(v) + q * div(u) + 1000 * d.source() * v[0]
    walls = mesh.locate_entities_boundary(d.f.mesh, 1, lambda x: np.abs(x[1] - 0.5) > 0.499)
    rest = fem.Function(space.sub(0).collapse()[0])
    dofs = fem.locate_dofs_topological((space.sub(0), rest.function_space), 1, walls)
    options = {"bcs": [fem.dirichletbc(rest, dofs, space.sub(0))], "constraints": d.volume()}
    return Physics(residual * dx, state, u, options)


# The cells on a side, and the equation.
PHYSICS: dict[str, tuple[int, Callable[[Draw], Physics]]] = {
    "waves, Q1": (26, lambda d: _wave(d, ("Lagrange", 1, (2,)))),
    "waves, five points": (32, lambda d: _wave(d, ("DG", 0, (2,)))),
    "conduction": (18, _conduction),
    "transport": (18, _transport),
    "elasticity": (16, _elasticity),
    "Stokes flow": (15, _flow),
}


def _moved(d: Draw, sign: int) -> mcc.ControlProblem:
    """The greatest or the least energy of a square whose top is moved."""
    s = Sheet(d.f, float(d.number(1e-9 if sign < 0 else 1e-3, 0.3)))
    s.hold(s.line(1, 0), 0, 1)
    top = fem.locate_dofs_topological(s.space, 0, s.line(1, 1))
    s.bcs.append(fem.dirichletbc(d.rng.normal(size=2), top, s.space))
    residual, volume = s.stiffness(s.u), d.rng.uniform(0.3, 0.6)
    limit = mcc.Constraint(d.f.w * dx, **{"upper" if sign < 0 else "lower": volume})
    energy, options = ufl.action(residual, s.u), {"bcs": s.bcs, "constraints": [limit]}
    return mcc.ControlProblem(residual, sign * energy, s.u, d.f.w, levels=[0, 1], **options)


def _cell(d: Draw) -> mcc.ControlProblem:
    """A combination of a periodic cell's moduli under two strains, of which some have no sign."""
    s, void = Sheet(d.f, 0.0), d.number(1e-9, 0.1)
    s.hold(vertex(d.f, (0, 0)), 0, 1)
    states, means = (
        [s.u, s.u.copy()],
        [fem.Constant(d.f.mesh, e) for e in d.rng.normal(size=(2, 2, 2))],
    )
    stresses = [
        (void + d.f.w) * plane_stress(sym(e + grad(u))) for e, u in zip(means, states, strict=True)
    ]
    cross = fem.Constant(d.f.mesh, d.rng.uniform(-3, 3))
    moduli = inner(stresses[0], means[0] + cross * means[1]) + inner(stresses[1], means[1])
    options = {"bcs": s.bcs, "constraints": d.volume(), "periodic": [(1, 0), (0, 1)]}
    residuals = [inner(stress, grad(s.v)) * dx for stress in stresses]
    return mcc.ControlProblem(residuals, -moduli * dx, states, d.f.w, levels=[0, 1], **options)


def _heated(d: Draw) -> mcc.ControlProblem:
    """The motion of a patch of an elastic body that a temperature expands."""
    heat, body = _conduction(d), _elasticity(d)
    (test,) = body.residual.arguments()
    residual = body.residual - d.number(1e-3, 1) * d.f.w * heat.state * div(test) * dx
    options = body.options | {"bcs": body.options["bcs"] + heat.options["bcs"], "levels": [0, 1]}
    motion, states = d.square((0.87, 0.5), 0.35) * body.state[1] * dx, [body.state, heat.state]
    return mcc.ControlProblem([residual, heat.residual], motion, states, d.f.w, **options)


def _port(d: Draw) -> mcc.ControlProblem:
    """The power in the mean of a wave over a spot."""
    wave, spot = _wave(d, ("Lagrange", 1, (2,))), d.square((0.87, d.rng.uniform(0.25, 0.75)), 0.13)
    power = sum(mcc.Squared(spot * part * dx) for part in wave.state)
    return mcc.ControlProblem(
        wave.residual, -power, wave.state, d.f.w, levels=[0, 1], **wave.options
    )


ENERGIES: dict[str, tuple[int, Callable[[Draw], mcc.ControlProblem]]] = {
    "prescribed motion": (16, lambda d: _moved(d, -1)),
    "least energy": (16, lambda d: _moved(d, 1)),
    "periodic cell": (16, _cell),
    "heated body": (16, _heated),
    "power in a port": (26, _port),
}


def kind_of(seed: int) -> tuple[str, ...]:
    """Its physics, curvature and view. Any 72 of the first hundred have all combinations."""
    if _FIRST_ENERGY <= seed < _COUNT:
        return (list(ENERGIES)[seed % len(ENERGIES)],)
    physics, turn = list(PHYSICS)[seed % 6], seed // 6
    return physics, CURVATURES[turn % 4], list(VIEWS)[(turn + seed) % 3]


def problem_of(seed: int) -> mcc.ControlProblem:
    """`J` is a weighted mean of `|u − d|²` or of `d·u`, where `d` is constant or zero.

    A convex `J` aims at up to three times the size that the field has for a random design. It pays
    for the perimeter, since no relative gap exists at an optimum of zero. So do half of the others.
    """
    if _FIRST_ENERGY <= seed < _COUNT:
        count, state = ENERGIES[kind_of(seed)[0]]
        return state(Draw(seed, count))
    name, curvature, view = kind_of(seed)
    count, make = PHYSICS[name]
    d = Draw(seed, count)
    physics, side, height = make(d), VIEWS[view], d.rng.uniform(0.25, 0.75)
    seen = d.square((0.87, height), side)
    weight, slope = seen.copy(), seen.copy()
    weight.x.array[:] *= {"linear": 0, "convex": 1}.get(curvature, -1)
    slope.x.array[:] *= curvature == "linear"
    if curvature == "indefinite":
        weight.x.array[:] += 2 * d.square((0.87, (height + 0.5) % 1), min(side, 0.5)).x.array
    way = d.rng.normal(size=physics.field.ufl_shape)
    way = way / np.linalg.norm(way)
    target, direction = (fem.Constant(d.f.mesh, factor * way) for factor in (0, 1))
    miss = physics.field - target
    objective = (weight * inner(miss, miss) + slope * inner(direction, physics.field)) * dx
    given = physics.residual, objective, physics.state, d.f.w
    problem = mcc.ControlProblem(*given, levels=[0, 1], **physics.options)
    design, functional = d.f.w.copy(), mcc.ReducedFunctional(problem)
    design.x.array[:] = d.rng.integers(2, size=count**2)
    if "bounds" in physics.options:
        design.x.array[:] *= physics.options["bounds"][1].x.array
    size = abs(functional.value(design))
    if curvature == "convex":
        distance = d.rng.uniform(1, 3) * np.sqrt(size / seen.x.array.mean())
        target.value = distance * (way if way.ndim else 1)
    alpha = size * d.number(1e-3, 3e-2).value * (d.rng.random() < 0.5 or curvature == "convex")
    return mcc.ControlProblem(*given, levels=[0, 1], alpha=float(alpha), **physics.options)


def gap_of(seed: int) -> dict[str, Any]:
    """Solve with a fixed amount of work, and verify."""
    problem = problem_of(seed)
    with changed(work_limit=_WORK):
        result = mcc.solve(problem, rel_gap=_GAPS[0])
    if not (check := mcc.verify(problem, result, samples=3)):
        raise RuntimeError(check.failures)
    return {"lower": result.lower_bound, "upper": result.upper_bound, "gap": result.gap}


def _gaps_of(seeds: list[int]) -> dict[str, Any]:
    return {"gaps": [gap_of(seed)["gap"] for seed in seeds]}


def seeded() -> Table:
    """How many problems have a finite bound, and how many a gap below some limits."""
    groups = [[s for s in range(_COUNT) if kind_of(s)[0] == kind] for kind in (*PHYSICS, *ENERGIES)]
    runs = side_by_side(lambda seeds: isolated(_gaps_of, seeds)["gaps"], groups)
    found = [pair for both in zip(groups, runs, strict=True) for pair in zip(*both, strict=True)]
    rows = [["Kind", "Problems", "Finite bound", *(f"Gap under {gap:.0%}" for gap in _GAPS)]]
    for kind in (*PHYSICS, *CURVATURES, *ENERGIES, "All"):
        gaps = np.array([gap for seed, gap in found if kind in (*kind_of(seed), "All")])
        counts = len(gaps), np.sum(gaps < np.inf), *(np.sum(gaps <= most) for most in _GAPS)
        rows.append([kind, *map(str, counts)])
    return rows
