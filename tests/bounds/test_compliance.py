"""The bounds for a compliance, against a cone program, enumeration and plain SIMP."""

from dataclasses import replace

from mpi4py import MPI

import cvxpy
import numpy as np
import pytest
import scipy.sparse as sp

import dolfinx_mcc as mcc
from benchmarks import structures
from benchmarks.simp import RADII, simp
from dolfinx_mcc.bounds.compliance.sheet import solve_sheet
from dolfinx_mcc.bounds.compliance.structure import Compliance
from dolfinx_mcc.bounds.semidefinite.bound import SemidefiniteBound
from dolfinx_mcc.bounds.semidefinite.by_low_rank import Effort
from dolfinx_mcc.bounds.semidefinite.stresses import Springs, StressLifting
from dolfinx_mcc.bounds.semidefinite.terms import BaseTerms, Terms
from dolfinx_mcc.model import Levels, Quadratic
from dolfinx_mcc.runtime import Clock, Cost, OutOfTimeError, Runtime
from dolfinx_mcc.search.context import Context
from dolfinx_mcc.search.incumbent import Incumbent
from dolfinx_mcc.search.relaxators.sheet import SheetRelaxator
from dolfinx_mcc.search.target import Target
from dolfinx_mcc.search.tree import Node, Tree
from tests.models import enumerate_model, random_model

LEVELS = np.array([-1.0, -0.6, 1.0])


def springs(seed, size=6, controls=4, **options):
    """Each control adds one spring between two states, or takes it away."""
    rng, model = (
        np.random.default_rng(seed),
        random_model(seed, size=size, controls=controls, **options),
    )
    ends = np.sort(model.product_state.reshape(-1, 2), axis=1)
    roots = np.zeros((controls, size))
    np.put_along_axis(roots, ends, rng.normal(size=ends.shape), axis=1)
    signs, load = np.resize([1.0, -1.0], controls), rng.normal(size=size)
    coupling = np.repeat((signs * roots.T), 2, axis=1) * np.take_along_axis(roots, ends, 1).ravel()
    base = rng.normal(size=(size, size))
    hessian = sp.diags_array(np.append(np.zeros(size), rng.uniform(0, 0.1, controls)), format="csr")
    hessian.eliminate_zeros()
    return replace(
        model,
        operator=sp.csr_array(0.02 * base @ base.T + 0.02 * np.eye(size) + roots.T @ roots),
        coupling=sp.csr_array(coupling),
        control_coupling=sp.csr_array((size, controls)),
        source=load,
        product_state=ends.ravel(),
        objective=Quadratic.about_zero(hessian, np.append(0.3 * load, 2 * signs), 10.0),
        admissible=replace(model.admissible, levels=Levels(LEVELS)),
    )


def with_weight(model, seed):
    """Each control adds to the load too."""
    rng, objective = np.random.default_rng(seed), model.objective
    loads = sp.csr_array(rng.normal(size=model.control_coupling.shape) / 3)
    hessian = objective.hessian + sp.block_array([[None, 0.3 * loads], [0.3 * loads.T, None]])
    moved = replace(objective, hessian=sp.csr_array(hessian))
    return replace(model, control_coupling=-loads, objective=moved.by_gershgorin(np.ones(10)))


@pytest.mark.parametrize("seed", range(4))
def test_a_self_weight_keeps_the_sheet_exact_and_the_stresses_stronger(seed):
    plain = springs(seed, constrained=seed % 2 == 1)
    model, box = with_weight(plain, seed), plain.unbounded_box()
    controls, states, values = enumerate_model(model, LEVELS)
    anchor = np.random.default_rng(seed).normal(size=10)
    structure = Compliance.of(model := replace(model, objective=model.objective.about(anchor)))
    tangent = structure.tangent(states[3])
    below = np.array([tangent.value(np.ones(1), control) for control in controls])
    assert np.all(below <= values) and below[3] == pytest.approx(values[3], rel=1e-9)
    sheet = solve_sheet(structure, box, 1e-9, ["piqp"], Clock()).relaxed.bound
    assert sheet == pytest.approx(textbook_sheet(plain, -model.control_coupling), rel=1e-6)
    bound = SemidefiniteBound(model, structure)
    outcome, _ = bound.to_convergence(box, bound.first_start(box, None, Clock()), 1e-4, Clock())
    assert sheet - 1e-3 < outcome.bound <= values.min()
    other = with_entry(model.control_coupling, 0, 0, 1e-10)
    assert Compliance.of(replace(model, control_coupling=other)) is None


