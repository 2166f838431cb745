import numpy as np
import pytest
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from tests.plain import boundary_dofs
from tests.simple import Simple


def norm(function, seminorm=False):
    integrand = inner(grad(function), grad(function)) if seminorm else function**2
    return np.sqrt(fem.assemble_scalar(fem.form(integrand * dx)))


def test_the_published_constants(paper_1d):
    estimates, relaxation = mcc.AprioriEstimates(paper_1d), mcc.Relaxation(paper_1d)
    relaxation.tighten()
    assert f"{estimates.state_bound:.4f}" == "5.0444"
    assert estimates.c_1 == estimates.c_2 == 1 - 4 / np.pi**2
    assert estimates.c_quad(8.3808e-2) == pytest.approx(56026.2, rel=1e-5)
    tight = estimates.c_quad(
        8.3808e-2, state_bounds=relaxation.state_bounds, tracking_bound=6.7701e-2
    )
    assert tight == pytest.approx(1131.73, rel=1e-5)


def test_the_estimates_exceed_the_errors_which_fall_with_order_two(paper_1d):
    estimates, x = mcc.AprioriEstimates(paper_1d), (np.arange(2048) + 0.5) / 2048
    w = paper_1d.partition.function(np.where(x < 1 / 3, 4.0, -4 * x))
    state, errors = mcc.ReducedFunctional(paper_1d).state(w), []
    for cells in (8, 16, 32, 64, 128):
        partition = mcc.Partition.uniform(paper_1d.mesh, cells)
        errors.append(norm(state - mcc.ReducedFunctional(paper_1d, partition=partition).state(w)))
        assert errors[-1] <= min(
            estimates.error_bound(w, partition, order=order) for order in (1.5, 2)
        )
    assert -np.polyfit(np.arange(5), np.log2(errors), 1)[0] == pytest.approx(2, abs=0.15)


def test_the_lipschitz_constants_exceed_measured_quotients():
    problem, rng = mcc.reference.paper_1d(64), np.random.default_rng(0)
    estimates, function = mcc.AprioriEstimates(problem), problem.partition.function
    functional = mcc.ReducedFunctional(problem, partition=mcc.Partition.uniform(problem.mesh, 8))
    for first, second in [np.repeat([[-4], [-3.9]], 64, axis=1), *rng.uniform(-4, 4, (5, 2, 64))]:
        a, b, step, distance = (
            function(first),
            function(second),
            function(second - first),
            np.abs(second - first).mean(),
        )
        assert np.abs(functional.state(a).x.array).max() <= estimates.state_bound
        assert (
            norm(functional.state(a) - functional.state(b), True)
            <= estimates.lipschitz_state * distance
        )
        change = functional.state_derivative(a, 4) - functional.state_derivative(b, 4)
        assert norm(change, True) <= estimates.lipschitz_derivative * distance
        assert (
            norm(functional.state_second_derivative(a, step, step)) <= estimates.kappa * distance**2
        )


@pytest.mark.parametrize("kind", ["averaged", "coarse"])
def test_the_averaged_kinds_report_a_corrected_bound(paper_1d, kind):
    relaxation = mcc.Relaxation(
        paper_1d, kind, partition=mcc.Partition.uniform(paper_1d.mesh, 1024)
    )
    relaxation.tighten()
    solution = relaxation.solve()
    assert 8.26e-2 < solution.lower_bound < solution.value - 1e-4  # The paper's best is 8.2600e-2.


def test_the_corrected_bound_is_valid_where_the_plain_value_is_not():
    simple = Simple(coefficient=1, parts=6)
    problem = simple.problem(bounds=(-4, 4), alpha=1e-5, integer=False)
    solution = mcc.Relaxation(
        problem, "coarse", partition=mcc.Partition.uniform(simple.mesh, 1)
    ).solve()
    assert solution.lower_bound < mcc.solve_local(problem).value < solution.value


@pytest.mark.parametrize(
    ("values", "change", "assumption"),
    [
        ({"cell": "triangle", "cells": 4}, {}, "the interval"),
        ({"degree": 2}, {}, "P1 state"),
        ({"coefficient": 2}, {}, "the equation"),
        ({"velocity": 1e-3}, {}, "the equation"),
        ({"weight": 2}, {}, "J ="),
        ({}, {"bounds": (0, 10)}, "within ±π²"),
        ({}, {"tv_budget": 3}, "without further constraints"),
    ],
)
def test_other_settings_are_refused(values, change, assumption):
    problem = Simple(**{"coefficient": 1} | values).problem(**change)
    with pytest.raises(ValueError, match=f"hold only for .*{assumption}"):
        mcc.AprioriEstimates(problem)
    assert mcc.Relaxation(problem, "coarse").solve().lower_bound is None


def test_boundary_values_and_a_zero_alpha_are_refused():
    simple = Simple(coefficient=1)
    with pytest.raises(ValueError, match="needs alpha > 0"):
        mcc.AprioriEstimates(simple.problem(alpha=0)).c_quad(1.0)
    bc = fem.dirichletbc(simple.target, boundary_dofs(simple.u.function_space))
    with pytest.raises(ValueError, match=r"u\(0\) = u\(1\) = 0"):
        mcc.AprioriEstimates(simple.problem(bcs=[bc]))
