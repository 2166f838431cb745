import numpy as np
import pytest
from dolfinx import fem
from ufl import ds, dx, grad, inner

import dolfinx_mcc as mcc
from tests.plain import boundary_dofs, labels_of, unit_mesh
from tests.simple import Simple, assert_solved


def solve(problem, **options):
    return mcc.solve(problem, **{"rel_gap": 1e-7} | options)


@pytest.mark.parametrize(("cell", "cells"), [("interval", 24), ("triangle", 6), ("tetrahedron", 3)])
@pytest.mark.parametrize(
    "values",
    [
        {},
        {"wave": 40, "source": 1},
        {"velocity": 200},
        {"offset": -5},
        {"diffusion": -1, "source": -6},
    ],
    ids=["plain", "sign change", "strong convection", "negative objective", "negated residual"],
)
def test_solve_returns_the_enumerated_optimum(cell, cells, values):
    simple = Simple(cell, cells, **values)
    problem = simple.problem()
    result = solve(problem)
    assert_solved(result, simple.optimum())
    assert simple.plain().objective(result.control.x.array) == pytest.approx(result.upper_bound)
    assert result.state.x.array == pytest.approx(simple.u.x.array)
    assert result.gap == (result.upper_bound - result.lower_bound) / abs(result.upper_bound)


@pytest.mark.parametrize(("cell", "cells"), [("interval", 24), ("triangle", 6), ("tetrahedron", 3)])
def test_a_volume_constraint_and_a_budget_are_respected(cell, cells):
    simple = Simple(cell, cells, 5, wave=10, coefficient=6)
    volume = fem.form(simple.w * dx)
    problem = simple.problem(
        constraints=[mcc.Constraint((simple.w + 1) * dx, lower=1.15)], tv_budget=1.6
    )
    optimum = simple.optimum(
        admissible=lambda plain: fem.assemble_scalar(volume) >= 0.15 and plain.variation() <= 1.6
    )
    assert optimum > simple.optimum()
    assert_solved(solve(problem), optimum)


@pytest.mark.parametrize("coefficient", [3, 200], ids=["proved bounds", "no state bounds"])
@pytest.mark.parametrize(
    "limits", [{"lower": 1.5}, {"lower": 0.3, "upper": 0.45}], ids=["empty", "no integer point"]
)
def test_an_empty_set_is_infeasible(coefficient, limits):
    simple = Simple(coefficient=coefficient)
    result = solve(simple.problem(constraints=[mcc.Constraint(simple.w * dx, **limits)]))
    assert (result.status, result.control, result.lower_bound) == ("infeasible", None, np.inf)


def test_a_large_reaction_coefficient():
    simple = Simple(coefficient=1e6)
    assert min(state.min() for _, state in simple.enumerate((0, 1))) < 0  # No maximum principle.
    assert_solved(solve(simple.problem(bounds=(0, 1))), simple.optimum((0, 1)))


def test_helmholtz_with_a_singular_control_in_the_middle_of_the_range():
    # The least eigenvalue of the discrete Laplacian makes w = −1 singular.
    angle = np.pi / 24
    simple = Simple(coefficient=6 * 24**2 * (1 - np.cos(angle)) / (2 + np.cos(angle)), parts=3)
    problem, levels = simple.problem(bounds=(-5, 3)), range(-5, 4)
    assert len(simple.enumerate(levels)) < 9**3
    with pytest.raises(ValueError, match="No bounds on all states can be proved"):
        mcc.Relaxation(problem)
    result = solve(problem)
    assert_solved(result, simple.optimum(levels))
    assert not result.assumes_state_bounds

    problem.integer = False
    continuous = solve(problem, rel_gap=1e-3)
    assert continuous.status == "optimal" and continuous.lower_bound <= result.upper_bound


