import json
import signal

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import dolfinx_mcc as mcc
from benchmarks.standard import flexures, mechanics
from dolfinx_mcc.continuum.newton import Newton
from dolfinx_mcc.continuum.system import System
from tests.continuum_cases import Box, check_continuum
from tests.launch import run
from tests.plain import QUICK_JIT
from tests.test_generated import seeds

NEARLY_EQUAL_LOADS = pytest.param(76, marks=pytest.mark.slow)
TWO_HELD_FACES = pytest.param(187, marks=pytest.mark.extended)


class Plate:
    """`−Δu + w·u = f` between two walls."""

    def __init__(self, count=4, shape=(), element="P"):
        self.box = box = Box("triangle", (1, 1), count)
        self.space = fem.functionspace(box.mesh, (element, 1, shape))
        self.u, self.v, self.w = fem.Function(self.space), ufl.TestFunction(self.space), box.w
        self.source = box.constant(np.full(shape, 6.0))
        self.F = (
            inner(grad(self.u), grad(self.v)) + inner(self.w * self.u - self.source, self.v)
        ) * dx
        self.J = inner(self.u - self.source / 9, self.u - self.source / 9) * dx

    def problem(self, F=0, J=0, **options):
        walls = [self.box.hold(self.space, side) for side in (0, 1)]
        options = {"bcs": walls, "bounds": (0, 4), "jit_options": QUICK_JIT} | options
        return mcc.ControlProblem(self.F + F, self.J + J, self.u, self.w, **options)


def bound_of(problem, **options):
    return mcc.ContinuumRelaxation(problem).solve(**{"tolerance": 1e-2} | options)


@pytest.mark.parametrize(
    ("make", "least", "most", "uses"),
    [
        (lambda: mcc.reference.paper_1d(integer=True), 0.0837, 0.083797, ()),
        (mechanics.padded_beam, 156.2, 156.4, ("determinant",)),
        (lambda: flexures.periodic_cell("bulk"), -0.1862, -0.18596, ("determinant",)),
        pytest.param(mcc.reference.paper_2d, 5.226, 5.23235, ("sign",), marks=pytest.mark.extended),
    ],
)
@pytest.mark.slow
def test_the_reference_problems(make, least, most, uses):
    found = mcc.ContinuumRelaxation(make()).solve()
    assert least < found.lower_bound < most and found.uses == uses and found.status == "optimal"
    assert found.discretisation_loss < 1e-3 * abs(most) and found.solver_loss < 1e-3 * abs(most)


@pytest.mark.parametrize(
    "seed", [*seeds(30, quick=(2, 3, 10, 21)), NEARLY_EQUAL_LOADS, TWO_HELD_FACES]
)
def test_a_generated_problem_has_no_better_design_on_a_finer_mesh(seed):
    assert check_continuum(seed)[1] < (0.5 if seed in (16, 25) else 0.15)


def test_the_loss_of_the_discretisation_is_about_what_higher_degrees_gain():
    rough, fine = (bound_of(Plate().problem(), tolerance=each) for each in (0.05, 1e-4))
    gain = fine.lower_bound - rough.lower_bound
    assert fine.degree > rough.degree and list(fine.bounds) == [*range(1, len(fine.bounds) + 1)]
    assert 0 < gain < rough.discretisation_loss + rough.solver_loss < 0.08 * fine.lower_bound


def test_each_solve_has_the_present_data_and_ignores_a_partition():
    plate = Plate()
    relaxation = mcc.ContinuumRelaxation(problem := plate.problem())
    first = relaxation.solve(tolerance=1e-2).lower_bound
    plate.source.value[...] = 12
    assert relaxation.solve(tolerance=1e-2).lower_bound == pytest.approx(4 * first, rel=1e-2)
    problem.bounds = 4, 4
    assert relaxation.solve(tolerance=1e-2).lower_bound > 5 * first
    plate.source.value[...] = 6
    whole = mcc.Partition.uniform(plate.box.mesh, 1)
    assert bound_of(plate.problem(partition=whole)).lower_bound == pytest.approx(first, rel=1e-6)


