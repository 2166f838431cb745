import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import dolfinx_mcc as mcc
from tests.launch import run
from tests.plain import unit_mesh, unknowns, zero_boundary
from tests.simple import Simple


def elsewhere(degree=1):
    return unknowns(unit_mesh("interval", 24), degree)


def in_space(simple, *element):
    return fem.Function(fem.functionspace(simple.mesh, element))


def spoiled(function, value):
    function.x.array[3] = value
    return function


def on_a_subspace(simple, mixed):
    scalar = simple.u.ufl_element()
    element = basix.ufl.blocked_element(scalar, (2,))
    whole = fem.functionspace(
        simple.mesh, basix.ufl.mixed_element([scalar] * 2) if mixed else element
    )
    return zero_boundary(whole.sub(1))


def one_number(simple):
    element = basix.ufl.real_element(simple.mesh.basix_cell(), ())
    w = fem.Function(fem.functionspace(simple.mesh, element))
    return {"F": ufl.replace(simple.F, {simple.w: w}), "w": w}


def nan_boundary(simple):
    return [fem.dirichletbc(np.nan, np.array([0], dtype=np.int32), simple.u.function_space)]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (
            lambda s: {"J": (s.u - spoiled(s.target, np.nan)) ** 2 * dx},
            ValueError,
            "J assembles to NaN",
        ),
        (
            lambda s: {"F": s.F + spoiled(s.target, np.inf) * s.v * dx},
            ValueError,
            "F assembles to NaN or infinite",
        ),
        (lambda s: {"bcs": nan_boundary(s)}, ValueError, "Dirichlet value in bcs is NaN"),
        (lambda s: {"bounds": (1, 0)}, ValueError, "bounds are crossed"),
        (lambda s: {"bounds": (0, np.inf)}, ValueError, "upper bound in bounds must be finite"),
        (
            lambda s: {"bounds": (spoiled(in_space(s, "DG", 0), np.nan), 1)},
            ValueError,
            "must be finite",
        ),
        (lambda s: {"bounds": (s.target, 1)}, ValueError, "must be a scalar DG0"),
        (lambda s: {"bounds": (0.2, 0.8)}, ValueError, "No integer lies between"),
        (lambda s: {"bounds": 1}, TypeError, "must be a pair"),
        (lambda s: {"bounds": ("0", "1")}, TypeError, "must be a number"),
        (lambda s: {"alpha": -1e-3}, ValueError, "alpha must be at least 0"),
        (lambda s: {"alpha": np.nan}, ValueError, "alpha must be finite"),
        (lambda s: {"integer": "yes"}, TypeError, "integer must be True or False"),
        (lambda s: {"tv_budget": -1}, ValueError, "tv_budget must be at least 0"),
        (lambda s: {"J": s.u**2}, TypeError, "J must be a UFL form"),
        (lambda s: {"J": s.F}, ValueError, "J must be a functional"),
        (lambda s: {"F": ufl.derivative(s.F, s.u)}, ValueError, "in place of a TrialFunction"),
        (lambda s: {"u": s.u.copy()}, ValueError, "F does not depend on the state"),
        (lambda s: {"w": s.w.copy()}, ValueError, "Neither F nor J depends on the control"),
        (lambda s: {"u": None}, TypeError, "u must be a Function"),
        (lambda s: {"w": s.target}, ValueError, "control w must be a scalar DG0"),
        (
            lambda s: {"u": in_space(s, "Lagrange", 1, (2,))},
            ValueError,
            "TestFunction, from the space of u",
        ),
        (lambda s: {"w": elsewhere()[1]}, ValueError, "different mesh"),
        (
            lambda s: {"J": (s.u - elsewhere()[0]) ** 2 * dx(s.mesh)},
            ValueError,
            "J uses a different mesh",
        ),
        (lambda s: {"partition": Simple().partition}, ValueError, "different mesh"),
        (lambda s: {"partition": 4}, TypeError, "must be a Partition"),
        (
            lambda s: {"bcs": zero_boundary(elsewhere()[0].function_space)},
            ValueError,
            "space of the state",
        ),
        (
            lambda s: {"bcs": zero_boundary(in_space(s, "P", 2).function_space)},
            ValueError,
            "space of the state",
        ),
        (lambda s: {"bcs": on_a_subspace(s, mixed=True)}, ValueError, "space of the state"),
        (lambda s: {"bcs": on_a_subspace(s, mixed=False)}, ValueError, "space of the state"),
        (one_number, ValueError, "Real space takes no partition"),
        (
            lambda s: {"u": in_space(s, "P", 1, (2,)).sub(0), "bcs": []},
            ValueError,
            "part of another",
        ),
        (lambda s: {"w": in_space(s, "DG", 0, (2,)).sub(0)}, ValueError, "part of another"),
        (
            lambda s: {"J": fem.Function(s.u.function_space, s.u.x) ** 2 * dx},
            ValueError,
            "shares its values with u",
        ),
        (
            lambda s: {"J": ufl.Coefficient(s.u.function_space) * s.u * dx},
            TypeError,
            "Each coefficient of J must be a Function",
        ),
        (lambda s: {"bcs": s.bcs[0]}, TypeError, "list of DirichletBC"),
        (lambda s: {"bcs": []}, ValueError, "singular.*boundary condition"),
        (
            lambda s: {"constraints": [mcc.Constraint(s.u**3 * dx, upper=1)]},
            ValueError,
            "of a constraint has a degree above two",
        ),
        (
            lambda s: {"constraints": [mcc.Constraint(s.w * dx)]},
            ValueError,
            "needs a lower or an upper",
        ),
        (
            lambda s: {"constraints": [mcc.Constraint(s.w * dx, lower=1, upper=0)]},
            ValueError,
            "exceeds its upper",
        ),
        (lambda s: {"constraints": [s.w * dx]}, TypeError, "list of Constraint"),
        (
            lambda s: {"memory_budget": 1000},
            ValueError,
            "Assembling this problem needs about 0.0[0-9]* MB",
        ),
    ],
)
def test_a_bad_problem_is_refused_and_the_functions_are_untouched(change, error, message):
    simple = Simple()
    simple.u.x.array[:], simple.w.x.array[:] = 7, 8
    with pytest.raises(error, match=message):
        simple.problem(**change(simple))
    assert set(simple.u.x.array) == {7} and set(simple.w.x.array) == {8}


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p: mcc.solve(None), TypeError, "must be a ControlProblem"),
        (lambda p: mcc.solve(p, rel_gap=-1), ValueError, "rel_gap must be at least 0"),
        (lambda p: mcc.solve(p, time_limit="1h"), TypeError, "time_limit must be a number"),
        (lambda p: mcc.solve(p, node_limit=1.5), TypeError, "node_limit must be an integer"),
        (lambda p: mcc.solve(p, start=np.nan), ValueError, "start must be finite"),
        (lambda p: mcc.solve(p, solver="best"), ValueError, "Unknown solver"),
        (lambda p: mcc.solve(p, state_bounds=(0, 0.7)), ValueError, "exclude a computed state"),
        (lambda p: mcc.solve(p, state_bounds=(0.1, 9)), ValueError, "exclude a Dirichlet value"),
        (
            lambda p: mcc.solve(
                p, state_bounds=(-9, fem.Function(fem.functionspace(p.mesh, ("P", 1, (2,)))).sub(0))
            ),
            ValueError,
            "must be in the function space of the state",
        ),
        (lambda p: mcc.solve(p, checkpoint="no/such/folder/file"), ValueError, "Cannot write"),
        (
            lambda p: mcc.Relaxation(p, state_bounds=(0, 0.7)),
            ValueError,
            "exclude a computed state",
        ),
        (
            lambda p: mcc.Relaxation(p, "coarse", state_bounds=(0, 0.5)),
            ValueError,
            "exclude a computed state",
        ),
        (lambda p: mcc.Relaxation(p, state_bounds=(1, -1)), ValueError, "state_bounds are crossed"),
        (lambda p: mcc.Relaxation(p, state_bounds=(0, np.inf)), ValueError, "must be finite"),
        (lambda p: mcc.Relaxation(p, "tight"), ValueError, "kind must be one of"),
        (lambda p: mcc.Relaxation(p, partition=p.partition), ValueError, "takes no partition"),
        (lambda p: mcc.Relaxation(p).tighten("sweep"), ValueError, "method must be one of"),
        (lambda p: mcc.Relaxation(p).tighten(order="parallel"), ValueError, "only to method='lp'"),
        (
            lambda p: mcc.solve_local(p, "lbfgsb"),
            ValueError,
            "For an integer control, method must be",
        ),
    ],
)
def test_a_bad_call_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(Simple().problem())


