import numpy as np
import pytest
from dolfinx import fem
from ufl import dx, grad, inner, pi, sin

import dolfinx_mcc as mcc
from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.presolve import narrowed
from tests.simple import Simple


def poisson(weights=None, product=0.0, source=0.0, cells=8):
    """`−Δu + product·u·w = source + w`, or without that `w` if there is a product."""
    s = Simple("triangle", cells)
    weights = {"whole": 0, "patch": 0, "gradient": 0, "linear": 0, "cost": 0} | weights
    c = {name: fem.Constant(s.mesh, float(value)) for name, value in weights.items()}
    a, b, f = (fem.Constant(s.mesh, float(x)) for x in (product, product == 0, source))
    s.F = (inner(grad(s.u), grad(s.v)) + (a * s.u * s.w - b * s.w - f) * s.v) * dx
    s.target.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * (1 + x[0]) / 30)
    miss, left = s.u - s.target, s.function(lambda x: 1.0 * (x[0] < 0.5))
    s.J = (c["whole"] + c["patch"] * left) * miss**2 * dx
    s.J += (c["gradient"] * inner(grad(miss), grad(miss)) + c["linear"] * s.u) * dx
    s.J += c["cost"] * s.w**2 * dx
    return s


KINDS = {
    "a cost": ({"whole": 1, "cost": 1e-6}, {}),
    "a cost and a patch": ({"patch": 1, "cost": 1e-6}, {}),
    "a cost and a linear term": ({"linear": 1, "cost": 1e-2}, {}),
    "a cost and a seminorm": ({"gradient": 1, "cost": 1e-4}, {}),
    "jumps": ({"whole": 1}, {"alpha": 1e-6}),
    "a budget": ({"whole": 1}, {"tv_budget": 1.0}),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("wide", [1e4, 1e20, np.inf])
def test_inactive_bounds_change_neither_the_answer_nor_the_work(kind, wide):
    weights, options = KINDS[kind]
    simple = poisson(weights)
    options = {"alpha": 0, "integer": False, "partition": None} | options
    problem = simple.problem(bounds=(-10, 10), **options)
    snug = mcc.solve(problem)
    assert snug.status == "optimal" and np.abs(snug.control.x.array).max() < 9
    problem.bounds = (-wide, wide)
    result = mcc.solve(problem, node_limit=snug.nodes + 4)
    assert result.status == "optimal" and result.gap <= 1e-4
    assert result.lower_bound <= snug.upper_bound and snug.lower_bound <= result.upper_bound
    assert mcc.verify(problem, result, samples=5)


@pytest.mark.slow
def test_the_poisson_problem_with_a_cost_has_the_optimum_of_its_normal_equations():
    simple = Simple("triangle", 16, coefficient=0, source=0)
    simple.F -= simple.w * simple.v * dx
    target = sin(pi * simple.x[0]) * sin(pi * simple.x[1]) / 20
    simple.J = (0.5 * (simple.u - target) ** 2 + 5e-7 * simple.w**2) * dx
    problem = simple.problem(bounds=(-np.inf, np.inf), alpha=0, integer=False, partition=None)
    m = problem.matrices()
    response = -np.linalg.solve(m.operator.toarray(), m.control_coupling.toarray())
    basis = np.vstack([response, np.eye(512)])
    control = np.linalg.solve(basis.T @ m.hessian @ basis, -basis.T @ m.linear)
    optimum = m.constant + m.linear @ basis @ control / 2
    result = mcc.solve(problem)
    assert result.status == "optimal" and result.lower_bound <= optimum * (1 + 1e-10)
    assert result.upper_bound == pytest.approx(optimum, rel=1e-4)
    assert mcc.solve_local(problem).value == pytest.approx(optimum, rel=1e-3)
    with pytest.raises(ValueError, match=r"Relaxation.*needs finite bounds"):
        mcc.Relaxation(problem)


@pytest.mark.parametrize("wide", [1e4, 1e20])
@pytest.mark.parametrize(
    ("weights", "values", "lower", "alpha"),
    [
        ({"whole": 1}, {}, None, 0),
        ({"whole": 1, "cost": 1e-4}, {"product": 10, "source": 1}, None, 0),
        ({"linear": 1, "cost": 2e-3}, {"product": 10, "source": 1}, 0, 0),
        ({"whole": 1}, {"product": 10, "source": 1}, 0, 1e-4),
    ],
    ids=[
        "few controls",
        "a resonant product",
        "a product and a linear term",
        "a product and jumps",
    ],
)
def test_integer_controls_within_wide_bounds_have_the_enumerated_optimum(
    weights, values, lower, alpha, wide
):
    simple = poisson(weights, cells=4, **values)
    bounds = (-wide if lower is None else lower, wide)
    optimum = simple.optimum(range(-1 if lower is None else 0, 4), alpha)
    result = mcc.solve(simple.problem(bounds=bounds, alpha=alpha), rel_gap=1e-6)
    assert result.status == "optimal" and result.lower_bound <= optimum
    assert result.upper_bound == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_no_control_as_good_as_the_first_design_is_cut_off(kind):
    weights, options = KINDS[kind]
    problem = poisson(weights).problem(
        bounds=(-1e20, 1e20), integer=False, **{"alpha": 0} | options
    )
    narrow = narrowed(problem._discretisation.model, Runtime()).admissible
    functional, rng = mcc.ReducedFunctional(problem), np.random.default_rng(0)
    best = problem.partition.means(mcc.solve(problem).control)
    first = min(functional.objective(level) for level in np.linspace(-8, 8, 65))
    assert np.all(narrow.upper - narrow.lower < 1e4)
    # Walk out along rays, as far as the objective stays below that of every constant control.
    for direction in [np.ones(4), -np.ones(4), *rng.normal(size=(8, 4))]:
        for step in 2.0 ** np.arange(-3, 12):
            control = best + step * direction
            function = problem.partition.function(control)
            variation = problem.partition.total_variation(function)
            if functional.objective(function) > first or variation > (problem.tv_budget or np.inf):
                break
            assert np.all((narrow.lower <= control) & (control <= narrow.upper))


@pytest.mark.parametrize("wide", [1e20, np.inf])
def test_a_constraint_bounds_the_control_and_keeps_its_force(wide):
    simple = poisson({"whole": 1})
    problem = simple.problem(
        bounds=(0, 10),
        integer=False,
        alpha=0,
        constraints=[mcc.Constraint(simple.w * dx, lower=0.1, upper=0.3)],
    )
    snug = mcc.solve(problem)
    problem.bounds = (0, wide)
    result = mcc.solve(problem)
    assert problem.partition.means(result.control).mean() == pytest.approx(0.3, rel=1e-4)
    assert result.status == "optimal" and result.lower_bound <= snug.upper_bound
    assert result.upper_bound == pytest.approx(snug.upper_bound, rel=1e-4)


def test_a_control_that_nothing_bounds_is_refused_if_infinite_and_has_only_the_least_value():
    simple = poisson({"patch": 1})
    simple.target.interpolate(lambda x: 1 + x[0])
    options = {"alpha": 0, "integer": False, "partition": None}
    with pytest.raises(ValueError, match="lower bound in bounds must be finite, unless J"):
        simple.problem(bounds=(-np.inf, 1), **options)
    result = mcc.solve(problem := simple.problem(bounds=(-1e20, 1e20), **options), node_limit=3)
    matrices = problem.matrices()
    count = len(matrices.source)
    hessian, slope = matrices.hessian.toarray()[:count, :count], matrices.linear[:count]
    least = matrices.constant - slope @ np.linalg.lstsq(hessian, slope)[0] / 2
    assert result.lower_bound == pytest.approx(least, rel=1e-9) and least <= result.upper_bound
    assert (
        result.lower_bound <= mcc.solve_local(simple.problem(bounds=(-1e3, 1e3), **options)).value
    )
