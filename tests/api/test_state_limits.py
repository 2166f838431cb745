"""Limits on the state and worst cases, through the public calls."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import cvxpy
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from benchmarks.standard import control, mechanics
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.fem.assembling.pointwise import PointPolynomials
from dolfinx_mcc.search import heuristics
from tests.plain import labels_of
from tests.simple import Simple, assert_solved

SELF = MPI.COMM_SELF


def capped(s, cap, **changes):
    limit = mcc.Constraint(s.u, upper=cap, space=s.u.function_space)
    return s.problem(constraints=[limit], **changes)


def test_a_cap_follows_its_constant_from_idle_to_impossible():
    s = Simple(source=3)
    problem, optima = capped(s, cap := fem.Constant(s.mesh, 1.0)), []
    for cap.value in (1.0, 0.4, 0.33):
        optima.append(s.optimum(admissible=lambda _: s.u.x.array.max() <= cap.value))
        assert_solved(result := mcc.solve(problem, rel_gap=1e-8), optima[-1])
        assert result.constraint_values == pytest.approx([result.state.x.array.max()])
        assert mcc.verify(problem, result)
    assert optima[0] < optima[1] < optima[2]
    cap.value = 0.25
    result = mcc.solve(problem)
    assert (result.status, result.control, result.constraint_values) == ("infeasible", None, None)
    assert mcc.verify(problem, result)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("with_slope", [False, True])
def test_a_limit_on_a_state_holds_at_its_nodes_by_default(degree, with_slope):
    s = Simple("triangle", 2, degree=degree, source=3)
    cap = 0.999 * mcc.solve(s.problem()).state.x.array.max()
    expression = ufl.as_vector([s.u.dx(0) - 99, s.u]) if with_slope else s.u
    result = mcc.solve(s.problem(constraints=[mcc.Constraint(expression, upper=cap)]), rel_gap=1e-8)
    assert_solved(result, s.optimum(admissible=lambda _: s.u.x.array.max() <= cap))
    assert result.constraint_values == pytest.approx([result.state.x.array.max()])


def test_verify_refutes_a_design_beyond_a_limit_and_a_bound_above_one_within():
    s = Simple(source=3)
    problem, idle = capped(s, 0.4), mcc.solve(capped(s, 1.0))
    assert "violates constraint 0" in mcc.verify(problem, idle).failures[0]
    false = replace(idle, lower_bound=np.inf, status="infeasible", control=None)
    assert "below the lower bound" in mcc.verify(problem, false).failures[0]


@pytest.mark.parametrize(("excess", "counts"), [(5e-9, True), (2e-8, False)])
def test_the_tolerance_is_the_stated_one(excess, counts):
    s = Simple(source=3)
    peak = mcc.solve(s.problem(bounds=(1, 1))).state.x.array.max()
    assert (mcc.solve(capped(s, peak / (1 + excess))).status == "optimal") == counts


def test_without_a_design_the_result_keeps_its_bound(change):
    change(heuristics=(heuristics.Constants,))
    problem = mechanics.bracket(10, stress=2.0, comm=SELF)
    result = mcc.solve(problem, node_limit=1)
    assert (result.status, result.control, result.upper_bound) == ("node_limit", None, np.inf)
    assert 15 < result.lower_bound < 64 and mcc.verify(problem, result, samples=3)


@pytest.mark.slow
def test_impossible_limits_are_proved_so_on_too_many_cells_to_enumerate():
    assert mcc.solve(mechanics.light_beam(8, 100.0, SELF), node_limit=2).status == "infeasible"
    s = Simple("quadrilateral", 11)
    F = ((1 + 9 * s.w) * inner(grad(s.u), grad(s.v)) - s.v) * dx
    limits = [
        mcc.Constraint(s.u, upper=0.014, space=s.u.function_space),
        mcc.Constraint(s.w * dx, upper=0.2),
    ]
    problem = s.problem(F=F, J=s.w * dx, bounds=(0, 1), alpha=0, partition=None, constraints=limits)
    assert mcc.solve(problem, node_limit=2).status == "infeasible"


def test_a_convex_problem_under_a_cap_and_with_an_abs_has_cvxpys_optimum():
    s = Simple(cells=40)
    F, J = (inner(grad(s.u), grad(s.v)) - s.w * s.v) * dx, s.J + 1e-5 * s.w**2 * dx
    options = {"F": F, "bounds": (-20, 20), "integer": False, "alpha": 0, "partition": None}
    m = s.problem(J=J, **options).matrices()
    x, w = cvxpy.Variable(39), cvxpy.Variable(40)
    point = cvxpy.hstack([x, w])
    value = cvxpy.quad_form(point, m.hessian, True) / 2 + m.linear @ point + m.constant
    conditions = [
        m.operator @ x + m.control_coupling @ w == m.source,
        cvxpy.abs(w) <= 20,
        x <= 0.45,
    ]
    conditions += [cvxpy.norm1(w - 1) / 40 <= 2.5]
    expected = cvxpy.Problem(cvxpy.Minimize(value + 2e-3 * cvxpy.norm1(w) / 40), conditions).solve(
        "CLARABEL"
    )
    limits = [
        mcc.Constraint(s.u, upper=0.45, space=s.u.function_space),
        mcc.Constraint(abs(s.w - 1) * dx, upper=2.5),
    ]
    problem = s.problem(J=J + 2e-3 * abs(s.w) * dx, constraints=limits, **options)
    result = mcc.solve(problem, rel_gap=1e-6, node_limit=1)
    assert result.status == "optimal" and result.upper_bound == pytest.approx(expected, rel=2e-6)
    assert result.constraint_values == pytest.approx([0.45, 2.5], rel=1e-6)
    assert mcc.verify(problem, result, samples=5)
    assert mcc.Relaxation(problem).solve().lower_bound == pytest.approx(expected, rel=2e-6)
    assert mcc.solve_local(problem).value == pytest.approx(expected, rel=2e-3)


def test_the_capped_state_has_its_known_optimum():
    result = mcc.solve(control.capped_state(comm=SELF), rel_gap=1e-6, node_limit=1)
    assert result.status == "optimal" and result.upper_bound == pytest.approx(0.1872456, rel=1e-6)


def test_a_worst_case_of_forms_agrees_with_enumeration_and_has_derivatives():
    s = Simple()
    cases = [s.J, 0.1 * (s.u - 0.3 * s.w) * dx, 0.05 * s.w * s.u**2 * dx]
    forms, plain = fem.form(cases), s.plain()
    values = []
    plain.enumerate(
        labels_of(s.partition),
        [(-1, 0, 1)] * 4,
        lambda: values.append(2 * max(map(fem.assemble_scalar, forms)) + 1e-3 * plain.variation()),
    )
    problem = s.problem(J=2 * mcc.Maximum(cases))
    assert_solved(result := mcc.solve(problem, rel_gap=1e-8), min(values))
    functional = mcc.ReducedFunctional(problem)
    assert functional.objective(result.control) == pytest.approx(min(values))
    assert np.round(mcc.taylor_test(functional, 0.9, -1.0, step=0.02).orders).tolist() == [1, 2, 3]
    assert min(values) <= mcc.solve_local(problem, start=1.0).value < functional.objective(1.0)


@pytest.mark.parametrize("method", ["simp", "slip"])
def test_local_solvers_end_within_the_limits(method):
    problem = mechanics.light_beam(6, comm=SELF)
    local = mcc.solve_local(problem, method, start=1.0)
    assert -local.state.x.array.min() <= 190 and local.value < 0.7 * 108


def test_slip_saves_mass_where_that_strains_the_limit_least():
    problem = mechanics.light_beam(8, comm=SELF)
    by_simp, by_slip = (mcc.solve_local(problem, m, start=1.0).value for m in ("simp", "slip"))
    assert by_slip <= 1.25 * by_simp


def test_a_local_solver_that_meets_no_limit_says_which():
    with pytest.raises(ValueError, match="No control near start meets constraint 0"):
        mcc.solve_local(capped(Simple(), 0.1))


@pytest.mark.extended
@pytest.mark.parametrize(
    ("make", "gap"),
    [
        (lambda: mechanics.light_beam(8, comm=SELF), 0.12),
        (lambda: mechanics.bridge(12, worst=True, comm=SELF), 0.3),
        (lambda: mechanics.bracket(20, stress=2.0, comm=SELF), 0.25),
        (lambda: control.hot_spot(16, SELF), 0.1),
    ],
)
def test_standard_problems_get_narrow_brackets_and_pictures(make, gap, change, tmp_path):
    change(work_limit=25)
    result = mcc.solve(problem := make(), rel_gap=gap)
    assert result.status == "optimal" and mcc.verify(problem, result, samples=3)
    titles = [ax.get_title() for ax in mcc.plot.summary(result, tmp_path / "result.png").axes]
    assert "Design w" in titles


def test_a_limit_on_the_strain_energy_is_one_on_the_compliance():
    s, middle = mechanics._half_beam(4, SELF)
    residual, bounds = s.stiffness(s.u) + s.v[1] * middle, []
    for form in (-s.u[1] * middle, ufl.replace(s.stiffness(s.u), {s.v: s.u})):
        options = {"bcs": s.bcs, "bounds": (0, 1), "constraints": [mcc.Constraint(form, upper=190)]}
        result = mcc.solve(
            mcc.ControlProblem(residual, s.f.w * dx, s.u, s.f.w, **options), node_limit=1
        )
        assert result.status == "optimal"
        bounds.append(result.lower_bound)
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-5)


@pytest.mark.parametrize("kind", ["DG", "Lagrange", "Quadrature"])
def test_pointwise_values_are_dolfinxs_interpolation(kind):
    s = Simple("triangle", 3, degree=2)
    element = (
        basix.ufl.quadrature_element("triangle", degree=2) if kind == "Quadrature" else (kind, 1)
    )
    space, expression = fem.functionspace(s.mesh, element), s.u**2 * s.x[0] - s.u
    expression += 0 if kind == "Lagrange" else s.w * s.u.dx(1) ** 2
    result = mcc.solve(s.problem(constraints=[mcc.Constraint(expression, lower=-99, space=space)]))
    own = ufl.replace(expression, {s.u: result.state, s.w: result.control})
    (values := fem.Function(space)).interpolate(
        fem.Expression(own, space.element.interpolation_points)
    )
    assert result.constraint_values == pytest.approx([values.x.array.min()])


def test_a_wrong_pointwise_polynomial_is_caught(monkeypatch):
    expansion, s = PointPolynomials.expansion, Simple()
    monkeypatch.setattr(PointPolynomials, "expansion", lambda self: expansion(self).times(1 + 1e-8))
    with pytest.raises(ValueError, match="does not reproduce constraint 0"):
        capped(s, 1.0)


def test_thousands_of_pointwise_limits_stay_sparse_and_single():
    s = Simple("quadrilateral", 50)
    w = fem.Function(fem.functionspace(s.mesh, ("DG", 0, (2,))))
    limits = [
        mcc.Constraint(w[0] + w[1], upper=1),
        mcc.Constraint(s.u, upper=1, space=s.u.function_space),
    ]
    F = ufl.replace(s.F, {s.w: w[0] - w[1]})
    model = discretisation_of(s.problem(F=F, w=w, partition=None, constraints=limits)).model
    assert (model.admissible.rows.shape[0], model.admissible.rows.nnz) == (2500, 5000)
    assert len(model.responses) == 49**2 + 1 and len(model.responses.rows.row) == 2 * 49**2 + 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"constraints": [mcc.Constraint(ufl.sqrt(s.u**2 + 1), upper=2)]}, "its square"),
        (lambda s: {"constraints": [mcc.Constraint(abs(s.u), upper=2)]}, "both limits"),
        (lambda s: {"J": s.u**8 * dx}, "in place of a p-norm"),
        (lambda s: {"J": mcc.Maximum(ufl.max_value(s.u, 0))}, "of a Maximum is not a polynomial"),
        (lambda s: {"constraints": [mcc.Constraint(s.u, upper=s.target)]}, "u - limit"),
        (lambda s: {"constraints": [mcc.Constraint(s.target * dx, upper=1)]}, "neither u nor w"),
        (lambda s: {"constraints": [mcc.Constraint(mcc.Maximum(s.u), lower=1)]}, "some case"),
        (lambda s: {"constraints": [mcc.Constraint(abs(s.w) * dx, lower=0.5)]}, "either sign"),
        (lambda s: {"J": s.J - abs(s.w) * dx}, "abs of w in J is negative"),
        (lambda s: {"J": s.J + abs(s.w - s.x[0]) * dx}, "constant on each cell"),
        (lambda s: {"J": s.J - mcc.Maximum(s.u)}, "rewards the best case"),
        (lambda s: {"J": mcc.Maximum([])}, "a list of forms"),
        (lambda s: {"J": mcc.Maximum([s.J], space=s.u.function_space)}, "without a measure"),
        (lambda s: {"J": mcc.Maximum([mcc.Maximum(s.u) + mcc.Maximum(s.w)])}, "sums of their"),
        (lambda s: {"J": mcc.Maximum(s.u, space=Simple().u.function_space)}, "on the mesh of u"),
        (lambda s: {"constraints": [mcc.Constraint(ufl.jump(s.w), lower=0)]}, "over dS or ds"),
        (lambda s: {"J": mcc.Maximum(s.u * ufl.FacetNormal(s.mesh))}, "over dS or ds"),
        (lambda s: {"max_switches": 2}, "with tv_budget"),
    ],
)
def test_each_refusal_names_its_cause_or_what_works(change, message):
    s = Simple()
    with pytest.raises((ValueError, TypeError), match=message):
        s.problem(**change(s))


def test_calls_that_cannot_take_responses_say_so():
    s = Simple()
    with pytest.raises(ValueError, match="without a Maximum"):
        s.problem(J=mcc.Maximum(s.u)).matrices()
    with pytest.raises(ValueError, match="linear in w alone"):
        mcc.Relaxation(capped(s, 1.0), "averaged")
    with pytest.raises(ValueError, match="without limits on the state"):
        mcc.AprioriEstimates(capped(Simple(coefficient=1), 1.0, partition=None))


def test_a_peak_is_bounded_at_once_by_its_mean(change):
    change(switched_off=("semidefinite",))
    result = mcc.solve(control.hot_spot(12, SELF), node_limit=1)
    mean = (result.state.x.array - 20).mean()
    assert 0.6 * result.upper_bound < result.lower_bound < mean
