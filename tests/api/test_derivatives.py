import numpy as np
import pytest
from dolfinx import fem
from ufl import dx

import dolfinx_mcc as mcc
from dolfinx_mcc.equation.evaluation import Evaluation
from tests.plain import boundary_dofs
from tests.simple import Simple


@pytest.fixture(scope="module")
def simple():
    simple = Simple("triangle", 6, 12, velocity=3, wave=9, coefficient=8)
    simple.F += simple.w * simple.v * dx
    simple.J += (simple.u - 0.2 * simple.w) ** 2 * dx
    simple.bcs = [fem.dirichletbc(simple.target, boundary_dofs(simple.u.function_space))]
    return simple


def setting(simple, averaged):
    problem, rng = simple.problem(integer=False), np.random.default_rng(0)
    partition = mcc.Partition.uniform(simple.mesh, 2) if averaged else None
    return mcc.ReducedFunctional(problem, partition=partition), rng.uniform(-1, 1, (3, 12))


@pytest.mark.parametrize("averaged", [False, True])
def test_taylor_orders_are_one_two_and_three(simple, averaged):
    functional, (w, direction, _) = setting(simple, averaged)
    function = simple.partition.function
    assert mcc.taylor_test(functional, function(w), function(direction)).orders == pytest.approx(
        (1, 2, 3), abs=0.1
    )


def test_the_taylor_test_notices_a_wrong_hessian(simple, monkeypatch):
    functional, (w, direction, _) = setting(simple, False)
    action, function = Evaluation.hessian_action, simple.partition.function
    monkeypatch.setattr(Evaluation, "hessian_action", lambda self, d: 1.5 * action(self, d))
    assert mcc.taylor_test(functional, function(w), function(direction)).orders[2] < 2.2


@pytest.mark.parametrize("averaged", [False, True])
def test_state_derivatives_match_differences(simple, averaged):
    functional, (w, a, b) = setting(simple, averaged)
    f, h = simple.partition.function, 1e-3

    def state(control):
        return functional.state(f(control)).x.array

    first = (state(w + h * a) - state(w - h * a)) / (2 * h)
    second = sum(i * j * state(w + h * (i * a + j * b)) for i in (1, -1) for j in (1, -1)) / (
        4 * h * h
    )
    assert functional.state_derivative(f(w), f(a)).x.array == pytest.approx(first, abs=1e-7)
    assert functional.state_second_derivative(f(w), f(a), f(b)).x.array == pytest.approx(
        second, abs=1e-7
    )
    assert np.abs(second).max() > 1e-4


def test_the_averaged_state_solves_the_averaged_equation(simple):
    functional, (w, _, _) = setting(simple, True)
    partition, control = mcc.Partition.uniform(simple.mesh, 2), simple.partition.function(w)
    state = functional.state(control)
    simple.u.x.array[:], simple.w.x.array[:] = state.x.array, control.x.array
    averaging = (
        8
        * (partition.project(state) * partition.project(control) - state * control)
        * simple.v
        * dx
    )
    residual = fem.assemble_vector(fem.form(simple.F + averaging)).array
    residual[boundary_dofs(state.function_space)] = 0
    assert np.abs(residual).max() < 1e-12