def test_resonance_with_partial_observation_has_no_envelope_but_an_optimum():
    simple = Simple(coefficient=30)
    left = simple.function(lambda x: 1.0 * (x[0] < 0.5))
    simple.J = left * (simple.u - simple.target) ** 2 * dx + simple.constants["coefficient"] * dx
    first = mcc.solve(simple.problem(), node_limit=0)
    assert first.control and first.lower_bound == pytest.approx(30) and first.lower_bound <= 30
    result = solve(simple.problem())
    assert_solved(result, simple.optimum())
    assert result.state_bounds is None and not result.assumes_state_bounds
    result = solve(simple.problem(), state_bounds=(-500, 500))
    assert_solved(result, simple.optimum())
    assert result.assumes_state_bounds and "assuming" in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    "objective",
    [
        lambda s: (s.u - 0.2) ** 2 * s.x[0] * ds,
        lambda s: (s.u + 0.1 * s.w) * dx,
        lambda s: inner(grad(s.u - s.target), grad(s.u - s.target)) * dx,
    ],
    ids=["boundary", "linear", "seminorm"],
)
def test_an_objective_that_is_not_strictly_convex(objective):
    simple = Simple(parts=5)
    simple.bcs, simple.J = [], objective(simple)
    simple.F += 9 * simple.u * simple.v * ds
    assert_solved(solve(simple.problem()), simple.optimum())


def test_no_regularisation_a_single_cell_and_fixed_cells():
    simple = Simple()
    assert_solved(solve(simple.problem(alpha=0)), simple.optimum(alpha=0))
    single = Simple(parts=1)
    assert_solved(solve(single.problem()), single.optimum())
    lower = simple.function(lambda x: np.where(x[0] > 0.75, 1.0, -1.0))
    found = simple.plain().enumerate(labels_of(simple.partition), [(-1, 0, 1)] * 3 + [(1,)])
    assert_solved(solve(simple.problem(bounds=(lower, 1))), min(value for value, _ in found))
    assert_solved(solve(simple.problem(bounds=(1, 1))), simple.optimum((1,)))


@pytest.mark.parametrize("integer", [True, False])
def test_a_zero_source(integer):
    simple = Simple(source=0)
    assert_solved(solve(simple.problem(integer=integer)), 0.81 / 6)
    simple.target.x.array[:] = 0
    result = solve(simple.problem(integer=integer, alpha=0))
    assert (result.status, result.upper_bound) == (
        "optimal",
        0,
    ) and -1e-100 < result.lower_bound <= 0


@pytest.mark.parametrize("integer", [True, False])
def test_an_optimum_of_zero(integer):
    simple = Simple()
    simple.plain().objective(np.array([1.0, 0, -1, 0])[labels_of(simple.partition)])
    simple.target.x.array[:] = simple.u.x.array
    result = mcc.solve(simple.problem(alpha=0, integer=integer))
    assert result.status == "optimal"
    assert -1e-9 < result.lower_bound <= 1e-15 and abs(result.upper_bound) < 1e-9


@pytest.mark.parametrize("integer", [True, False])
@pytest.mark.parametrize("miss", [1e-3, 1e-5, 1e-7])
def test_a_tiny_optimum_is_not_taken_for_zero(integer, miss):
    simple = Simple()
    simple.plain().objective(np.array([1.0, 0, -1, 0])[labels_of(simple.partition)])
    simple.target.x.array[:] = simple.u.x.array + miss * (-1) ** np.arange(25)
    problem = simple.problem(alpha=0, integer=integer)
    result = mcc.solve(problem)
    assert result.lower_bound <= simple.optimum(alpha=0) * (1 + 1e-6)
    assert result.status == ("optimal" if result.gap <= 1e-4 else "precision_limit")
    assert result.status == "optimal" or (miss < 1e-3 and not integer)
    assert mcc.verify(problem, result, samples=5)


def test_a_poor_first_design_does_not_make_the_optimum_look_like_zero():
    simple = Simple(coefficient=0)
    simple.F += 1e7 * simple.w * simple.v * dx
    problem = simple.problem(bounds=(-1, 4))
    result = solve(problem)
    assert result.history[0].upper_bound > 1e10 * result.upper_bound
    assert result.upper_bound == pytest.approx(simple.optimum(range(-1, 5)), rel=1e-9)
    assert result.status == "optimal" and result.gap <= 1e-7


@pytest.mark.parametrize("integer", [True, False])
def test_an_unreachable_gap_is_not_called_optimal(integer):
    result = solve(Simple().problem(integer=integer), rel_gap=0)
    assert result.status == "precision_limit" and 0 < result.gap < 1e-7