def textbook_sheet(model, loads=None):
    w, edges, admissible = cvxpy.Variable(model.num_controls), model.variation, model.admissible
    matrix, count = model.operator.toarray(), model.num_states
    for control in range(model.num_controls):
        own = 1.0 * (model.product_control == control)
        block = model.coupling @ sp.diags_array(own) @ model.state_selection
        matrix = matrix + w[control] * block.toarray()
    variation = edges.weight @ cvxpy.abs(w[edges.head] - w[edges.tail])
    load = model.source if loads is None else model.source + loads @ w
    value = 0.3 * cvxpy.matrix_frac(load, matrix) + model.alpha * variation + 10
    value += (
        model.objective.linear[count:] @ w + model.objective.hessian.diagonal()[count:] @ w**2 / 2
    )
    conditions = [cvxpy.abs(w) <= 1]
    if not admissible.is_box:
        rows = admissible.rows @ w
        conditions += [admissible.row_lower <= rows, rows <= admissible.row_upper, variation <= 3]
    return cvxpy.Problem(cvxpy.Minimize(value), conditions).solve(solver="CLARABEL")


@pytest.mark.parametrize("seed", range(6))
def test_the_sheet_is_that_of_the_cone_program(seed):
    model = springs(seed, constrained=seed % 2 == 1, chain=seed < 3)
    sheet = solve_sheet(Compliance.of(model), model.unbounded_box(), 1e-9, ["piqp"], Clock())
    assert sheet.relaxed.bound == pytest.approx(textbook_sheet(model), rel=1e-6)
    assert sheet.relaxed.solver == "interior point"


@pytest.mark.parametrize("seed", range(4))
def test_any_field_gives_a_tangent_below_every_design(seed):
    model, rng = springs(seed), np.random.default_rng(seed)
    controls, states, values = enumerate_model(model, LEVELS)
    for field in (states[7], rng.normal(size=6), 1e6 * rng.normal(size=6)):
        tangent = Compliance.of(model).tangent(field)
        below = np.array([tangent.value(np.ones(1), control) for control in controls])
        assert np.all(below <= values)
        assert (below[7] == pytest.approx(values[7], rel=1e-9)) == np.array_equal(field, states[7])


def with_entry(matrix, row, column, change):
    return sp.csr_array(matrix + sp.coo_array(([change], ([row], [column])), shape=matrix.shape))


@pytest.mark.parametrize(
    "change",
    [
        lambda m: {"operator": with_entry(m.operator, 0, 1, 1e-10)},
        lambda m: {"operator": sp.csr_array(m.operator - 0.5 * sp.eye_array(6))},
        lambda m: {"coupling": with_entry(m.coupling, m.product_state[0], 0, -1e-9)},
        lambda m: {"coupling": with_entry(m.coupling, m.product_state[1], 0, 1e-10)},
        lambda m: {"source": m.source + 1e-10 * np.eye(6)[0]},
        lambda m: {"source": -m.source},
        lambda m: {"control_coupling": with_entry(m.control_coupling, 0, 0, 1e-12)},
    ],
    ids=["skew", "indefinite", "indefinite cell", "skew cell", "other load", "sign", "own weight"],
)
def test_a_problem_that_is_nearly_a_compliance_is_not_taken_for_one(change):
    model = springs(0)
    assert Compliance.of(model) and Compliance.of(replace(model, **change(model))) is None


@pytest.mark.parametrize("seed", range(4))
def test_every_design_has_stresses_that_satisfy_the_lifted_problem(seed):
    model = springs(seed, constrained=seed % 2 == 1)
    box = model.unbounded_box().with_controls(LEVELS[[0, 1, 0, 2]], LEVELS[[2, 2, 1, 2]])
    lifting = StressLifting(Springs.of(Compliance.of(model)), box, 0.7)
    terms, switches = Terms(BaseTerms(lifting, 0.7), np.zeros((0, 3), int)), lifting.switches
    equation, checked = lifting.equation.toarray(), 0
    for control, state, value in zip(*enumerate_model(model, LEVELS), strict=True):
        if np.any(control < box.control_lower) or np.any(control > box.control_upper):
            continue
        point = np.zeros(lifting.size)
        point[0], point[lifting.xi] = 1, state / lifting.unit
        point[lifting.sigma] = np.where(
            control[switches.control] >= LEVELS[switches.step + 1], 1, -1
        )
        is_there = point[lifting.switch] == lifting.signs
        point[lifting.s] = is_there * (lifting._roots @ state) / 0.7
        lifting.complete(point)
        pairs = point[terms.first] * point[terms.second]
        zero, positive, *_ = np.split(terms.matrix @ pairs, terms.ends)
        assert np.abs(equation @ point).max() < 1e-9 and np.abs(zero).max() < 1e-12
        assert np.all(positive > -1e-12) and 0.7 * terms.cost @ pairs == pytest.approx(
            value, rel=1e-9
        )
        checked += 1
    assert checked


