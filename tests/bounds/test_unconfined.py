"""The semidefinite bound for objectives that do not confine the state."""

import itertools
from dataclasses import replace

from mpi4py import MPI

import cvxpy
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import null_space

import dolfinx_mcc as mcc
from benchmarks import seeded, standard
from benchmarks.standard.waves import dipole
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.bounds.semidefinite import interior_point, scales
from dolfinx_mcc.bounds.semidefinite.bound import SemidefiniteBound
from dolfinx_mcc.bounds.semidefinite.formulation import Formulation
from dolfinx_mcc.bounds.semidefinite.shifts import ShiftSearch
from dolfinx_mcc.bounds.semidefinite.solver import Solver
from dolfinx_mcc.equation.condensation import Condensation
from dolfinx_mcc.equation.evaluation import evaluate
from dolfinx_mcc.model import Levels, Quadratic
from dolfinx_mcc.runtime import Clock, Runtime
from tests.models import dense_solution, enumerate_model, random_model
from tests.search.test_tree import search

SOLVERS = {"interior point": 3.0, "low rank": 0.0}


def lossy_chain(seed, loss=0.3, cells=4, is_mirrored=False, **options):
    """A wave on a chain whose controls are ±1. `J` rewards the intensity at its end."""
    rng, size = np.random.default_rng(seed), 2 * (cells + 1)
    model = random_model(seed, size=size, controls=cells, **options)
    chi = rng.uniform(0.3, 1) * (1 + 1j * loss)
    wave = np.eye(cells + 1) * (1.2 - 0.3j) - np.eye(cells + 1, k=1) - np.eye(cells + 1, k=-1)
    wave[np.arange(cells), np.arange(cells)] -= chi

    def real(matrix):
        return sp.csr_array(
            np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])
        )

    curvature = np.append(np.repeat([0.0, -2.0], [size - 2, 2]), np.zeros(cells))
    objective = Quadratic.about_zero(sp.diags_array(curvature, format="csr"), 0 * curvature, 0.0)
    levels = {"levels": Levels(np.array([-1.0, 1.0]))} if model.admissible.integer else {}
    return replace(
        model,
        operator=real(wave),
        coupling=real((1 if is_mirrored else -1) * chi * np.eye(cells + 1, cells)),
        control_coupling=sp.csr_array((size, cells)),
        source=np.eye(size)[0],
        product_state=np.arange(2 * cells),
        objective=objective.by_gershgorin(np.ones(size + cells)),
        alpha=0.002,
        admissible=replace(model.admissible, **levels),
    )


def designs_of(model):
    return enumerate_model(model, (-1.0, 1.0) if model.admissible.integer else (-1.0, 0.0, 1.0))


def converged(model):
    box, bound = model.unbounded_box(), SemidefiniteBound(model)
    start = bound.first_start(box, dense_solution(model, box.control_lower), Clock())
    return bound.to_convergence(box, start, 1e-4, Clock())[0].bound


def textbook_relaxation(model):
    """The dense program with `(1 + w, y + z)·(1 − w, y − z)ᵀ = 0` on each cell."""
    n, size, edges = model.num_controls, model.num_states, model.variation
    w, z, x = np.split(1 + np.arange(3 * n + size), [n, 3 * n])
    blocks = [-model.source[:, None], model.control_coupling, model.coupling, model.operator]
    basis = null_space(sp.hstack([sp.csr_array(block) for block in blocks]).toarray())
    X = cvxpy.Variable((basis.shape[1],) * 2, PSD=True)
    conditions = [basis[0] @ X @ basis[0] == 1]
    for cell in range(n):
        plain = basis[[0, *x[2 * cell : 2 * cell + 2]]]
        switched = basis[[w[cell], *z[2 * cell : 2 * cell + 2]]]
        conditions.append((plain + switched) @ X @ (plain - switched).T == 0)
    W = basis[: n + 1] @ X @ basis[: n + 1].T
    conditions += [
        1 + p * W[i, j] + q * W[i, k] + p * q * W[j, k] >= 0
        for i, j, k in itertools.combinations(range(n + 1), 3)
        for p, q in itertools.product((1, -1), repeat=2)
    ]
    value = cvxpy.trace(basis[x].T @ model.state_hessian @ basis[x] @ X) / 2
    value += model.alpha * edges.weight @ (1 - W[1 + edges.head, 1 + edges.tail])
    return cvxpy.Problem(cvxpy.Minimize(value), conditions).solve(solver="CLARABEL")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(3))
def test_the_bound_is_that_of_the_dense_program(solver, seed, change):
    change(dense_work=SOLVERS[solver])
    model = lossy_chain(seed, loss=(0.3, 0.02, 0.0)[seed], cells=6, is_mirrored=seed == 1)
    expected = textbook_relaxation(model)
    assert expected - 5e-3 * abs(expected) < converged(model) <= expected + 1e-5 * abs(expected)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("options", [{"constrained": True}, {"integer": False}])