@pytest.mark.parametrize("integer", [True, False])
@pytest.mark.parametrize(
    ("length", "equation", "state", "objective", "control"),
    [
        (1e-3, 1e9, 1e-9, 1e9, 1e6),
        (1e3, 1e-9, 1e9, 1e-9, 1e-6),
        (1e-3, 1e-9, 1e-9, 1e-9, 1e-9),
        (1e3, 1e9, 1e9, 1e9, 1e9),
    ],
)
def test_a_rescaled_problem_gives_the_rescaled_result(
    integer, length, equation, state, objective, control
):
    control = 1 if integer else control
    expected = solve(Simple("triangle", 6, 6, wave=9).problem(integer=integer), rel_gap=1e-5)
    domain = unit_mesh("triangle", 6)
    domain.geometry.x[:] *= length
    density = equation / length**2
    values = {
        "diffusion": equation,
        "coefficient": 3 * density / control,
        "source": 6 * density * state,
        "wave": 9 * density * state,
    }
    simple = Simple(domain=domain, parts=6, weight=objective / (state * length) ** 2, **values)
    simple.target.interpolate(lambda x: 0.9 * state * x[0] / length)
    simple.sine.interpolate(lambda x: np.sin(2 * np.pi * x[0] / length))
    problem = simple.problem(
        integer=integer, bounds=(-control, control), alpha=1e-3 * objective / length / control
    )
    result = solve(problem, rel_gap=1e-5)
    assert result.status == expected.status == "optimal"
    assert result.upper_bound / objective == pytest.approx(expected.upper_bound, rel=1e-5)
    assert result.lower_bound / objective <= expected.upper_bound
    assert result.nodes <= 2 * expected.nodes + 4


def test_numpy_scalars_and_lists_are_accepted():
    simple = Simple()
    problem = simple.problem(
        bounds=[np.int64(-1), np.float32(1.5)], alpha=np.array(1e-3), integer=np.True_
    )
    problem.bounds = np.array([-1, 1])
    result = solve(problem, time_limit=np.float32(99), node_limit=np.int32(999), start=np.int8(1))
    assert_solved(result, simple.optimum())


def test_a_parameter_study_never_sees_stale_data():
    simple = Simple()
    space = simple.u.function_space
    boundary, alpha, upper = (
        fem.Constant(simple.mesh, 0.0),
        fem.Constant(simple.mesh, 1e-3),
        simple.function(lambda x: 1 + 0 * x[0]),
    )
    simple.bcs = [fem.dirichletbc(boundary, boundary_dofs(space), space)]
    problem = simple.problem(alpha=alpha, bounds=(-1, upper))
    values = [solve(problem).upper_bound]
    arrays = (
        simple.constants["source"].value,
        simple.target.x.array,
        boundary.value,
        alpha.value,
        upper.x.array,
    )
    for array, value in zip(arrays, (9, 0.1, 0.2, 0, 0), strict=True):
        array[...] = value
        if array is arrays[3]:
            simple.target.interpolate(lambda x: 2 * x[0])
        result = solve(problem)
        assert_solved(
            result, simple.optimum(range(-1, 1 + int(upper.x.array[0])), float(alpha.value))
        )
        values.append(result.upper_bound)
    assert len(set(values)) == len(values)


@pytest.mark.parametrize(("cell", "cells"), [("interval", 24), ("interval", 128), ("triangle", 8)])
@pytest.mark.parametrize("island", [1e10, 1e-10])
def test_a_contrast_of_ten_decades(cell, cells, island):
    def with_island(value):
        s = Simple(cell, cells)
        inside = s.function(lambda x: 1.0 * np.all(abs(x[: s.mesh.topology.dim] - 0.5) < 0.25, 0))
        conductivity = 1 - inside + fem.Constant(s.mesh, value) * inside
        s.F = (conductivity * inner(grad(s.u), grad(s.v)) + (3 * s.u * s.w - 6) * s.v) * dx
        return s

    # Six decades give the same optimum to five digits, and leave dense algebra enough of its own.
    optimum = with_island(island**0.6).optimum((0, 1))
    problem = with_island(island).problem(bounds=(0, 1))
    result = mcc.solve(problem)
    assert result.upper_bound == pytest.approx(optimum, rel=1e-3)
    assert 0.97 * optimum < result.lower_bound < optimum * (1 + 1e-3)
    assert result.status == ("optimal" if result.gap <= 1e-4 else "precision_limit")
    assert mcc.verify(problem, result, samples=5)
