"""States with a large offset, such as temperatures in kelvin and pressures in pascals."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from tests.plain import boundary_dofs
from tests.simple import Simple


def with_offset(offset, term):
    """A problem whose optimum does not depend on the offset."""
    s = Simple(cells=16)
    ambient, space = fem.Constant(s.mesh, float(offset)), s.u.function_space
    forcing = -10 * s.w if term == "source" else 20 * s.w * (s.u - ambient) - 10
    s.F = (inner(grad(s.u), grad(s.v)) + forcing * s.v) * dx
    s.J = 0.5 * (s.u - ambient - 0.8 * ufl.sin(np.pi * s.x[0]) ** 2) ** 2 * dx
    s.bcs = [fem.dirichletbc(ambient, boundary_dofs(space), space)]
    return s


@pytest.mark.slow
@pytest.mark.parametrize("term", ["source", "cooling"])
@pytest.mark.parametrize("offset", [293.15, 1e4, -1e8])
def test_an_offset_costs_no_more_digits_than_in_dolfinx(offset, term):
    simple, options = with_offset(offset, term), {"bounds": (0, 1), "alpha": 1e-4}
    exact = with_offset(0, term).optimum((0, 1), alpha=1e-4)
    # The state is stored to 1e-16 of the offset, and the solve loses some digits more.
    error = 1e-13 * abs(offset) * exact
    assert abs(simple.optimum((0, 1), alpha=1e-4) - exact) <= error
    problem = simple.problem(**options)
    result = mcc.solve(problem, rel_gap=1e-7)
    assert result.status == "optimal" and result.gap <= 1e-7
    assert abs(result.upper_bound - exact) <= error
    assert mcc.verify(problem, result, samples=5)
    lower, upper = (bound.x.array for bound in result.state_bounds)
    assert np.all((lower <= result.state.x.array) & (result.state.x.array <= upper))
    assert np.max(upper - lower) < 5


# In "averaged", the product has the mean of w and the linear term has w, so they do not cancel.
@pytest.mark.parametrize("kind", ["exact", "pointwise", "coarse"])
def test_a_relaxation_does_not_depend_on_the_offset(kind, tmp_path):
    found = []
    for offset in (0, 1e5):
        problem = with_offset(offset, "cooling").problem(bounds=(0, 1))
        relaxation, reloaded = mcc.Relaxation(problem, kind), mcc.Relaxation(problem, kind)
        relaxation.tighten()
        relaxation.save_bounds(tmp_path / "bounds")
        reloaded.load_bounds(tmp_path / "bounds")
        solution, qp = reloaded.solve(), reloaded.to_cvxpy()
        qp.problem.solve(solver="CLARABEL")
        states = [f.x.array for f in (*reloaded.state_bounds, solution.state)] + [qp.state.value]
        found.append([solution.value, *(np.concatenate(states) - offset)])
    assert found[1] == pytest.approx(found[0], rel=1e-4, abs=1e-6)


def test_a_search_with_an_offset_goes_through_files_and_assumed_bounds(tmp_path):
    problem = with_offset(1e5, "cooling").problem(bounds=(0, 1), partition=None)
    given = {"state_bounds": (1e5 - 1, 1e5 + 2)}
    mcc.solve(problem, node_limit=1, checkpoint=tmp_path / "search", **given)
    mcc.solve(problem, resume=tmp_path / "search").save(tmp_path / "result")
    result = mcc.load_result(tmp_path / "result", problem)
    expected = mcc.solve(with_offset(0, "cooling").problem(bounds=(0, 1), partition=None))
    assert result.upper_bound == pytest.approx(expected.upper_bound, rel=1e-4)
    assert result.status == "optimal" and mcc.verify(problem, result, samples=5)


def test_an_offset_that_the_control_itself_makes():
    simple = Simple(coefficient=0, source=0, diffusion=1e-2)
    simple.F += (simple.u - simple.w) * simple.v * dx
    simple.bcs, simple.target.x.array[:] = [], 1e4 + 3 * simple.target.x.array
    result = mcc.solve(simple.problem(bounds=(0, 2e4)))
    optimum = simple.optimum(range(10_000, 10_004))
    assert result.status == "optimal" and result.gap <= 1e-4
    assert result.upper_bound == pytest.approx(optimum, rel=1e-9)


def test_a_weak_product_with_an_offset():
    simple = with_offset(1e5, "source")
    simple.F += 3e-5 * simple.u * simple.w * simple.v * dx
    result = mcc.solve(simple.problem(bounds=(0, 1)), rel_gap=1e-7)
    assert result.status == "optimal" and result.gap <= 1e-7
    assert result.upper_bound == pytest.approx(simple.optimum((0, 1)), rel=1e-8)


def test_a_resonance_next_to_zero_does_not_spoil_the_expansion():
    simple, angle = Simple(coefficient=3), np.pi / 24
    eigenvalue = 6 * 24**2 * (1 - np.cos(angle)) / (2 + np.cos(angle))
    simple.F -= fem.Constant(simple.mesh, eigenvalue * (1 - 3e-7)) * simple.u * simple.v * dx
    # One point in each cell cannot see all of the state.
    left = simple.function(lambda x: 1.0 * (abs(x[0] - 0.4) < 0.2))
    simple.J = left * (simple.u - simple.target) ** 2 * dx(degree=1)
    value = mcc.ReducedFunctional(simple.problem()).value(1.0)
    assert value == pytest.approx(simple.plain(alpha=0).objective(1.0), rel=1e-11)
