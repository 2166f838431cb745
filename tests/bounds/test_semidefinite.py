import itertools
from dataclasses import replace

from mpi4py import MPI

import cvxpy
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import null_space

from benchmarks import designs, structures
from dolfinx_mcc.backends.mumps import Factors
from dolfinx_mcc.bounds.least_value import LeastValue
from dolfinx_mcc.bounds.semidefinite.bases import CellBases
from dolfinx_mcc.bounds.semidefinite.bound import SemidefiniteBound
from dolfinx_mcc.bounds.semidefinite.by_low_rank import Effort
from dolfinx_mcc.bounds.semidefinite.products import ProductLifting
from dolfinx_mcc.bounds.semidefinite.shifts import ShiftSearch
from dolfinx_mcc.bounds.semidefinite.solver import Solver
from dolfinx_mcc.bounds.semidefinite.terms import BaseTerms, Terms
from dolfinx_mcc.model import Quadratic
from dolfinx_mcc.runtime import Clock, Cost, OutOfTimeError
from tests.models import dense_solution, enumerate_model, random_model

KINDS = {
    "binary": ({}, (0, 1)),
    "three levels": ({}, (-1, 1)),
    "constrained": ({"constrained": True}, (-1, 1)),
    "many levels": ({"controls": 2}, (-5, 5)),
    "continuous": ({"integer": False}, (-1, 1)),
    "continuous and constrained": ({"integer": False, "constrained": True}, (-1, 1)),
}


def strong_model(seed, kind, strength=5):
    """The products are strong enough for resonances, and the price of jumps matters."""
    options, (lower, upper) = KINDS[kind]
    model = random_model(seed, chain=False, **options)
    ones = np.ones(model.num_controls)
    model = replace(model, coupling=strength * model.coupling, alpha=0.3)
    levels = np.linspace(lower, upper, upper - lower + 1 if model.admissible.integer else 5)
    return model.with_control_bounds(lower * ones, upper * ones), levels


def random_box(model, levels, rng):
    """A box around an admissible control."""
    some = rng.choice(enumerate_model(model, levels)[0]), rng.choice(levels, model.num_controls)
    ends = np.sort(some, axis=0)
    ends[:, 0] = levels[[0, -1]]
    return model.unbounded_box().with_controls(*ends)


def inside(box, controls):
    return np.all((box.control_lower <= controls) & (controls <= box.control_upper), axis=-1)


