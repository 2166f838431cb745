"""Controls that are a few numbers, several fields, or on listed levels, and functions of them."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from dolfinx_mcc.fem.assembling.secants import Secants
from tests.plain import Plain, labels_of
from tests.simple import Simple, assert_solved

LEVELS = [-0.7, 0.1, 0.15, 0.9]


def solve(problem):
    return mcc.solve(problem, rel_gap=1e-7)


def numbers(simple, shape):
    element = basix.ufl.real_element(simple.mesh.basix_cell(), shape)
    return fem.Function(fem.functionspace(simple.mesh, element))


def test_one_number_is_a_control_that_is_constant_on_the_whole_mesh():
    simple = Simple(parts=1)
    w = numbers(simple, ())
    problem = simple.problem(
        F=ufl.replace(simple.F, {simple.w: w}), w=w, partition=None, bounds=(-2, 2), alpha=0
    )
    result = solve(problem)
    assert_solved(result, simple.optimum(range(-2, 3)))
    assert result.control.function_space is w.function_space and mcc.verify(problem, result)


def test_which_actuators_to_switch_on():
    s = Simple(coefficient=0, source=0)
    w = numbers(s, (6,))
    F = (
        s.F
        - sum(40 * w[k] * ufl.exp(-80 * (s.x[0] - (k + 1) / 7) ** 2) for k in range(6)) * s.v * dx
    )
    two = mcc.Constraint(sum(w[k] for k in range(6)) * dx, upper=2)
    bounds = 0, [1, 1, 1, 1, 1, 0]
    problem = s.problem(F=F, w=w, partition=None, bounds=bounds, constraints=[two], alpha=0)
    choices = [(0, 1)] * 5 + [(0,)]
    found = Plain(F, s.J, s.u, w, s.bcs).enumerate(
        np.arange(6), choices, lambda: sum(w.x.array) <= 2
    )
    assert_solved(solve(problem), min(value for value, _ in found))
    with pytest.raises(ValueError, match=r"numbers in the shape \(6,\)"):
        mcc.solve(problem, start=[0, 1])
    with pytest.raises(ValueError, match="a Function in the space of w"):
        mcc.solve(problem, start=s.w)


def test_two_fields_each_with_bounds_and_a_variation_of_its_own():
    s = Simple(parts=3, wave=30)
    w = fem.Function(fem.functionspace(s.mesh, ("DG", 0, (2,))))
    F = ufl.replace(s.F, {s.w: w[0]}) + w[1] * inner(grad(s.u), grad(s.v)) * dx
    upper = w.copy()
    upper.interpolate(lambda x: [1 + 0 * x[0], 2.0 * (x[0] < 1 / 3)])
    problem = s.problem(F=F, w=w, bounds=([-1, 0], upper), alpha=1e-4)
    labels = (2 * labels_of(s.partition)[:, None] + [0, 1]).ravel()
    choices = [(-1, 0, 1), (0, 1, 2)] + [(-1, 0, 1), (0,)] * 2
    plain, result = Plain(F, s.J, s.u, w, s.bcs, 1e-4), solve(problem)
    assert_solved(result, min(value for value, _ in plain.enumerate(labels, choices)))
    plain.objective(result.control.x.array)
    assert s.partition.total_variation(result.control) == pytest.approx(plain.variation())
    assert plain.variation() > 0 and mcc.verify(problem, result)


def test_a_continuous_field_is_refused_with_the_nearest_things_that_work():
    simple = Simple()
    with pytest.raises(ValueError, match=r"\('DG', 0\).*Real w weigh a few smooth Functions"):
        simple.problem(w=simple.sine)


def test_listed_levels_give_the_enumerated_optimum_and_may_change(tmp_path):
    simple = Simple(wave=20, coefficient=6)
    problem = simple.problem(levels=LEVELS[::-1], bounds=None, integer=False)
    result = solve(problem)
    assert_solved(result, simple.optimum(LEVELS))
    assert set(result.control.x.array) <= set(LEVELS) and mcc.verify(problem, result)
    result.save(tmp_path / "result")
    problem.levels = np.array([-0.7, 0.1, 0.2, 0.9])
    with pytest.raises(ValueError, match="another problem"):
        mcc.load_result(tmp_path / "result", problem)
    problem.bounds = (0, 0.5)
    assert_solved(solve(problem), simple.optimum([0.1, 0.2]))


def test_slip_steps_between_listed_levels():
    simple = Simple(wave=20, coefficient=6)
    problem = simple.problem(levels=LEVELS)
    local = mcc.solve_local(problem, "slip", start=0.12)
    assert set(local.control.x.array) <= set(LEVELS)
    assert local.value == pytest.approx(simple.plain().objective(local.control.x.array))
    assert simple.optimum(LEVELS) * (1 - 1e-14) <= local.value < 0.95 * simple.optimum([0.1])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"bounds": None}, TypeError, "needs bounds.*or levels"),
        ({"levels": []}, TypeError, "levels must be a list of numbers"),
        ({"levels": 3}, TypeError, "levels must be a list of numbers"),
        ({"levels": [0, np.nan]}, ValueError, "levels must be finite"),
        ({"levels": [2, 3]}, ValueError, "No level lies between the bounds"),
    ],
)
def test_bad_levels_are_refused(change, error, message):
    with pytest.raises(error, match=message):
        Simple().problem(**change)


def curved(s):
    s.F += (
        s.w**3 * inner(grad(s.u), grad(s.v)) + s.u / (1 + s.w) * s.v + s.u * s.w * s.w * s.v
    ) * dx
    s.J += (s.u - ufl.conditional(s.w > 0.5, ufl.ln(s.w), 0.5)) ** 2 * dx
    return s


@pytest.mark.parametrize("values", [(0, 1), (0.2, 0.9)])
def test_any_function_of_a_control_with_two_values(values):
    simple = curved(Simple(wave=30, source=20))
    cube = fem.form(simple.w**3 * dx)
    conditions = {"levels": values} if values[0] else {"bounds": values}
    problem = simple.problem(
        constraints=[mcc.Constraint(simple.w**3 * dx, upper=0.4)], **conditions
    )
    optimum = simple.optimum(values, admissible=lambda _: fem.assemble_scalar(cube) <= 0.4)
    result = solve(problem)
    assert_solved(result, optimum)
    assert optimum > simple.optimum(values) and mcc.verify(problem, result)
    problem.levels = (0.6, 0.7)
    assert_solved(solve(problem), simple.optimum((0.6, 0.7)))
    problem.levels = (0, 0.5, 1)
    with pytest.raises(ValueError, match="must keep to two values"):
        solve(problem)


def test_a_concave_penalty_is_solved_on_two_values_and_on_more():
    simple = Simple()
    simple.J += simple.w * (0.9 - simple.w) * dx
    assert_solved(solve(simple.problem(bounds=(0, 1))), simple.optimum((0, 1)))
    assert_solved(solve(simple.problem()), simple.optimum())
    with pytest.raises(ValueError, match=r"not a polynomial.*if w has only two values"):
        curved(Simple()).problem()


def test_two_values_do_not_excuse_other_terms():
    s = Simple()
    w = fem.Function(fem.functionspace(s.mesh, ("DG", 0, (3,))))
    with pytest.raises(ValueError, match=r"nonlinear in w.*up to two of its components"):
        s.problem(F=ufl.replace(s.F, {s.w: w[0] * w[1] * w[2]}), w=w, bounds=(0, 1))
    with pytest.raises(ValueError, match=r"u \*\* 3 of J has a degree above two"):
        s.problem(J=s.w**3 * s.u**3 * dx, bounds=(0, 1))
    with pytest.raises(ValueError, match="nonlinear in u"):
        s.problem(F=s.F + s.w**3 * s.u**2 * s.v * dx, bounds=(0, 1))


def test_a_wrong_secant_is_caught(monkeypatch):
    move_to = Secants.move_to
    monkeypatch.setattr(Secants, "move_to", lambda self, a, b: move_to(self, a, b + 1e-6))
    with pytest.raises(ValueError, match="does not reproduce F: its function of w"):
        curved(Simple()).problem(bounds=(0, 1))


def test_a_real_control_takes_no_budget_and_warns_of_a_price_on_jumps():
    simple = Simple()
    element = basix.ufl.real_element(simple.mesh.basix_cell(), (2,))
    w = fem.Function(fem.functionspace(simple.mesh, element))
    given = {"F": ufl.replace(simple.F, {simple.w: w[0] + simple.x[0] * w[1]}), "w": w}
    with pytest.raises(ValueError, match=r"no total variation.*Leave out tv_budget"):
        simple.problem(**given, partition=None, alpha=0, tv_budget=0)
    with pytest.raises(ValueError, match=r"no total variation.*Leave out alpha"):
        simple.problem(**given, partition=None)
    problem = simple.problem(**given, partition=None, alpha=0)
    problem.tv_budget = 1
    with pytest.raises(ValueError, match="tv_budget"):
        mcc.solve(problem)


@pytest.mark.slow
@pytest.mark.parametrize("cost", [lambda w: abs(w[0]), lambda w: w[0] ** 2 - w[0] * w[1]])
def test_levels_that_are_set_later_give_the_problem_that_is_stated_with_them(cost):
    s = Simple(parts=2, source=3)
    w = fem.Function(fem.functionspace(s.mesh, ("DG", 0, (2,))))
    F, J = ufl.replace(s.F, {s.w: 2 * w[0] + w[1]}), s.J + 1e-3 * cost(w) * dx
    problem, plain = (
        s.problem(F=F, J=J, w=w, bounds=None, levels=[0, 1]),
        Plain(F, J, s.u, w, s.bcs, 1e-3),
    )
    labels = (2 * labels_of(s.partition)[:, None] + [0, 1]).ravel()
    for problem.levels in ([-1, 0, 1], [-1, 1], [-1, 0.5, 1]):
        optimum = min(value for value, _ in plain.enumerate(labels, [problem.levels] * 4))
        assert_solved(result := solve(problem), optimum)
        assert mcc.verify(problem, result, samples=2)
