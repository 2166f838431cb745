import numpy as np
import pytest
import ufl
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.density.chain import Chain
from dolfinx_mcc.distributed.evaluator import evaluating
from dolfinx_mcc.distributed.sheet import Sheet
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.settings import changed
from tests.energy_cases import ENERGIES, OTHERS, Structure

pytestmark = pytest.mark.filterwarnings("ignore:The design rests on")


def evaluator_of(problem):
    return evaluating(discretisation_of(problem).outline(), Clock())


def sheet_bound(problem, steps=12):
    """The bound after some steps, or None if the sheet does not apply."""
    with evaluator_of(problem) as evaluator:
        chain = Chain(evaluator.admissible, evaluator.stiffening)
        sheet = Sheet(evaluator, chain.interpolated(chain.even())[0])
        for _ in range(steps * sheet.applies):
            sheet.step()
    return sheet.bound if sheet.applies else None


@pytest.mark.parametrize("kind", ["self-weight", "motion", "worst case", *OTHERS])
def test_values_and_gradients_are_those_of_plain_assembly(kind):
    s, rng = Structure(kind), np.random.default_rng(0)
    control, direction = rng.uniform(0.2, 0.45, s.size), rng.normal(size=s.size)
    with evaluator_of(s.problem()) as evaluator:
        design, analysis = evaluator.evaluate(control), evaluator.analyse(control, control)
    ahead, behind = (s.objective(control + step * direction) for step in (1e-6, -1e-6))
    assert [design.value, analysis.values[0]] == pytest.approx([s.objective(control)] * 2, 1e-9)
    assert design.gradient @ direction == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)
    if kind != "worst case":  # Its cases are weighted.
        assert analysis.by_material[0] + analysis.by_amount[0] == pytest.approx(design.gradient)


def check_against_enumeration(kind, seed):
    s = Structure(kind, seed)
    problem, optimum = s.problem(), s.optimum()
    bound = sheet_bound(problem)
    assert -np.inf < bound <= optimum, (kind, seed)
    return s, bound


@pytest.mark.parametrize("kind", ENERGIES)
def test_the_sheet_is_below_all_designs_and_near_the_best_mixture(kind):
    s, bound = check_against_enumeration(kind, 0)
    if kind == "cube":  # Between its two values, it is the same sheet as without the cube.
        s = Structure("compliance")
    # The least value over the mixtures, by another solver on the algebraic model.
    mixtures = s.problem(levels=None, bounds=(0, 1))
    best = mcc.solve_local(mixtures, start=0.7 if kind == "least volume" else 0.5).value
    assert best - 0.03 * abs(best) < bound <= best + 1e-6 * abs(best)


@pytest.mark.extended
@pytest.mark.parametrize("kind", ENERGIES)
def test_the_sheet_is_finite_and_valid_for_many_seeds(kind):
    for seed in range(1, 31):
        check_against_enumeration(kind, seed)


@pytest.mark.parametrize("kind", OTHERS)
def test_other_objectives_get_no_sheet(kind):
    assert sheet_bound(Structure(kind).problem()) is None


def test_a_shear_whose_forces_cancel_along_its_edge_is_an_energy():
    s = Structure("motion", shape=(4, 4), void=1e-9)
    s.young.x.array[:], s.bcs[1].g.value[0] = 1, 0
    assert -np.inf < sheet_bound(s.problem()) < s.objective(np.arange(16) < 8)


def test_a_near_miss_of_an_energy_gets_no_sheet():
    s = Structure("motion", void=1e-9)
    assert sheet_bound(s.problem(), 1) > -np.inf
    assert sheet_bound(s.problem(J=-s.J)) is None
    s.material = s.w + 1.001 * s.void
    assert sheet_bound(s.problem(J=-s.energy(s.u, s.u))) is None
    s = Structure("compliance")
    assert sheet_bound(s.problem(J=s.J + 1e-10 * s.u[0] * dx)) is None
    assert sheet_bound(s.problem(J=s.J + 1e-20 * inner(s.u, s.u) * dx)) is None
    assert sheet_bound(s.problem(J=s.J + (s.w - 0.5) ** 2 * dx)) is None


@pytest.mark.parametrize("fault", ["data", "place", "facet", "bound", "skew"])
def test_one_cell_that_is_not_definite_is_found_among_many_alike(fault):
    s = Structure("compliance", shape=(12, 8), void=1e-3)
    s.young.x.array[:], v, changes = 1, ufl.TestFunction(s.V), {}
    assert sheet_bound(s.problem(), 1) > 0
    is_there = ufl.conditional(abs(s.x[0] - 7.5) + abs(s.x[1] - 3.5) < 0.7, 1, 0)
    if fault == "data":
        s.young.x.array[37] = -1e-3
    elif fault == "bound":
        changes = {"levels": [-0.01, 0, 1], "bounds": (lower := s.w.copy(), 1)}
        lower.x.array[37] = -0.01
    else:
        terms = {
            "place": -1e-6 * is_there * inner(s.u, v) * dx(degree=2),
            "facet": -1e-6 * inner(s.u, v) * s.tip,
            "skew": 1e-9 * is_there * (s.u[0] * v[1] - s.u[1] * v[0]) * dx(degree=2),
        }
        changes = {"F": [s.F[0] + terms[fault]]}
    assert sheet_bound(s.problem(**changes)) is None


@pytest.mark.parametrize("kind", ["compliance", "motion", "mechanism"])
def test_multigrid_gives_the_values_of_a_factorisation(kind):
    s = Structure(kind, shape=(12, 6, 6), void=1e-6)
    problem, rng, found = s.problem(), np.random.default_rng(0), []
    controls = [1.0 * (rng.random(s.size) < 0.8), rng.uniform(0.2, 1, s.size)]
    for rows in (10**9, 0):
        with changed(multigrid_from=(rows, rows)), evaluator_of(problem) as evaluator:
            exact = evaluator.evaluate(controls[0]).value
            found.append([exact, evaluator.analyse(*[controls[1]] * 2).values[0]])
    assert found[1][0] == pytest.approx(found[0][0], rel=1e-6) and found[1][0] != found[0][0]
    assert found[1][1] == pytest.approx(found[0][1], rel=0.02)


def test_a_rough_solver_weakens_the_bound_and_no_more():
    s = Structure("compliance", shape=(6, 4))
    rough = {"ksp_type": "preonly", "pc_type": "jacobi"}
    assert 0 < sheet_bound(s.problem(petsc_options=rough)) < 0.9 * sheet_bound(s.problem())


def test_load_cases_share_one_matrix_unless_their_supports_differ():
    def count(s):
        with evaluator_of(s.problem()) as evaluator:
            systems = evaluator.ask(lambda server: server.equation.systems)
        return len({id(system.solver) for system in systems})

    assert count(Structure("load cases")) == 1 and count(Structure("two motions")) == 2
    s = Structure("load cases")
    v = ufl.TestFunction(s.V)
    s.F[1] += inner(grad(s.states[1]), grad(v)) * dx
    assert count(s) == 2