def solved(model, box, cutoff=np.inf):
    bound = SemidefiniteBound(model)
    start = bound.first_start(box, dense_solution(model, box.control_lower), Clock())
    return bound.on(box, start, cutoff, Effort(4), Clock())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_every_design_satisfies_the_lifted_problem(kind, seed):
    (model, levels), rng = strong_model(seed, kind), np.random.default_rng(seed)
    box = random_box(model, levels, rng)
    lifting = ProductLifting(model, box, CellBases(model), rng.normal(size=model.num_states), 0.7)
    switches = lifting.switches
    triangles = rng.integers(1 - len(switches.rows), len(switches.rows), (30, 3))
    terms = Terms(BaseTerms(lifting, 0.2), triangles)
    found = [d for d in zip(*enumerate_model(model, levels), strict=True) if inside(box, d[0])]
    assert found
    for control, state, value in found:
        sigma = (control - switches.middle)[switches.control] / switches.radius
        if switches.are_binary:
            level = model.admissible.lower[switches.control] + 1 + switches.step
            sigma = np.where(control[switches.control] >= level, 1.0, -1.0)
        point = np.zeros(lifting.size)
        point[0], point[lifting.sigma] = 1, sigma
        point[lifting.xi] = (state - lifting.reference) / lifting.unit
        lifting.complete(point)
        point[lifting.s] = point[lifting.switch] * point[lifting.factor]
        noise = 1e-12 * np.abs(point).max() ** 2
        assert np.abs(lifting.equation @ point[: lifting.num_variables]).max() < noise

        pairs = point[terms.first] * point[terms.second]
        zero, positive, cones, maxima, _ = np.split(terms.matrix @ pairs, terms.ends)
        a, b, c = cones.reshape(-1, 3).T
        assert np.all(np.abs(zero) < noise) and np.all(np.concatenate([positive, a, c]) > -noise)
        assert np.all(a * c - b**2 / 2 > -noise)
        lifted = terms.cost @ pairs - maxima.reshape(-1, 3).min(axis=1).sum()
        assert terms.scale * lifted == pytest.approx(value, rel=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_no_bound_exceeds_the_optimum_and_no_fixing_loses_a_control_below_the_cutoff(kind):
    fixed, closed = 0, []
    for seed in range(6):
        model, levels = strong_model(seed, kind, strength=(5, 1, 0.2)[seed % 3])
        box = random_box(model, levels, np.random.default_rng(seed)) if seed % 2 else None
        box = box or model.unbounded_box()
        controls, _, values = enumerate_model(model, levels)
        controls, values = controls[inside(box, controls)], values[inside(box, controls)]
        cutoff = np.sort(values)[min(seed % 3, len(values) - 1)] + 1e-3
        outcome = solved(model, box, cutoff)
        assert outcome.bound <= values.min()
        assert inside(outcome.box, controls[values < cutoff]).all()
        fixed += np.sum(outcome.box.control_width < box.control_width)
        least = LeastValue(model).on(box)
        closed.append((outcome.bound - least) / (values.min() - least))
    assert fixed > 0 and np.median(closed) > 0.7


def textbook_relaxation(model):
    """The dense semidefinite program on `(1, w, z, x)`, for `|w| ≤ 1` and one product for each."""
    n, edges, objective = model.num_controls, model.variation, model.objective
    w, z, x = 1 + np.arange(n), 1 + n + np.arange(n), 1 + 2 * n + np.arange(model.num_states)
    y, v = x[model.product_state], np.concatenate([x, w])
    blocks = [-model.source[:, None], model.control_coupling, model.coupling, model.operator]
    basis = null_space(sp.hstack([sp.csr_array(block) for block in blocks]).toarray())
    X = basis @ cvxpy.Variable((basis.shape[1],) * 2, PSD=True) @ basis.T
    conditions = [X[0, 0] == 1, X[w, y] == X[0, z]]
    conditions += [
        1 + p * X[i, j] + q * X[i, k] + p * q * X[j, k] >= 0
        for i, j, k in itertools.combinations(range(n + 1), 3)
        for p, q in itertools.product((1, -1), repeat=2)
    ]
    a, b, c = 1 - X[w, w], X[0, y] - X[w, z], X[y, y] - X[z, z]
    first, second = w[edges.head], w[edges.tail]
    jumps = (X[first, first] + X[second, second]) / 2 - X[first, second]
    if model.admissible.integer:
        conditions += [a == 0, b == 0, c == 0]
    else:
        conditions += [cvxpy.SOC(a + c, cvxpy.vstack([2 * b, a - c]))]
        jumps = cvxpy.maximum(jumps, cvxpy.abs(X[0, first] - X[0, second]))
    smooth = cvxpy.trace(objective.hessian.toarray() @ X[v][:, v]) / 2 + objective.linear @ X[0, v]
    goal = cvxpy.Minimize(smooth + objective.constant + model.alpha * edges.weight @ jumps)
    return cvxpy.Problem(goal, conditions).solve(solver="CLARABEL")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("integer", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_the_bound_is_that_of_the_dense_program(integer, seed):
    model = random_model(seed, integer=integer, chain=False, controls=5)
    kept = {name: getattr(model, name)[::2] for name in ("product_state", "product_control")}
    model = replace(model, coupling=8 * model.coupling[:, ::2], **kept)
    expected = textbook_relaxation(model)
    if integer:
        # The same problem in b = (w + 1)/2, which has the two levels 0 and 1.
        double = sp.diags_array(np.repeat([1.0, 2.0], [6, 5]), format="csr")
        moved = model.objective.about(np.repeat([0.0, -1.0], [6, 5]))
        model = replace(
            model,
            operator=model.linearised(-np.ones(5)),
            coupling=2 * model.coupling,
            control_coupling=2 * model.control_coupling,
            source=model.source + model.control_coupling @ np.ones(5),
            objective=Quadratic.about_zero(
                double @ moved.hessian @ double, double @ moved.linear, moved.constant
            ),
            alpha=2 * model.alpha,
        ).with_control_bounds(np.zeros(5), np.ones(5))
    box, bound = model.unbounded_box(), SemidefiniteBound(model)
    start = bound.first_start(box, dense_solution(model, box.control_lower), Clock())
    found = bound.to_convergence(box, start, 1e-4, Clock())[0].bound
    assert expected - 2e-3 * abs(expected) < found <= expected + 1e-6 * abs(expected)


def converged_solver(model):
    box = model.unbounded_box()
    start = solved(model, box).start
    solver = Solver(
        ProductLifting(model, box, CellBases(model), start.reference, start.unit), start
    )
    solver.run_round(Clock())
    return solver


@pytest.mark.parametrize("kind", KINDS)
def test_sloppy_truncated_and_nan_multipliers_prove_nothing_false(kind):
    (model, levels), rng = strong_model(0, kind), np.random.default_rng(0)
    controls, _, values = enumerate_model(model, levels)
    solver, cutoff = converged_solver(model), np.sort(values)[1] + 1e-9
    terms, exact = solver.low_rank.terms, solver.low_rank.multipliers
    size = len(exact)
    spoiled = [exact + noise * rng.normal(size=size) for noise in 10.0 ** np.arange(-5, 3)]
    spoiled += [exact * (np.arange(size) < size // 2), exact.round(1), -exact, 0 * exact]
    spoiled += [np.where(rng.random(size) < 0.2, bad, exact) for bad in (np.nan, np.inf, -1e200)]
    bounds = []
    for multipliers in [exact, *spoiled]:
        search = ShiftSearch(terms, multipliers, solver.low_rank.adjoint_size)
        bound, steps = search.best_bound(None, solver.lagrangian, np.inf, Clock())
        proof = search.proof
        bounds.append(bound)
        if bound > -np.inf:
            assert not proof.proves(steps, (values.min() + 1e-9) / terms.scale)
            assert not proof.proves(-steps, bound / terms.scale)
            ends = solver.lifting.switches.control_bounds(
                *proof.ranges(steps, bound, cutoff, Clock())
            )
            assert inside(
                model.unbounded_box().with_controls(*ends), controls[values < cutoff]
            ).all()
    assert max(bounds) <= values.min() and np.isfinite(bounds).sum() > len(bounds) / 2


@pytest.mark.parametrize("kind", ["binary", "three levels"])
def test_the_bound_recovers_from_the_shifts_that_rough_multipliers_needed(kind):
    model, levels = strong_model(0, kind)
    box, bound = model.unbounded_box(), SemidefiniteBound(model)
    usual = solved(model, box)
    start = replace(usual.start, shifts=np.array([1.0, 1e3, 1e6]))
    found = bound.to_convergence(box, start, 1e-3, Clock())[0].bound
    assert found > usual.bound - 1e-2 * abs(usual.bound)
    assert found <= enumerate_model(model, levels)[2].min()


def test_an_inexact_factorisation_proves_nothing_false(monkeypatch):
    model, levels = strong_model(1, "binary")
    solver, optimum = converged_solver(model), enumerate_model(model, levels)[2].min()
    count = Factors.count_positive
    for error in (1e-9, 1e-5, 1e-1):
        # It errs towards definiteness, so that only the measured residual can tell.
        def lenient(factor, matrix, error=error):
            return count(factor, (matrix + error * sp.eye_array(matrix.shape[0])).sorted_indices())

        monkeypatch.setattr(Factors, "count_positive", lenient)
        search = ShiftSearch(solver.low_rank.terms, solver.low_rank.multipliers, 1.0)
        assert search.best_bound(None, solver.lagrangian, np.inf, Clock())[0] <= optimum


def test_the_least_value_is_that_of_the_normal_equations():
    model = random_model(0)
    objective, box = model.objective, model.unbounded_box()
    hessian, linear = objective.hessian.toarray(), objective.linear.copy()
    # J sees neither the first state nor the curvature of the last control.
    hessian[[0, -1]] = hessian[:, [0, -1]] = linear[0] = 0
    seen = slice(1, -1)
    least = 10 - linear[seen] @ np.linalg.solve(hessian[seen, seen], linear[seen]) / 2
    partly = replace(model, objective=Quadratic.about_zero(sp.csr_array(hessian), linear, 10.0))
    assert least - abs(linear[-1]) - 1e-9 < LeastValue(partly).on(box) <= least - abs(linear[-1])
    linear[0] = 1e-9
    assert LeastValue(partly).on(box) == -np.inf


def test_a_number_that_stiffens_many_cells_gets_a_sparse_basis_of_its_energy():
    model = structures.quadrants(22, MPI.COMM_SELF)._discretisation.model
    bases, state = CellBases(model), np.random.default_rng(0).normal(size=model.num_states)
    assert bases.counts.min() > 100 and bases.forward.nnz < 12 * model.num_products
    assert abs(bases.coupling @ bases.forward - model.coupling).max() < 1e-9
    values = state[model.product_state]
    ratios = model.per_control((bases.forward @ values) ** 2) / model.per_control(
        values * (state @ model.coupling)
    )
    assert ratios == pytest.approx(ratios[0])


def test_no_call_starts_if_its_proof_takes_too_many_seconds_for_little_work():
    model, _ = strong_model(0, "binary")
    box, bound = model.unbounded_box(), SemidefiniteBound(model)
    start = replace(bound.first_start(box, None, Clock()), proof_cost=Cost(0.1, 1000.0))
    with pytest.raises(OutOfTimeError):
        bound.on(box, start, np.inf, Effort(1), Clock(1000))
    assert bound.on(box, start, np.inf, Effort(1), Clock(2000)).bound > -np.inf


def test_the_shifts_are_nearly_the_best_on_a_grid():
    solver = converged_solver(strong_model(0, "binary")[0])
    terms, exact = solver.low_rank.terms, solver.low_rank.multipliers
    spoiled = exact + 0.02 * np.random.default_rng(0).normal(size=len(exact))
    search = ShiftSearch(terms, spoiled, 1.0)
    bound, shifts = search.best_bound(None, solver.lagrangian, np.inf, Clock())
    low = search.far_below(solver.lagrangian / terms.scale, shifts)
    grid = itertools.product(np.geomspace(1e-4, 1, 7), repeat=3)
    best = terms.scale * max(search.proof.least(np.array(each), low) for each in grid)
    assert 0 < solver.lagrangian - bound < 1.15 * (solver.lagrangian - best) < np.inf


def test_settled_multipliers_prove_more_than_those_of_a_high_penalty():
    model = designs.rim(8, MPI.COMM_SELF)._discretisation.model
    box, bound = model.unbounded_box(), SemidefiniteBound(model)
    start = replace(bound.first_start(box, None, Clock()), penalty=30.0)
    solver = Solver(
        ProductLifting(model, box, CellBases(model), start.reference, start.unit), start
    )
    solver.run_round(Clock())
    rough, settled = (
        solver.lagrangian
        - ShiftSearch(each.terms, each.multipliers, each.adjoint_size).best_bound(
            None, solver.lagrangian, np.inf, Clock()
        )[0]
        for each in (solver.low_rank, solver.settled(0.0, Clock()))
    )
    assert settled < rough / 2
