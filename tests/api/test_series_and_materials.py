"""Switches in time, several materials in a cell, and products of components."""

import itertools

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import dolfinx_mcc as mcc
from benchmarks.standard import mechanics
from dolfinx_mcc.api.problem import discretisation_of
from tests.plain import Plain, labels_of
from tests.simple import Simple, assert_solved


def series(s, shape):
    """A Real control whose numbers act on one stretch of the interval after another."""
    w = fem.Function(fem.functionspace(s.mesh, basix.ufl.real_element("interval", shape)))
    stretches = [
        s.function(lambda x, k=k: 1.0 * (x[0] * shape[0] // 1 == k)) for k in range(shape[0])
    ]
    effect = sum(stretches[i[0]] * (1 - 3 * sum(i[1:])) * w[i] for i in np.ndindex(shape))
    return w, ufl.replace(s.F, {s.w: effect})


def best(plain, levels, is_allowed):
    every = map(np.array, itertools.product(levels, repeat=len(plain.w.x.array)))
    return min(plain.objective(control) for control in every if is_allowed(control))


def test_switches_are_counted_whatever_their_size():
    s = Simple(coefficient=20, source=12)
    w, F = series(s, (4,))
    problem = s.problem(F=F, w=w, bounds=(0, 3), alpha=0, partition=None, max_switches=0)
    plain, optima = Plain(F, s.J, s.u, w, s.bcs), []
    for problem.max_switches in (0, 1, 2):
        optima.append(
            best(plain, range(4), lambda c: np.count_nonzero(np.diff(c)) <= problem.max_switches)
        )
        assert_solved(result := mcc.solve(problem, rel_gap=1e-8), optima[-1])
        assert mcc.verify(problem, result, samples=10)
    assert optima[0] > optima[1]
    problem.integer = False
    with pytest.raises(ValueError, match="max_switches needs levels"):
        mcc.solve(problem)


@pytest.mark.slow
def test_one_mode_in_each_step_is_one_pointwise_constraint():
    s = Simple(wave=20)
    w, F = series(s, (3, 2))
    one = mcc.Constraint(ufl.dot(w, ufl.as_vector([1, 1])), lower=1, upper=1)
    options = {"bounds": (0, 1), "alpha": 0, "partition": None, "max_switches": 2}
    result = mcc.solve(s.problem(F=F, w=w, constraints=[one], **options), rel_gap=1e-8)

    def is_allowed(control):
        steps = control.reshape(3, 2)
        return np.all(steps.sum(axis=1) == 1) and np.count_nonzero(np.diff(steps, axis=0)) <= 2

    assert_solved(result, best(Plain(F, s.J, s.u, w, s.bcs), (0, 1), is_allowed))


@pytest.mark.slow
@pytest.mark.parametrize("levels", [[0, 1], [-0.5, 2.0]])
def test_a_product_of_two_components_agrees_with_enumeration(levels, tmp_path):
    s = Simple(parts=3, wave=20)
    w = fem.Function(fem.functionspace(s.mesh, ("DG", 0, (2,))))
    F, J = ufl.replace(s.F, {s.w: w[0] * (2 * w[1] - 1)}), s.J + 1e-3 * w[0] * w[1] * s.u * dx
    problem = s.problem(F=F, J=J, w=w, bounds=None, levels=levels)
    labels = (2 * labels_of(s.partition)[:, None] + np.arange(2)).ravel()
    optimum = min(
        value for value, _ in Plain(F, J, s.u, w, s.bcs, 1e-3).enumerate(labels, [levels] * 6)
    )
    assert_solved(result := mcc.solve(problem, rel_gap=1e-8), optimum)
    assert result.control.function_space is w.function_space and mcc.verify(problem, result)
    result.save(tmp_path / "result")
    stored = mcc.load_result(tmp_path / "result", problem)
    assert mcc.solve_local(problem, start=stored.control).value == pytest.approx(optimum)
    assert len(mcc.plot.control(result).get_legend_handles_labels()[1]) == 2
    functional = mcc.ReducedFunctional(problem)
    assert functional.objective(result.control) == pytest.approx(optimum)
    with pytest.raises(ValueError, match="a product of two components"):
        functional.gradient(result.control)


@pytest.mark.slow
@pytest.mark.parametrize("as_product", [False, True])
def test_two_materials_give_a_stiff_beam_in_either_statement(as_product, change):
    change(work_limit=20)
    s, middle = mechanics._half_beam(8, MPI.COMM_SELF)
    w = fem.Function(fem.functionspace(s.f.mesh, ("DG", 0, (2,))))
    soft, stiff = (w[0] * (1 - w[1]), w[0] * w[1]) if as_product else w
    F = ufl.replace(s.stiffness(s.u), {s.f.w: 0.3 * soft + stiff}) + s.v[1] * middle
    limits = [mcc.Constraint(part * dx, upper=60) for part in (soft, stiff)]
    limits += [] if as_product else [mcc.Constraint(soft + stiff, upper=1)]
    problem = mcc.ControlProblem(
        F, -s.u[1] * middle, s.u, w, bcs=s.bcs, levels=[0, 1], constraints=limits
    )
    result = mcc.solve(problem, rel_gap=0.15)
    assert result.status == "optimal" and mcc.verify(problem, result, samples=3)


def test_a_square_of_two_values_in_a_constraint_stays_a_linear_one():
    s = Simple()
    model = discretisation_of(
        s.problem(bounds=(1, 2), constraints=[mcc.Constraint(s.w**2 * dx, upper=2)])
    ).model
    assert not model.responses and model.admissible.rows.toarray() == pytest.approx(0.75)
