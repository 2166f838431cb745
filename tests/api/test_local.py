import numpy as np
import pytest
from dolfinx import fem
from ufl import dx

import dolfinx_mcc as mcc
from tests.simple import Simple


@pytest.mark.parametrize("method", ["lbfgsb", "trust_region", "auto"])
@pytest.mark.parametrize("constrained", [False, True])
def test_continuous_solvers_come_near_the_global_optimum_and_report_the_true_value(
    method, constrained
):
    simple = Simple(parts=8)
    limits = {"constraints": [mcc.Constraint(simple.w * dx, lower=0.6)], "tv_budget": 0.7}
    problem = simple.problem(integer=False, **limits if constrained else {})
    best, result, plain = (
        mcc.solve(problem, rel_gap=1e-5),
        mcc.solve_local(problem, method),
        simple.plain(),
    )
    assert result.converged
    assert best.lower_bound <= result.value <= best.upper_bound * (1 + 1e-3)
    assert plain.objective(result.control.x.array) == pytest.approx(result.value, rel=1e-10)
    if constrained:
        assert (
            fem.assemble_scalar(fem.form(simple.w * dx)) >= 0.6 - 1e-8
            and plain.variation() <= 0.7 + 1e-8
        )


@pytest.mark.parametrize(("cell", "cells"), [("interval", 24), ("triangle", 6)])
@pytest.mark.parametrize("budget", [None, 1.0])
def test_slip_descends_through_admissible_integer_controls(cell, cells, budget):
    simple = Simple(cell, cells, 6)
    problem, plain = simple.problem(tv_budget=budget, alpha=1e-4), simple.plain(1e-4)
    result = mcc.solve_local(problem, "slip", start=1)
    assert result.converged and result.value < plain.objective(1.0)
    assert set(result.control.x.array) <= {-1, 0, 1}
    assert plain.objective(result.control.x.array) == pytest.approx(result.value)
    assert plain.variation() <= (budget or np.inf) + 1e-12


def test_limits_stop_a_local_solver_and_an_empty_set_is_an_error():
    simple = Simple()
    problem = simple.problem(integer=False)
    assert not mcc.solve_local(problem, time_limit=0).converged
    assert mcc.solve_local(problem, "trust_region", max_iterations=2).iterations == 2
    with pytest.raises(ValueError, match="No admissible control"):
        mcc.solve_local(simple.problem(constraints=[mcc.Constraint(simple.w * dx, lower=2)]))
