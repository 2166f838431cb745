"""Objectives that are not convex, see few states, or have the control times a square."""

from mpi4py import MPI

import numpy as np
import pytest
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from benchmarks import standard
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.bounds.compliance.structure import Compliance
from tests.plain import labels_of
from tests.simple import Simple

OBJECTIVES = {
    "concave": lambda s: -(s.u**2) * dx,
    "indefinite": lambda s: (s.x[0] - 0.4) * s.u**2 * dx,
    "absorption": lambda s: -s.w * s.u**2 * dx,
    "energy of the control": lambda s: (s.w * s.x[0] * s.u.dx(0) ** 2 + s.w * s.u) * dx,
}


@pytest.fixture(scope="module", params=OBJECTIVES.values(), ids=OBJECTIVES)
def simple(request):
    simple = Simple(parts=4, wave=20)
    simple.J = request.param(simple)
    return simple


def optimum_of(simple):
    found = simple.plain().enumerate(labels_of(simple.partition), [[-1, 0, 1]] * 4, lambda: True)
    return min(value for value, _ in found)


@pytest.mark.slow
def test_the_optimum_is_found_and_survives_a_file(simple, tmp_path):
    problem = simple.problem()
    result = mcc.solve(problem)
    assert result.status == "optimal"
    assert result.upper_bound == pytest.approx(optimum_of(simple), rel=1e-4)
    result.save(tmp_path / "result")
    assert mcc.verify(problem, mcc.load_result(tmp_path / "result", problem))


def test_the_semidefinite_bound_is_near_the_optimum(simple):
    bound, optimum = mcc.SemidefiniteRelaxation(simple.problem()).solve(), optimum_of(simple)
    assert optimum - 0.03 * abs(optimum) <= bound.lower_bound <= optimum


def test_derivatives_are_those_of_the_forms(simple):
    functional = mcc.ReducedFunctional(simple.problem(integer=False, alpha=0))
    control, direction = simple.w.copy(), simple.w.copy()
    values = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 4))[:, labels_of(simple.partition)]
    control.x.array[:], direction.x.array[:] = values
    assert functional.value(control) == pytest.approx(simple.plain(0).objective(values[0]))
    orders = mcc.taylor_test(functional, control, direction).orders
    assert orders == pytest.approx([1, 2, 3], abs=0.15)


def test_the_envelopes_stand_aside(simple):
    with pytest.raises(ValueError, match="J is not convex"):
        mcc.Relaxation(simple.problem())


def test_a_file_tells_two_terms_of_third_degree_apart(tmp_path):
    simple = Simple()
    mcc.solve(simple.problem(J=simple.w * simple.u**2 * dx)).save(tmp_path / "result")
    with pytest.raises(ValueError, match="objective"):
        mcc.load_result(tmp_path / "result", simple.problem(J=1.5 * simple.w * simple.u**2 * dx))


@pytest.mark.slow
def test_the_energy_is_the_same_compliance_as_the_work():
    s = Simple("quadrilateral", 4, 6)
    conductivity, limit = 0.1 + s.w, [mcc.Constraint(s.w * dx, upper=0.5)]
    residual = (conductivity * inner(grad(s.u), grad(s.v)) - s.v) * dx
    problems = [
        s.problem(F=residual, J=J * dx, bounds=(0, 1), constraints=limit)
        for J in (s.u, conductivity * inner(grad(s.u), grad(s.u)))
    ]
    assert all(Compliance.of(discretisation_of(problem).model) for problem in problems)
    work, energy = map(mcc.solve, problems)
    assert work.status == energy.status == "optimal"
    assert energy.upper_bound == pytest.approx(work.upper_bound)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("make", "gap"),
    [
        (lambda comm: standard.scatterer("absorb", count=16, comm=comm), 0.6),
        pytest.param(
            lambda comm: standard.scatterer(chi=11 + 0.1j, count=16, comm=comm),
            2.0,
            marks=pytest.mark.slow,
        ),
        pytest.param(lambda comm: standard.inverter(8, comm), 1.0, marks=pytest.mark.slow),
        pytest.param(lambda comm: standard.diffuser(10, comm), 0.3, marks=pytest.mark.slow),
    ],
    ids=["absorber", "resonant", "inverter", "diffuser"],
)
def test_standard_problems_get_a_useful_bound_at_the_root(make, gap, change):
    change(work_limit=15)
    problem = make(MPI.COMM_SELF)
    result = mcc.solve(problem, rel_gap=gap)
    assert result.status == "optimal" and result.nodes <= 1
    assert mcc.verify(problem, result, samples=3)