def test_constraints_and_continuous_controls_get_a_near_bound(solver, options, change):
    change(dense_work=SOLVERS[solver])
    optimum = designs_of(model := lossy_chain(0, **options))[2].min()
    assert optimum - 0.5 * abs(optimum) < converged(model) <= optimum


@pytest.mark.parametrize("options", [{}, {"constrained": True}, {"integer": False}])
def test_spoiled_multipliers_prove_nothing_false_and_the_power_repairs_them(options):
    model, rng = lossy_chain(1, **options), np.random.default_rng(0)
    (controls, _, values), box = designs_of(model), model.unbounded_box()
    formulation, cutoff = Formulation(Condensation.none(model), None), np.sort(values)[1] + 1e-9
    start = scales.guessed(formulation, box, dense_solution(model, box.control_lower))
    solver = Solver(formulation.lifting(box, start), start)
    for _ in range(4):
        solver.run_round(Clock())
    terms, exact = solver.low_rank.terms, solver.low_rank.multipliers
    spoiled = [exact + noise * rng.normal(size=len(exact)) for noise in 10.0 ** np.arange(-5, 2)]
    spoiled += [np.where(rng.random(len(exact)) < 0.2, bad, exact) for bad in (np.nan, np.inf)]
    for multipliers in [exact, -exact, 0 * exact, *spoiled]:
        found = ShiftSearch(terms, multipliers, 1.0)
        bound, shifts = found.best_bound(None, solver.lagrangian, np.inf, Clock())
        assert -np.inf < bound <= values.min()
        assert not found.proof.proves(shifts, (values.min() + 1e-9) / terms.scale)
        kept = found.proof.part_below(cutoff, box, shifts, bound, Clock())
        good = controls[values < cutoff]
        assert np.all((kept.control_lower <= good) & (good <= kept.control_upper))


@pytest.mark.parametrize("fault", ["raised", "negated", "error"])
def test_a_faulty_interior_point_method_proves_nothing_false(fault, monkeypatch):
    solve = interior_point.solve

    def faulty(*arguments):
        if fault == "error":
            raise FloatingPointError
        solution, sign = solve(*arguments), -1 if fault == "negated" else 1
        return replace(solution, duals=[(v + 1, sign * m) for v, m in solution.duals])

    monkeypatch.setattr(interior_point, "solve", faulty)
    optimum = designs_of(model := lossy_chain(0))[2].min()
    assert optimum - 0.1 * abs(optimum) < converged(model) <= optimum


@pytest.mark.parametrize(
    "make",
    [
        lambda: lossy_chain(0),
        lambda: lossy_chain(0, is_mirrored=True),
        lambda: lossy_chain(0, integer=False),
        pytest.param(lambda: standard.inverter(6, MPI.COMM_SELF), marks=pytest.mark.slow),
        pytest.param(lambda: standard.diffuser(6, MPI.COMM_SELF), marks=pytest.mark.slow),
        pytest.param(lambda: seeded.problem_of(205), marks=pytest.mark.slow),
        pytest.param(lambda: seeded.problem_of(77), marks=pytest.mark.slow),
    ],
    ids=["lossy", "mirrored", "continuous", "mechanism", "flow", "finite differences", "high drag"],
)
def test_power_or_energy_gives_a_bound_without_any_solver(make, change):
    change(dense_work=0.0)
    made = make()
    model = discretisation_of(made).model if isinstance(made, mcc.ControlProblem) else made
    design = evaluate(model, model.admissible.centre)
    bound = SemidefiniteBound(model).without_solver(
        model.unbounded_box(), (design.state, design.value), Clock()
    )
    assert -np.inf < bound < design.value


@pytest.mark.slow
def test_without_any_bound_a_warning_says_why_and_the_design_gets_the_work(change):
    # At w = 0 this chain is singular, so J has no lower bound.
    model = lossy_chain(0, loss=0.0, integer=False)
    operator = np.kron(np.eye(5, k=1) + np.eye(5, k=-1), np.eye(2))
    model = replace(model, operator=sp.csr_array(operator))
    change(few_controls=0, parameters=0)
    with pytest.warns(UserWarning, match="No lower bound.*resonate") as caught:
        _, incumbent, tree = search(model, runtime=Runtime(clock=Clock(budget=5)))
    assert tree.lower == -np.inf and incumbent.value < -1e3
    assert len(caught) == 1 and tree.nodes == 0


@pytest.mark.extended
def test_a_small_block_in_a_large_cube_gets_a_bound_from_little_work(change):
    change(work_limit=15)
    result = mcc.solve(dipole(comm=MPI.COMM_SELF), rel_gap=0.05)
    assert result.status == "optimal" and result.upper_bound < -1.45


@pytest.mark.slow
def test_few_layers_get_a_good_design_before_their_first_bound():
    assert mcc.solve(standard.mirror(), node_limit=0).upper_bound < 4.9e-3
