"""Vector, mixed and several states, through every public call."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from tests.general_cases import general_case
from tests.plain import QUICK_JIT, flat, listed, unit_mesh, unknowns, zero_boundary
from tests.simple import Simple, assert_solved

SEEDS = {"vector": 45, "mixed": 2, "saddle point": 6, "time steps": 4, "two spaces": 8}
QUICK = ("vector", "mixed")


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(seed, id=name, marks=[pytest.mark.slow] * (name not in QUICK))
        for name, seed in SEEDS.items()
    ],
)
def solved(request):
    case = general_case(request.param)
    return case, mcc.solve(case.problem, rel_gap=1e-2)


@pytest.mark.slow
def test_the_state_is_in_the_users_spaces_and_solves_the_users_equation(solved):
    case, result = solved
    assert isinstance(result.state, list) == (len(case.plain.states) > 1)
    for state, given in zip(listed(result.state), case.plain.states, strict=True):
        assert state.function_space is given.function_space
    assert case.plain.objective(result.control.x.array) == pytest.approx(result.upper_bound)
    expected = flat(case.plain.states)
    assert flat(result.state) == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())
    assert mcc.verify(case.problem, result, samples=5)


def test_verify_sees_a_change_in_the_last_state(solved):
    case, result = solved
    array = listed(result.state)[-1].x.array
    before, array[:] = array.copy(), array + 0.1 * np.abs(flat(result.state)).max()
    failures, array[:] = mcc.verify(case.problem, result, samples=0).failures, before
    assert failures == ("The state does not solve the state equation for the control.",)


def test_derivatives_and_local_solvers(solved):
    case, result = solved
    functional, direction = mcc.ReducedFunctional(case.problem), result.control.copy()
    best = result.control.x.array
    local = mcc.solve_local(case.problem, start=result.control)
    assert result.lower_bound <= local.value <= result.upper_bound
    assert flat(local.state) == pytest.approx(flat(functional.state(local.control)))
    lower, upper = (
        getattr(case.problem.matrices(), f"control_{side}")[0] for side in ("lower", "upper")
    )
    middle = result.control.copy()
    middle.x.array[:] = 0.2 * best + 0.4 * (lower + upper)
    direction.x.array[:] = (upper - lower) * np.random.default_rng(0).uniform(0.2, 1, len(best))
    orders = mcc.taylor_test(functional, middle, direction, step=0.02).orders
    assert np.all(np.array(orders) > [0.8, 1.8, 2.8])


def test_files_come_back_whole(solved, tmp_path):
    case, result = solved
    result.save(tmp_path / "result")
    loaded = mcc.load_result(tmp_path / "result", case.problem)
    assert np.array_equal(flat(loaded.state), flat(result.state))
    assert np.array_equal(loaded.control.x.array, result.control.x.array)
    mcc.solve(case.problem, node_limit=1, checkpoint=tmp_path / "search")
    resumed = mcc.solve(case.problem, rel_gap=1e-2, resume=tmp_path / "search")
    assert resumed.lower_bound <= case.optimum + case.noise and resumed.status == "optimal"


def test_the_papers_kinds_keep_their_class(solved):
    problem = solved[0].problem
    with pytest.raises(ValueError, match=r"kind 'coarse' is for one scalar state.*'exact' take"):
        mcc.Relaxation(problem, "coarse")
    with pytest.raises(ValueError, match="Averaging over a partition is for one scalar state"):
        mcc.ReducedFunctional(problem, partition=problem.partition)
    with pytest.raises(ValueError, match="hold only for one scalar state"):
        mcc.AprioriEstimates(problem)


def two_copies(simple):
    second = fem.Function(simple.u.function_space)
    F, J = (ufl.replace(form, {simple.u: second}) for form in (simple.F, simple.J))
    return {"F": [simple.F, F], "J": 0.25 * simple.J + 0.75 * J, "u": [simple.u, second]}


def test_two_copies_of_a_state_change_nothing_and_each_has_its_bounds():
    simple = Simple()
    problem = simple.problem(**two_copies(simple))
    assert_solved(mcc.solve(problem, rel_gap=1e-7), simple.optimum())
    lower, upper = mcc.Relaxation(problem, state_bounds=(-1, [3, 4])).state_bounds
    assert [f.x.array.max() for f in upper] == pytest.approx([3, 4]) and len(lower) == 2
    with pytest.raises(ValueError, match="one entry for each of the 2 states"):
        mcc.Relaxation(problem, state_bounds=(-1, [3]))


def test_one_form_on_a_mixed_function_space_is_split():
    simple = Simple()
    spaces = [simple.u.function_space, simple.u.function_space.clone()]
    states, tests = [*map(fem.Function, spaces)], ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    F = sum(
        (inner(grad(u), grad(v)) + (3 * u * simple.w - 6) * v) * dx
        for u, v in zip(states, tests, strict=True)
    )
    J = ufl.replace(simple.J, {simple.u: states[1]})
    bcs = [bc for space in spaces for bc in zero_boundary(space)]
    problem = simple.problem(F=F, J=J, u=states, bcs=bcs)
    assert_solved(mcc.solve(problem, rel_gap=1e-7), simple.optimum())


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda s, two: {"F": two["F"]}, TypeError, "u must be a list too"),
        (lambda s, two: {"u": two["u"]}, ValueError, "F must be a list of as many"),
        (lambda s, two: {"F": [], "u": []}, TypeError, "u must be a Function"),
        (lambda s, two: two | {"u": [s.u, s.u]}, ValueError, "must all be different"),
        (lambda s, two: two | {"u": [s.u, 1]}, TypeError, "must be a dolfinx.fem.Function"),
        (lambda s, two: two | {"F": [s.F, s.F]}, ValueError, "F does not depend on the state"),
        (
            lambda s, two: two | {"F": [s.F, two["F"][1] + s.u * two["u"][1] * s.v * dx]},
            ValueError,
            r"u\[0\] \* u\[1\] of F is nonlinear in u.*Linearise",
        ),
        (
            lambda s, two: two | {"bcs": zero_boundary(s.u.function_space.clone())},
            ValueError,
            "space of the state",
        ),
    ],
)
def test_a_bad_list_is_refused(change, error, message):
    simple = Simple()
    with pytest.raises(error, match=message):
        simple.problem(**change(simple, two_copies(simple)))


def test_a_state_with_other_elements_is_refused_with_a_way_out():
    domain = unit_mesh("triangle", 2)
    u, w, v = unknowns(domain, basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True))
    with pytest.raises(ValueError, match=r"Lagrange, Nédélec.*symmetric tensor in components"):
        mcc.ControlProblem(w * inner(u, v) * dx, w * dx, u, w, bounds=(1, 2), jit_options=QUICK_JIT)
