"""Every bound under limits and worst cases, against enumeration and a cone program."""

from dataclasses import replace

import cvxpy
import numpy as np
import pytest

from dolfinx_mcc.bounds.certificate import certify, certify_control, no_multipliers
from dolfinx_mcc.bounds.compliance.responses import compliance_of
from dolfinx_mcc.bounds.compliance.sheet import bound_at, solve_sheet
from dolfinx_mcc.bounds.relaxed import solve_relaxation
from dolfinx_mcc.bounds.semidefinite.bases import CellBases
from dolfinx_mcc.bounds.semidefinite.bound import SemidefiniteBound
from dolfinx_mcc.bounds.semidefinite.products import ProductLifting
from dolfinx_mcc.bounds.semidefinite.proof import Proof
from dolfinx_mcc.bounds.semidefinite.stresses import Springs, StressLifting
from dolfinx_mcc.bounds.semidefinite.terms import BaseTerms, Terms
from dolfinx_mcc.enclosures.first_bounds import bounds_around, prove_bounds
from dolfinx_mcc.enclosures.propagation import propagated
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.model import Levels, Polynomials, Quadratic, Responses
from dolfinx_mcc.model.arrays import from_entries
from dolfinx_mcc.runtime import Clock, Runtime
from tests.bounds.test_compliance import LEVELS, springs
from tests.models import enumerate_limited, enumerate_model, random_model, with_responses

NO_TRIANGLES = np.zeros((0, 3), int)


def optimum(model):
    _, _, values, is_feasible = enumerate_limited(model)
    return values[is_feasible].min(initial=np.inf)


def converged(model, structure=None):
    bound, box = SemidefiniteBound(model, structure), model.unbounded_box()
    clock = Clock(budget=2.0)
    return bound.to_convergence(box, bound.first_start(box, None, clock), 1e-3, clock)[0].bound


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_any_weights_give_a_valid_certificate_and_the_solvers_a_better_one(seed, degree):
    model = with_responses(random_model(seed), seed, degree)
    box, rng = prove_bounds(model, Runtime()), np.random.default_rng(seed)
    solved = solve_relaxation(model, box, ["piqp"], Clock(), objective_size=10.0)
    assert -np.inf < solved.bound <= optimum(model) and solved.converged
    for size in (1e-3, 1.0, 1e3):
        weights = solved.multipliers.responses + size * rng.normal(size=7)
        for base in (solved.multipliers, no_multipliers(model)):
            spoiled = replace(base, responses=weights)
            assert certify(model, box, spoiled, rng.normal(size=10)).bound <= optimum(model)


@pytest.mark.parametrize("seed", range(2))
def test_one_control_is_proved_to_have_its_value_or_to_exceed_a_limit(seed):
    model = with_responses(random_model(seed), seed)
    for control, _, value, is_feasible in list(zip(*enumerate_limited(model), strict=True))[::4]:
        at = Evaluation(model, control)
        bound = certify_control(model, bounds_around(at), at)
        assert value - 1e-6 < bound <= value if is_feasible else bound == np.inf


@pytest.mark.parametrize("seed", range(3))
def test_each_design_satisfies_the_lifted_responses(seed):
    model, rng = with_responses(random_model(seed), seed), np.random.default_rng(seed)
    lifting = ProductLifting(
        model, model.unbounded_box(), CellBases(model), rng.normal(size=6), 0.7
    )
    terms, switches = Terms(BaseTerms(lifting, 1.0), NO_TRIANGLES), lifting.switches
    for control, state, value, is_feasible in zip(*enumerate_limited(model), strict=True):
        point = np.zeros(lifting.size)
        point[0], point[lifting.xi] = 1, (state - lifting.reference) / 0.7
        point[lifting.sigma] = np.where(control[switches.control] >= switches.step, 1, -1)
        lifting.complete(point)
        point[lifting.s] = point[lifting.switch] * point[lifting.factor]
        pairs = point[terms.first] * point[terms.second]
        conditions = terms.matrix @ pairs
        maxima = sum(max(0, *-part) for part in np.split(conditions, terms.groups)[1:-1])
        assert terms.cost @ pairs + maxima <= value + 1e-9
        assert not is_feasible or conditions[terms.places["limit"]].min() >= 0


@pytest.mark.slow
@pytest.mark.parametrize("dense_work", [0.0, 3.0])
def test_the_semidefinite_bound_holds_and_sees_the_responses(dense_work, change):
    change(dense_work=dense_work)
    closed = []
    for seed in range(4):
        model = with_responses(random_model(seed), seed, degree=2, kept=0.4)
        idle = replace(model.responses, slack=1e3 * (model.responses.slack > 0))
        bound, without = converged(model), converged(replace(model, responses=idle))
        assert bound <= optimum(model) and without <= enumerate_limited(model)[2].min()
        closed.append((bound - without) / (optimum(model) - without))
    assert np.median(closed) > 0.1 and max(closed) > 0.5


@pytest.mark.parametrize("size", [1e-2, 1.0, 1e2])
def test_spoiled_weights_never_prove_too_much(size):
    model, rng = with_responses(random_model(1), 1, degree=1), np.random.default_rng(0)
    lifting = ProductLifting(model, model.unbounded_box(), CellBases(model), np.zeros(6), 1.0)
    terms = Terms(BaseTerms(lifting, 1.0), NO_TRIANGLES)
    multipliers = np.zeros(terms.ends[-1])
    for label in ("limit", "worst", "magnitude"):
        multipliers[terms.places[label]] = size * (1 + rng.normal(size=len(terms.names[label])))
    proof, shifts = Proof(terms, multipliers, 1.0), np.array([100.0, 1.0, 10.0])
    assert -np.inf < proof.confirmed(shifts, proof.least(shifts, -1e6), -1e6) <= optimum(model)