def test_a_region_fixes_the_control_outside():
    plate, cells = Plate(), np.arange(10, dtype=np.int32)
    (lower := plate.w.copy()).x.array[10:] = 4
    by_region = bound_of(plate.problem(region=cells, outside=4))
    assert by_region.lower_bound == pytest.approx(
        bound_of(plate.problem(bounds=(lower, 4))).lower_bound
    )
    assert np.allclose(by_region.control.x.array[10:], 4) and by_region.control.x.array.min() < 1


def test_the_sign_of_the_residual_does_not_matter():
    plate = Plate()
    bounds = [bound_of(plate.problem(F=factor * plate.F)).lower_bound for factor in (0, -1e6)]
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-2)


def test_limits_that_no_control_meets():
    plate = Plate()
    found = bound_of(plate.problem(constraints=[mcc.Constraint(plate.w * dx, lower=5)]))
    assert found.status == "infeasible" and found.lower_bound == np.inf
    at_most = bound_of(plate.problem(constraints=[mcc.Constraint(plate.w * dx, lower=4, upper=4)]))
    assert at_most.lower_bound == pytest.approx(
        bound_of(plate.problem(bounds=(4, 4))).lower_bound, rel=0.02
    )


def test_a_resonance_is_named():
    plate = Plate()
    plate.J = -plate.u * plate.u * dx
    with pytest.warns(UserWarning, match="may make the equation singular"):
        found = bound_of(plate.problem(bounds=(-12, 0)))
    assert found.status == "no_bound" and found.lower_bound == -np.inf


def test_limits_on_time_and_memory():
    problem = Plate().problem()
    hurried = bound_of(problem, time_limit=0)
    assert hurried.status == "time_limit" and hurried.lower_bound == -np.inf
    problem._discretisation._memory_budget = 2e6
    found = bound_of(problem, tolerance=0)
    assert found.status == "memory_limit" and found.lower_bound > 0
    problem._discretisation._memory_budget = 1e4
    with pytest.raises(ValueError, match="memory_budget"):
        bound_of(problem)
    with pytest.raises(ValueError, match="tolerance"):
        bound_of(problem, tolerance=-1)


@pytest.mark.parametrize("fault", ["signal", "nan", "noise"])
def test_a_signal_or_a_faulty_solver_leaves_a_valid_bound(fault, monkeypatch):
    problem, calls, rng = Plate().problem(), [], np.random.default_rng(0)
    best = bound_of(problem, tolerance=1e-4)
    owner, name = (Newton, "step") if fault == "signal" else (System, "_solve")
    original = getattr(owner, name)

    def faulty(*arguments):
        calls.append(found := original(*arguments))
        if len(calls) < 10 * (1 if fault == "signal" else 3):
            return found
        if fault == "signal":
            signal.raise_signal(signal.SIGINT)
            return found
        return found * (np.nan if fault == "nan" else rng.normal(1, 3, len(found)))

    monkeypatch.setattr(owner, name, faulty)
    found = bound_of(problem, tolerance=1e-4)
    assert -np.inf < found.lower_bound < best.lower_bound * (1 + 3e-4)
    assert found.status == {"signal": "interrupted", "nan": "precision_limit"}.get(
        fault, found.status
    )


def refusals(p):
    u, v, w, box = p.u, p.v, p.w, p.box
    inside = fem.locate_dofs_geometrical(p.space, lambda x: np.isclose(x[0], 0.5))
    return {
        "v \\* u of F is at a point.*Spread it": {"F": u * v * ufl.dP},
        "between cells": {"J": ufl.jump(w) ** 2 * ufl.dS},
        "second derivative": {"J": div(grad(u)) ** 2 * dx},
        "derivative on the boundary": {"J": u.dx(0) * ufl.ds},
        "control on the boundary": {"F": w * u * v * ufl.ds},
        "depends on the mesh": {"F": ufl.CellDiameter(box.mesh) * u.dx(0) * v.dx(0) * dx},
        "Squared": {"J": mcc.Squared(u * dx)},
        "values at points": {"constraints": [mcc.Constraint(u, upper=1)]},
        "finite bounds": {"J": w * w * dx, "bounds": (0, np.inf)},
        "only J may have a square": {"constraints": [mcc.Constraint(w * w * dx, upper=1)]},
        "not elliptic": {"F": -u.dx(1) * v.dx(1) * dx},
        r"fix the state at \(0, 0\)": {"bcs": [box.pin(p.space)]},
        "inside the domain": {"bcs": [fem.dirichletbc(0.0, inside, p.space)]},
        "periodic sides": {"F": u * v * ufl.ds, "periodic": [(0, 1)]},
    }