def test_stresses_prove_more_than_the_sheet_and_never_too_much():
    gains = []
    for seed in range(5):
        model = springs(seed, constrained=seed % 2 == 1)
        structure, box = Compliance.of(model), model.unbounded_box()
        controls, _, values = enumerate_model(model, LEVELS)
        bound, cutoff = SemidefiniteBound(model, structure), np.sort(values)[1] + 1e-6
        outcome = bound.on(box, bound.first_start(box, None, Clock()), cutoff, Effort(6), Clock())
        kept = controls[values < cutoff]
        assert np.all((outcome.box.control_lower <= kept) & (kept <= outcome.box.control_upper))
        sheet = solve_sheet(structure, box, 1e-8, ["piqp"], Clock()).relaxed.bound
        assert outcome.bound <= values.min()
        gains.append((outcome.bound - sheet) / (values.min() - sheet))
    assert np.median(gains) > 0.3 and max(gains) > 0.8


def test_a_small_models_first_proof_is_not_priced_by_its_solves():
    model, clock = springs(0), Clock(100)
    bound, box = SemidefiniteBound(model, Compliance.of(model)), model.unbounded_box()
    clock.begin(Cost(0.0, 2.0))
    assert bound.on(box, bound.first_start(box, None, clock), np.inf, Effort(2), clock).bound > 0


def test_the_first_proof_is_not_begun_if_it_would_end_late(change):
    change(large_mesh=(0, 0))
    model, clock = springs(0), Clock(100)
    bound, box = SemidefiniteBound(model, Compliance.of(model)), model.unbounded_box()
    clock.begin(Cost(0.0, 2.0))
    with pytest.raises(OutOfTimeError):
        bound.on(box, bound.first_start(box, None, clock), np.inf, Effort(2), clock)


@pytest.mark.slow
@pytest.mark.parametrize("void", [1e-3, 1e-9])
def test_a_cantilever_beats_plain_simp_and_gets_a_narrow_bracket(void):
    problem = structures.cantilever(0.3, void, rows=8, comm=MPI.COMM_SELF)
    result = mcc.solve(problem, rel_gap=0.1)
    assert result.status == "optimal" and mcc.verify(problem, result, samples=5)
    assert result.upper_bound <= min(simp(problem, 0.5, radius) for radius in RADII[1:3]) * (
        1 + 1e-9
    )


def test_a_continuous_sheet_is_solved_at_the_root():
    problem = structures.heat_sink(8, MPI.COMM_SELF)
    problem.integer = False
    result = mcc.solve(problem, rel_gap=1e-6)
    assert (result.status, result.nodes) == ("optimal", 1) and mcc.verify(
        problem, result, samples=5
    )


@pytest.mark.extended
@pytest.mark.parametrize("levels", [(0, 1), (0, 0.4, 1)])
def test_the_local_solver_leaves_the_void_for_a_design_near_the_sheet(levels):
    problem = structures.cantilever(0, 1e-9, rows=8, comm=MPI.COMM_SELF)
    problem.levels = levels
    local, sheet = mcc.solve_local(problem), mcc.solve(problem, node_limit=1).lower_bound
    assert set(local.control.x.array) == set(levels) and local.control.x.array.mean() <= 0.5 + 1e-9
    assert sheet < local.value < 1.25 * sheet


@pytest.mark.parametrize("fault", [np.nan, 1e30, -3.0])
@pytest.mark.parametrize("moment", [1, 4])
def test_a_faulty_factorisation_leaves_the_sheet_a_valid_bound(fault, moment, monkeypatch):
    model, solve, calls = springs(0, constrained=True), Compliance.solve, []

    def faulty(*arguments):
        calls.append(None)
        field, factors = solve(*arguments)
        return field * (fault if len(calls) >= moment else 1), factors

    monkeypatch.setattr(Compliance, "solve", faulty)
    context = Context(Incumbent(model), Tree(), Target(1e-6), ["piqp"], lambda: None, Clock())
    estimate = SheetRelaxator(context).relax(Node(-np.inf, model.unbounded_box()), Runtime())
    assert len(calls) >= moment and estimate.bound <= textbook_sheet(model) * (1 + 1e-7)
    assert np.all(np.abs(estimate.control) <= 1)


@pytest.mark.parametrize("entries", [1, 7, 1000])
def test_the_cells_are_tested_in_pieces_of_any_size(entries, monkeypatch):
    monkeypatch.setattr("dolfinx_mcc.bounds.compliance.structure._ENTRIES_AT_ONCE", entries)
    model, control = springs(0), np.array([0.3, -1.0, 1.0, 0.0])
    structure = Compliance.of(model)
    stiffness = structure.stiffness(structure.thickness(control)).toarray()
    assert stiffness == pytest.approx(
        0.3 * model.linearised(control[model.product_control]).toarray()
    )
    for cell in range(model.num_controls):
        # A spring that ties its ends more than it holds them is indefinite.
        coupling, (first, second) = model.coupling.toarray(), 2 * cell + np.arange(2)
        coupling[model.product_state[[second, first]], [first, second]] *= 1.001
        assert Compliance.of(replace(model, coupling=sp.csr_array(coupling))) is None