def test_state_bounds_are_checked_against_admissible_controls_only():
    simple = Simple()
    problem = simple.problem(constraints=[mcc.Constraint(simple.w * dx, lower=-0.1)])
    # The greatest state is 0.75 for w = 0, and above 1 for the excluded w = −1.
    assert mcc.Relaxation(problem, state_bounds=(0, 1)).solve().assumes_state_bounds
    with pytest.raises(ValueError, match="exclude a computed state"):
        mcc.Relaxation(problem, state_bounds=(0, 0.7))


def test_a_relaxation_too_large_for_the_budget_is_refused_with_the_estimate():
    with pytest.raises(ValueError, match=r"relaxation needs about [0-9.]+ MB.*budget of 0.05 MB"):
        mcc.solve(Simple().problem(memory_budget=5e4))


def test_solving_neither_reads_nor_writes_the_users_functions():
    simple = Simple()
    expected = mcc.solve(simple.problem()).upper_bound
    simple.u.x.array[:], simple.w.x.array[:] = np.nan, 5
    problem = simple.problem()
    result = mcc.solve(problem)
    assert result.upper_bound == expected and mcc.verify(problem, result)
    assert np.all(np.isnan(simple.u.x.array)) and set(simple.w.x.array) == {5}


def test_data_that_goes_bad_is_refused_until_it_is_mended():
    simple = Simple()
    problem = simple.problem()
    expected = mcc.solve(problem).upper_bound
    simple.constants["source"].value = np.nan
    for _ in range(2):
        with pytest.raises(ValueError, match="F assembles to NaN"):
            mcc.solve(problem)
    simple.constants["source"].value = 6
    assert mcc.solve(problem).upper_bound == expected
    simple.mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="mesh has moved"):
        mcc.solve(problem)


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "label"), [("AS", "VmSize"), ("DATA", "VmData")])
def test_the_memory_budget_follows_the_limits_of_the_process(limit, label):
    program = f"""
import resource
import dolfinx_mcc as mcc
from tests.simple import Simple
simple = Simple("hexahedron", 32, 1)
used = 1024 * int(open("/proc/self/status").read().split("{label}:")[1].split()[0])
resource.setrlimit(resource.RLIMIT_{limit}, (used + 200_000_000, resource.RLIM_INFINITY))
try:
    mcc.Relaxation(simple.problem())
except ValueError as error:
    print(error)
"""
    assert "needs about 629 MB of memory on each rank, more than the budget" in run("-c", program)


def test_an_attribute_without_an_effect_cannot_be_set():
    problem = (s := Simple()).problem()
    readings = mcc.Readings(s.u, [[0.5]], [1.0])
    refused = {
        problem: ["constraints", "J", "bcs", "region", "periodic", "partition", "alhpa"],
        readings: ["points", "field", "value"],
        mcc.Maximum(s.u): ["space", "maxima"],
        s.partition: ["num_parts"],
        mcc.Relaxation(problem): ["kind", "partition"],
        mcc.SemidefiniteRelaxation(problem): ["tolerance"],
        mcc.ReducedFunctional(problem): ["partition"],
    }
    for owner, names in refused.items():
        for name in names:
            with pytest.raises(AttributeError, match=f"{name} would have no effect"):
                setattr(owner, name, None)
    with pytest.raises(AttributeError, match="You can change bounds, integer"):
        problem.constraints = []