@pytest.mark.slow
@pytest.mark.parametrize("message", refusals(Plate(1)))
def test_what_has_no_bound_is_refused_by_name(message):
    problem = (plate := Plate()).problem(**refusals(plate)[message])
    with pytest.raises(ValueError, match=message):
        mcc.ContinuumRelaxation(problem)


@pytest.mark.slow
def test_structures_that_have_no_bound_are_refused_by_name():
    tracked = Plate(shape=(2,))
    pinned = Plate(shape=(2,))
    pinned.F = ((1 + pinned.w) * inner(grad(pinned.u), grad(pinned.v)) - pinned.v[0]) * dx
    pinned.J = pinned.u[0] * dx
    cases = {
        "is no energy": tracked.problem(),
        "Spread it over": mechanics.beam(4, comm=MPI.COMM_SELF),
        r"support at \(0, 0\) bears a load": pinned.problem(bcs=[pinned.box.pin(pinned.space)]),
        "of a constraint is no energy": flexures.flexure(4, MPI.COMM_SELF),
        "continuous Lagrange": Plate(element="DG").problem(bcs=[], bounds=(1, 2)),
    }
    for message, problem in cases.items():
        with pytest.raises(ValueError, match=message):
            mcc.ContinuumRelaxation(problem)


def test_a_corner_cell_between_two_walls_is_not_held():
    domain = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    u, w = (fem.Function(fem.functionspace(domain, each)) for each in (("P", 1), ("DG", 0)))
    v = ufl.TestFunction(space := u.function_space)
    walls = fem.locate_dofs_geometrical(space, lambda x: x[0] * (1 - x[1]) < 0.5)
    F, bcs = (w * inner(grad(u), grad(v)) - v) * dx, [fem.dirichletbc(0.0, walls, space)]
    problem = mcc.ControlProblem(F, u * dx, u, w, bcs=bcs, bounds=(0.5, 1), jit_options=QUICK_JIT)
    # A quarter of the square of side 2, whose torsion constant is Saint-Venant's.
    assert 0.1403 < bound_of(problem, tolerance=1e-3).lower_bound < 0.140578


@pytest.mark.parametrize("sides", [(0, 3), (0, 2), (1, 2, 4), (0, 1, 2)])
@pytest.mark.parametrize("counts", [(2, 2, 2), (3, 2, 2)])
def test_the_corner_of_a_free_face_between_two_held_ones_is_not_held(sides, counts):
    box = Box("tetrahedron", counts)
    u = fem.Function(space := fem.functionspace(box.mesh, ("P", 1)))
    F = (inner(grad(u), grad(v := ufl.TestFunction(space))) + (box.w - 1) * v) * dx
    bcs = [box.hold(space, side) for side in sides]
    options = {"bcs": bcs, "bounds": (0, 1), "jit_options": QUICK_JIT}
    problem = mcc.ControlProblem(F, (u * u + box.w) * dx, u, box.w, **options)
    (state,) = mcc.ContinuumRelaxation(problem)._lagrangian().problem.states
    assert state.supports.is_held.sum() == np.isin(box.tags.values, sides).sum()


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.extended)])
def test_all_ranks_get_the_bounds_of_one(ranks):
    (alone,), together = (json.loads(run("-m", "tests.mpi.continuum", ranks=n)) for n in (1, ranks))
    assert together == together[:1] * ranks
    assert together[0] == pytest.approx(alone, rel=3e-3)