def lightest(seed, fraction):
    """The springs' least cost, with a limit at a quantile of their compliances."""
    model = springs(seed)
    works = enumerate_model(model, LEVELS)[1] @ model.source
    limit = np.quantile(works, fraction) * 1.0001 if fraction >= 0 else 0.99 * works.min()
    rows = Polynomials.of(1, 4, (0, -1.0), (0, 5 + np.arange(6), model.source / limit))
    none = Responses.none()
    responses = Responses(
        rows,
        none.starts,
        0,
        none.prices,
        from_entries((1, 0), (rows.row[:0], 0, 0.0)),
        np.zeros(1),
        np.ones(1, bool),
        np.zeros(1, int),
    )
    linear = np.append(np.zeros(6), [1.0, -2.0, 3.0, -1.5])
    cost = Quadratic.about_zero(from_entries((10, 10), (rows.row[:0], 0, 0.0)), linear, 10.0)
    model = replace(model, objective=cost, responses=responses)
    controls, _, values = enumerate_model(model, LEVELS)
    return model, limit, controls, np.where(works <= limit, values, np.inf)


@pytest.mark.parametrize("seed", range(3))
def test_the_sheet_under_a_limit_is_the_cone_programs_and_stresses_prove_more(seed):
    model, limit, controls, values = lightest(seed, 0.3)
    w, edges = cvxpy.Variable(4), model.variation
    units = [
        model.linearised(np.eye(4)[c][model.product_control]) - model.operator for c in range(4)
    ]
    stiffness = model.operator.toarray() + sum(
        w[c] * unit.toarray() for c, unit in enumerate(units)
    )
    cost = 10 + model.objective.linear[6:] @ w
    cost += model.alpha * edges.weight @ cvxpy.abs(w[edges.head] - w[edges.tail])
    conditions = [
        cvxpy.abs(w) <= 1,
        cvxpy.matrix_frac(model.source, (stiffness + stiffness.T) / 2) <= limit,
    ]
    expected = cvxpy.Problem(cvxpy.Minimize(cost), conditions).solve("CLARABEL")
    structure = compliance_of(model)
    sheet = solve_sheet(structure, model.unbounded_box(), 1e-8, ["piqp"], Clock()).relaxed.bound
    assert sheet == pytest.approx(expected, rel=1e-5)
    assert sheet + 0.05 * (values.min() - sheet) < converged(model, structure) <= values.min()
    for control, value in zip(controls, values, strict=True):
        bound = bound_at(structure, control, Evaluation(model, control).state)
        assert bound <= value and bound == pytest.approx(value, rel=1e-9)


def test_an_impossible_compliance_is_proved_so_by_either_bound():
    model = lightest(0, -1)[0]
    structure = compliance_of(model)
    sheet = solve_sheet(structure, model.unbounded_box(), 1e-8, ["piqp"], Clock())
    assert sheet.relaxed.bound == converged(model, structure) == np.inf


@pytest.mark.parametrize("factor", [-1.0, 1 + 1e-9])
def test_a_limit_that_is_nearly_a_compliance_is_not_taken_for_one(factor):
    model = lightest(0, 0.3)[0]
    rows = model.responses.rows
    changed = rows.coefficients * (
        factor if factor < 0 else np.where(rows.factors[2] == 5, factor, 1)
    )
    other = replace(model.responses, rows=replace(rows, coefficients=changed))
    assert compliance_of(replace(model, responses=other)) is None


@pytest.mark.parametrize("seed", (1, 2))
def test_every_design_satisfies_the_conditions_on_neighbours(seed):
    model = springs(seed)
    lifting = StressLifting(
        Springs.of(compliance_of(model)), model.unbounded_box(), 0.7, None, True
    )
    terms, switches = Terms(BaseTerms(lifting, 0.7), NO_TRIANGLES), lifting.switches
    assert len(lifting.pi) and len(terms.names["corner"])
    for control, state, _ in zip(*enumerate_model(model, LEVELS), strict=True):
        point = np.zeros(lifting.size)
        point[0], point[lifting.xi] = 1, state / lifting.unit
        point[lifting.sigma] = np.where(control[switches.control] > LEVELS[switches.step], 1, -1)
        is_there = point[lifting.switch[: len(lifting.tau)]] == lifting.signs
        point[lifting.tau] = is_there * (lifting._roots @ state) / 0.7
        point[lifting.pi] = np.prod(point[np.array(lifting.neighbours)], axis=0)
        conditions = terms.matrix @ (point[terms.first] * point[terms.second])
        assert np.abs(lifting.equation @ point).max() < 1e-9
        assert np.abs(conditions[: terms.ends[0]]).max() < 1e-12


@pytest.mark.parametrize("levels", [None, LEVELS])
def test_propagation_keeps_every_admissible_control_and_fixes_some(levels):
    rng, fixed = np.random.default_rng(0), 0
    for seed in range(20):
        model = random_model(seed, constrained=True)
        rows = model.admissible.rows * rng.choice([-1.0, 1.0], (1, 4))
        admissible = replace(model.admissible, rows=rows.tocsr(), levels=Levels(levels))
        values = [-1.0, 0.0, 1.0] if levels is None else levels
        box = model.unbounded_box().with_controls(*np.sort(rng.choice(values, (2, 4)), axis=0))
        controls = enumerate_model(replace(model, admissible=admissible), values)[0]
        part = propagated(admissible, box)
        before, after = (
            np.all((b.control_lower <= controls) & (controls <= b.control_upper), axis=1)
            for b in (box, part)
        )
        assert np.array_equal(before, after)
        fixed += part.control_width.sum() < box.control_width.sum()
    assert fixed >= 5
