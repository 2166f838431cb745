"""Each row of a limit has a scale of its own, and the user's expression has the last word."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from dolfinx_mcc.fem.modelling import responses
from tests.plain import unit_mesh, unknowns
from tests.simple import assert_solved


class Rod:
    """Heat flows to the left end. Half of the cells must conduct well to keep `u` below 0.2."""

    def __init__(self, degree=1):
        self.mesh = unit_mesh("interval", 8)
        self.u, self.w, self.v = unknowns(self.mesh, degree)
        self.space = self.u.function_space
        self.held = fem.locate_dofs_geometrical(self.space, lambda x: x[0] < 1e-9)

    def nodal(self, formula):
        (function := fem.Function(self.space)).interpolate(lambda x: formula(x[0]))
        return function

    def problem(self, *constraints, J=None, stiffness=1, load=1):
        u, w, v = self.u, self.w, self.v
        F = (stiffness * (1 + 9 * w) * inner(grad(u), grad(v)) - load * v) * dx
        options = {"bcs": [fem.dirichletbc(0.0, self.held, self.space)], "levels": [0, 1]}
        return mcc.ControlProblem(F, J or w * dx, u, w, constraints=constraints, **options)


@pytest.mark.parametrize("elsewhere", [1e9, 1e30, np.inf])
@pytest.mark.parametrize(("degree", "sign"), [(1, 1), (1, -1), (2, 1)])
def test_a_large_limit_elsewhere_loosens_no_other(elsewhere, degree, sign):
    s = Rod(degree)
    limit = s.nodal(lambda x: np.where(x > 0.7, 0.2, elsewhere))
    side = {"upper" if sign > 0 else "lower": 0}
    problem = s.problem(mcc.Constraint(sign * (s.u - limit), **side))
    assert_solved(result := mcc.solve(problem), 0.5)
    assert result.constraint_values == pytest.approx([sign * (result.state.x.array.max() - 0.2)])
    assert mcc.verify(problem, result, samples=5)
    idle = mcc.solve(s.problem())
    assert "violates constraint 0" in mcc.verify(problem, idle, samples=0).failures[0]
    with pytest.raises(ValueError, match=r"constraint 0 has the value -?0\.3"):
        mcc.certify(problem, idle.control)


@pytest.mark.parametrize("elsewhere", [1e20, np.inf])
def test_the_same_holds_for_a_limit_on_the_control_alone(elsewhere):
    s = Rod()
    (limit := s.w.copy()).interpolate(lambda x: np.where(x[0] < 0.25, 0.5, elsewhere))
    problem = s.problem(mcc.Constraint(s.w - limit, upper=0), J=-s.w * dx)
    assert_solved(result := mcc.solve(problem), -0.75)
    assert mcc.verify(problem, result, samples=5)
    assert not mcc.verify(problem, mcc.solve(s.problem(J=-s.w * dx)), samples=0)


def test_an_infinite_entry_leaves_a_point_out_of_a_maximum_and_may_change():
    s = Rod()
    mask = s.nodal(lambda x: np.where(x < 0.3, 0, np.inf))
    problem = s.problem(J=mcc.Maximum(s.u - mask, space=s.space) + 0.1 * s.w * dx)
    # At x = 1/4, with the first two cells solid.
    assert_solved(result := mcc.solve(problem), (1 / 4 - 1 / 32) / 10 + 0.025)
    assert mcc.verify(problem, result, samples=3)
    assert mcc.ReducedFunctional(problem).objective(1.0) == pytest.approx(0.121875)
    for value, message in ((np.inf, "at all of its points"), (-np.inf, "wrong side")):
        mask.x.array[:] = value
        with pytest.raises(ValueError, match=message):
            mcc.solve(problem)


def test_a_limit_that_is_infinite_everywhere_is_idle_unless_it_has_the_wrong_sign():
    s = Rod()
    problem = s.problem(mcc.Constraint(s.u - (cap := fem.Constant(s.mesh, np.inf)), upper=0))
    assert mcc.solve(problem).upper_bound == 0
    cap.value = 0.2
    assert_solved(mcc.solve(problem), 0.5)
    cap.value = -np.inf
    with pytest.raises(ValueError, match="infinite on the wrong side"):
        mcc.solve(problem)


def test_components_in_different_units_have_their_own_tolerances():
    s = Rod()
    both = ufl.as_vector([2e11 * s.u.dx(0) - 2.5e8, s.u - 1e-6])
    problem = s.problem(mcc.Constraint(both, upper=0, space=s.space), stiffness=2e11, load=1e6)
    assert_solved(mcc.solve(problem), 0.5)


@pytest.fixture(scope="module")
def slender():
    """A cantilever with one design, a limit on its squared stress, and that stress."""
    corners, kind = [[0, 0], [1000, 2]], mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_SELF, corners, [1000, 2], kind)
    space = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v, w = fem.Function(space), ufl.TestFunction(space), unknowns(domain)[1]
    stress = 0.7 * ufl.sym(grad(u)) + 0.3 * ufl.tr(grad(u)) * ufl.Identity(2)
    held = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    limit = fem.Constant(domain, 1e30)
    problem = mcc.ControlProblem(
        ((1e-9 + w) * inner(stress, grad(v)) + 1e-3 * v[1]) * dx,
        w * dx,
        u,
        w,
        bcs=[fem.dirichletbc(np.zeros(2), held, space)],
        levels=[0, 1],
        partition=mcc.Partition.uniform(domain, 1),
        constraints=[
            mcc.Constraint(w * inner(stress, stress), upper=limit),
            mcc.Constraint(w * dx, lower=1),
        ],
    )
    return problem, limit, mcc.solve(problem)


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "counts"), [(0.8, False), (0.999, False), (1.001, True)])
def test_the_square_of_a_stress_is_judged_before_it_cancels(slender, factor, counts):
    problem, limit, free = slender
    limit.value = factor * free.constraint_values[0]
    result = mcc.solve(problem)
    assert (result.control is not None) == counts == (result.status == "optimal")
    assert bool(mcc.verify(problem, free, samples=0)) == counts


def test_a_design_that_only_the_model_accepts_is_not_returned(monkeypatch):
    limit = responses._limit
    monkeypatch.setattr(responses, "_limit", lambda *given: replace(limit(*given), slack=0.3))
    s = Rod()
    result = mcc.solve(problem := s.problem(mcc.Constraint(s.u, upper=0.2)))
    assert result.status == "precision_limit" and result.lower_bound < 0.5 <= result.upper_bound
    assert result.state.x.array.max() <= 0.2 and result.state_bounds is None
    assert mcc.verify(problem, result, samples=0)
    assert min(record.upper_bound for record in result.history) == result.upper_bound


@pytest.mark.parametrize(
    "state",
    [
        lambda s, a, b: s.problem(J=mcc.Maximum(s.u - a, space=s.space) + 0.3 * s.w * dx),
        lambda s, a, b: s.problem(mcc.Constraint(s.u - a, upper=0)),
        lambda s, a, b: s.problem(J=(s.u + b * s.w) * dx),
        lambda s, a, b: s.problem(J=(s.u + b * s.w**2) * dx),
        lambda s, a, b: s.problem(mcc.Constraint(b * s.w * dx, upper=0.1), J=s.u * dx),
        lambda s, a, b: s.problem(mcc.Constraint((s.u + b * s.w) * dx, upper=0.5)),
    ],
)
def test_a_large_entry_hides_no_change_from_a_stored_file(state, tmp_path):
    s, path = Rod(), tmp_path / "result.mcc"
    data = s.u.copy(), s.w.copy()
    for each in data:
        each.interpolate(lambda x: np.where(x[0] > 0.2, 0.4, 1e20))
    mcc.solve(problem := state(s, *data), node_limit=0).save(path)
    assert mcc.load_result(path, problem).status
    for each in data:
        each.interpolate(lambda x: np.where(x[0] > 0.2, 0.4 + 1e-3 * x[0], 1e20))
    with pytest.raises(ValueError, match="another problem"):
        mcc.load_result(path, problem)
