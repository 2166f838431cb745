"""States, levels and constraints of very different sizes. The optima are by enumeration."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from dolfinx_mcc.api.problem import discretisation_of
from tests.plain import Plain, labels_of, unit_mesh, unknowns


def rod(cells):
    """The unknowns on an interval, and a condition at its left end."""
    u, w, v = unknowns(unit_mesh("interval", cells))
    return u, w, v, [left_end(u)]


def left_end(u, value=0.0):
    dofs = fem.locate_dofs_geometrical(u.function_space, lambda x: x[0] < 1e-9)
    return fem.dirichletbc(value, dofs, u.function_space)


def assert_optimum(problem, optimum, accuracy=2e-9):
    result = mcc.solve(problem, rel_gap=1e-6)
    assert result.status == "optimal" and mcc.verify(problem, result)
    assert result.upper_bound == pytest.approx(optimum, rel=accuracy, abs=0)
    assert result.lower_bound <= optimum + accuracy * abs(optimum)
    return result


def enumerated(F, J, u, w, bcs, levels):
    count = len(w.x.array)
    found = Plain(F, J, u, w, bcs).enumerate(np.arange(count), [levels] * count)
    return min(value for value, _ in found)


def test_a_secant_keeps_the_smaller_value_of_a_function():
    u, w, v, bcs = rod(4)
    F, J = (inner(grad(u), grad(v)) - (1 + w) * v) * dx, ((u - 0.3) ** 2 + ufl.exp(-w)) * dx
    assert_optimum(mcc.ControlProblem(F, J, u, w, bcs=bcs, levels=[-40, 0]), 1.02300781, 1e-8)


@pytest.mark.slow
def test_a_grey_design_under_a_curved_function_gets_a_warning(recwarn):
    u, w, v, bcs = rod(4)
    F = ((0.1 + w**3) * inner(grad(u), grad(v)) - v) * dx
    functional = mcc.ReducedFunctional(mcc.ControlProblem(F, u * dx, u, w, bcs=bcs, levels=[0, 1]))
    assert functional.value(1) == pytest.approx(Plain(F, u * dx, u, w, bcs).objective(1))
    assert not recwarn
    with pytest.warns(UserWarning, match="not that of the forms"):
        functional.value(0.5)


def test_an_equation_may_be_singular_between_its_levels():
    u, w, v, _ = rod(4)
    F = (inner(grad(u), grad(v)) + (w * u - 1) * v) * dx
    assert_optimum(mcc.ControlProblem(F, u * u * dx, u, w, levels=[-1, 2]), 0.25)


@pytest.mark.parametrize("levels", [[1, 2, 1e9], [1, 2, 1e18]])
@pytest.mark.parametrize("constant", [0.0, 1e9])
def test_a_distant_level_or_a_large_constant_widens_no_constraint(levels, constant):
    u, w, v, bcs = rod(4)
    F, shift = (w * inner(grad(u), grad(v)) - v) * dx, fem.Constant(w.function_space.mesh, constant)
    mean = mcc.Constraint((w + shift) * dx, upper=1.3 + constant)
    problem = mcc.ControlProblem(F, u * dx, u, w, bcs=bcs, levels=levels, constraints=[mean])
    assert_optimum(problem, 0.232421875)


def test_a_distant_level_widens_no_budget():
    u, w, v, bcs = rod(4)
    F, J = (inner(grad(u), grad(v)) - v) * dx, (w - 1 - ufl.SpatialCoordinate(u)[0]) ** 2 * dx
    problem = mcc.ControlProblem(F, J, u, w, bcs=bcs, levels=[1, 2, 2e9], tv_budget=0.5)
    assert np.ptp(mcc.solve(problem, node_limit=20).control.x.array) == 0


@pytest.mark.slow
def test_a_constraint_that_every_control_meets_to_rounding_admits_them():
    u, w, v = unknowns(domain := unit_mesh("triangle", 3))
    problem = mcc.ControlProblem(
        ((2 + w) * inner(grad(u), grad(v)) - v) * dx,
        u * dx,
        u,
        w,
        bcs=[left_end(u)],
        levels=[-1, 1],
        partition=mcc.Partition.uniform(domain, (3, 1)),
        constraints=[mcc.Constraint(w**2 * dx, upper=1.0)],
    )
    assert_optimum(problem, 0.108105903, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [1e5, 1e8])
def test_a_coefficient_that_falls_with_the_control(contrast):
    u, w, v, bcs = rod(8)
    F = (
        (w + fem.Constant(w.function_space.mesh, contrast) * (1 - w)) * inner(grad(u), grad(v)) - v
    ) * dx
    J = (u - 0.3 * ufl.sin(3 * ufl.SpatialCoordinate(u)[0])) ** 2 * dx
    problem = mcc.ControlProblem(F, J, u, w, bcs=bcs, levels=[0, 1])
    result, optimum = mcc.solve(problem), enumerated(F, J, u, w, bcs, [0, 1])
    assert contrast < 1e8 or optimum == pytest.approx(0.00390408534)
    assert result.status == "optimal" and result.lower_bound <= optimum
    assert result.upper_bound == pytest.approx(optimum) and mcc.verify(problem, result)


def test_verify_does_not_take_a_small_objective_for_zero():
    u, w, v, bcs = rod(8)
    F = (
        (w + fem.Constant(w.function_space.mesh, 1e8) * (1 - w)) * inner(grad(u), grad(v)) - v
    ) * dx
    J = (u - 0.3 * ufl.sin(3 * ufl.SpatialCoordinate(u)[0])) ** 2 * dx
    problem = mcc.ControlProblem(F, J, u, w, bcs=bcs, levels=[0, 1])
    forged = replace(mcc.solve(problem, time_limit=0), status="optimal", lower_bound=0.0)
    assert "but the gap is 1," in mcc.verify(problem, forged).failures[0]


@pytest.mark.slow
@pytest.mark.parametrize("place", ["operator", "load", "objective", "constraint"])
def test_a_function_whose_smaller_value_is_far_from_zero(place, tmp_path):
    u, w, v, bcs = rod(4)
    g = {place: 1e6 / w}
    F = (inner(grad(u), grad(v)) + (g.get("operator", 1) * u - g.get("load", 1)) * v) * dx
    J, levels = ((u - 0.3) ** 2 + g.get("objective", 1e-6 * w)) * dx, [1.7e-8, 1e6]
    if place == "operator":
        F = (g[place] * inner(grad(u), grad(v)) - v) * dx
        J = (u - 0.3) ** 2 * dx
    limits = [mcc.Constraint(g[place] * dx, upper=1.0)] if place == "constraint" else []
    problem = mcc.ControlProblem(F, J, u, w, bcs=bcs, levels=levels, constraints=limits)
    optimum = enumerated(F, J, u, w, bcs, levels[len(limits) :])
    result = mcc.solve(problem, checkpoint=tmp_path / "search")
    assert result.upper_bound == pytest.approx(optimum, rel=1e-9) and result.lower_bound <= optimum
    assert set(result.control.x.array) <= set(levels) and mcc.verify(problem, result)
    assert result.status == "optimal" or place == "operator"
    assert mcc.ReducedFunctional(problem).value(result.control) == pytest.approx(optimum, rel=1e-9)
    assert mcc.solve(problem, resume=tmp_path / "search").upper_bound == result.upper_bound


@pytest.mark.slow
def test_the_upper_bound_is_that_of_the_forms_where_no_origin_serves_both_ends():
    u, w, v, bcs = rod(4)
    reaction = ufl.conditional(ufl.SpatialCoordinate(u)[0] < 0.5, 1 / w, w)
    F, J = (1e-7 * inner(grad(u), grad(v)) + (reaction * u - 1e-6) * v) * dx, -u * dx
    problem = mcc.ControlProblem(F, J, u, w, bcs=bcs, levels=[1.7e-8, 1e6])
    plain = Plain(F, J, u, w, bcs)
    plain.singular = 0
    for value, control in (
        ((found := mcc.solve(problem)).upper_bound, found.control),
        ((local := mcc.solve_local(problem, start=found.control)).value, local.control),
    ):
        assert value == pytest.approx(plain.objective(control.x.array), rel=1e-10)
    assert found.status != "optimal" or found.gap <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-14, 1e14])
def test_a_state_in_other_units_does_not_make_a_compliance(unit):
    a, w, v, bcs = rod(6)
    b, s = a.copy(), fem.Constant(w.function_space.mesh, unit)
    F = [
        ((1 + 9 * w) * inner(grad(a), grad(v)) + (a - s * b - 1) * v) * dx,
        (s * s * (inner(grad(b), grad(v)) + b * v) - s * a * v) * dx,
    ]
    half = mcc.Constraint(w * dx, lower=0.5, upper=0.5)
    problem = mcc.ControlProblem(
        F, (a - 6 * s * b) * dx, [a, b], w, bcs=bcs, levels=[0, 1], alpha=1e-3, constraints=[half]
    )
    result = assert_optimum(problem, -0.156038321, 1e-8)
    lower, upper = result.state_bounds
    for least, state, most in zip(lower, result.state, upper, strict=True):
        assert np.all(least.x.array <= state.x.array) and np.all(state.x.array <= most.x.array)
        assert np.max(most.x.array - least.x.array) < 100 * np.max(state.x.array)
    wrong = result.state[unit > 1].copy()
    wrong.x.array[:] *= 1.001
    states = [wrong if k == (unit > 1) else state for k, state in enumerate(result.state)]
    assert not mcc.verify(problem, replace(result, state=states), samples=0)


@pytest.mark.parametrize("changed", ["load", "target", "weight", "boundary"])
@pytest.mark.slow
def test_a_large_state_hides_no_change_of_another_from_a_file(changed, tmp_path):
    a, w, v, bcs = rod(6)
    domain, b = w.function_space.mesh, fem.Function(a.function_space.clone())
    values = {"big": 1e13, "load": 10.0, "target": 0.2, "weight": 1.0, "boundary": 0.5}
    c, q = (
        {k: fem.Constant(domain, x) for k, x in values.items()},
        ufl.TestFunction(b.function_space),
    )
    F = [
        (inner(grad(a), grad(v)) + (3 * w * a - c["big"]) * v) * dx,
        (inner(grad(b), grad(q)) + (10 * w * b - c["load"]) * q) * dx,
    ]
    J = (c["weight"] * (a / c["big"] - b) ** 2 + (b - c["target"]) ** 2) * dx
    bcs += [left_end(b, c["boundary"])]
    problem = mcc.ControlProblem(F, J, [a, b], w, bcs=bcs, levels=[0, 1])
    first = mcc.solve(problem, checkpoint=tmp_path / "search")
    assert mcc.solve(problem, resume=tmp_path / "search").upper_bound == first.upper_bound
    c[changed].value *= 1.001
    with pytest.raises(ValueError, match="made for another problem"):
        mcc.solve(problem, resume=tmp_path / "search")


@pytest.mark.parametrize("sink", ["Dirichlet", "Robin"])
@pytest.mark.parametrize("ambient", [20.0, -0.01, 1e5])
def test_a_warm_sink_gets_the_bound_of_a_cold_one(sink, ambient):
    u, w, v = unknowns(domain := unit_mesh("quadrilateral", 12))
    level = fem.Constant(domain, 0.0)
    F = ((1 + 9 * w) * inner(grad(u), grad(v)) - v) * dx
    F += 5 * (u - level) * v * ufl.ds if sink == "Robin" else 0
    bcs, volume = [left_end(u, level)] * (sink != "Robin"), mcc.Constraint(w * dx, upper=0.4)
    problem = mcc.ControlProblem(
        F, (u - level) * dx, u, w, bcs=bcs, levels=[0, 1], constraints=[volume]
    )
    cold = mcc.solve(problem, rel_gap=0.2)
    level.value = ambient
    warm = mcc.solve(problem, rel_gap=0.2, node_limit=1)
    assert warm.status == "optimal" and mcc.verify(problem, warm)
    assert warm.lower_bound == pytest.approx(cold.lower_bound, rel=1e-5)


@pytest.mark.slow
def test_a_few_parts_in_a_small_region_are_enumerated():
    """A lossless wave, which J sees at one place. No relaxation bounds it soon."""
    u, w, v = unknowns(domain := unit_mesh("quadrilateral", 35))
    x, middles = ufl.SpatialCoordinate(domain), w.function_space.tabulate_dof_coordinates()
    F = (inner(grad(u), grad(v)) - (150 + 600 * w) * u * v - x[0] * v) * dx
    J = ufl.conditional(x[0] > 0.9, x[1], 0) * u * dx
    region = np.flatnonzero(np.abs(middles[:, :2] - 0.5).max(axis=1) < 0.1)
    partition = mcc.Partition.uniform(domain, (35, 1))
    problem = mcc.ControlProblem(
        F, J, u, w, levels=[0, 1], region=region[middles[region, 0] < 0.52], partition=partition
    )
    assert discretisation_of(problem).model.num_products == 4 * 2 * 8
    choices = [[0, 1]] * 4 + [[0]]
    found = Plain(F, J, u, w).enumerate(labels_of(problem.partition), choices)
    assert_optimum(problem, min(value for value, _ in found))
