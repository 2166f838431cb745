"""The density method, through the public calls."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from scipy.ndimage import label
from ufl import dx

import dolfinx_mcc as mcc
from benchmarks import designs
from benchmarks.standard import flexures, mechanics, photonics, waves
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search import heuristics
from dolfinx_mcc.search.local.brush import BrushAnnealer
from dolfinx_mcc.settings import changed
from tests.simple import Simple

SELF = MPI.COMM_SELF


def picture(problem, control, rows):
    return problem.partition.means(control).round().reshape(rows, -1)


def conductor(shape=(), **options):
    """A plate that is heated all over and cooled at its rim, with a field of some components."""
    f = designs.squares(14, SELF)
    w = fem.Function(fem.functionspace(f.mesh, ("DG", 0, shape)))
    conductivity = 0.05 + (0.3 * w[0] + w[1] if shape else w)
    residual = (conductivity * f.laplacian - f.v) * dx
    options["constraints"] = options["constraints"](w)
    return mcc.ControlProblem(residual, f.u * dx, f.u, w, bcs=f.bcs, **options)


def one_material_to_a_cell(w):
    shares = [mcc.Constraint(w[k] * dx, upper=0.25) for k in (0, 1)]
    return [*shares, mcc.Constraint(w[0] + w[1], upper=1)]


@pytest.mark.parametrize(
    "options",
    [
        {"levels": [0, 0.3, 1], "constraints": lambda w: [mcc.Constraint(w * dx, upper=0.3)]},
        {"levels": [0, 1], "constraints": lambda w: [mcc.Constraint(w * dx, lower=0.5, upper=0.5)]},
        {"levels": [0, 1], "shape": (2,), "constraints": one_material_to_a_cell},
    ],
    ids=["three levels", "an equality", "two materials"],
)
def test_a_local_design_comes_near_the_best_mixture(options):
    problem = conductor(**options)
    found = mcc.solve_local(problem, "simp")
    assert mcc.ReducedFunctional(problem).objective(found.control) == pytest.approx(found.value)
    problem.levels, problem.bounds = None, (0, 1)
    mixture = mcc.solve_local(problem, "lbfgsb", start=0.2, tolerance=1e-5).value
    assert mixture < found.value < 1.25 * mixture


def test_a_budget_on_the_total_variation_is_kept_and_used():
    problem = conductor(levels=[0, 1], constraints=lambda w: [mcc.Constraint(w * dx, upper=0.4)])
    free = mcc.solve_local(problem, "simp").value
    problem.tv_budget = 4.0
    found = mcc.solve_local(problem, "simp")
    cells = picture(problem, found.control, 14)
    assert sum(np.abs(np.diff(cells, axis=axis)).sum() for axis in (0, 1)) / 14 <= 4
    assert free < found.value < 2.5 * free


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_control_without_an_upper_bound_is_left_to_descent():
    simple = Simple()
    problem = simple.problem(integer=True, bounds=(0, np.inf), J=simple.J + 1e-3 * simple.w**2 * dx)
    assert mcc.solve_local(problem).value == mcc.solve_local(problem, "slip").value


def test_the_local_solver_keeps_to_its_iterations():
    found = mcc.solve_local(mechanics.beam(6, comm=SELF), "simp", max_iterations=7)
    assert found.iterations == 7 and not found.converged


def test_a_small_flexure_is_stiff_within_its_limit():
    problem = flexures.flexure(20, SELF)
    found = mcc.solve_local(problem, "simp")
    assert found.value < -4 and mcc.certify(problem, found.control, time_limit=0.01).control


def test_the_first_design_is_sound_and_comes_before_any_bound():
    problem, seen = mechanics.beam(10, comm=SELF), []
    mcc.solve(problem, callback=lambda result: seen.append(result) or result.gap < 1)
    first = [result.upper_bound for result in seen if result.lower_bound == -np.inf]
    assert min(first) < 1.25 * seen[-1].lower_bound


@pytest.mark.parametrize("seed", range(3))
def test_a_beam_with_too_little_solid_for_a_truss_is_in_one_piece(seed):
    problem = mechanics.beam(10, comm=SELF, fraction=0.55)
    problem.min_feature = 3
    with changed(work_limit=2.5):
        result = mcc.solve(problem, seed=seed)
    assert result.upper_bound < 400 and label(picture(problem, result.control, 10))[1] == 1


def test_rounding_widens_a_thin_member_and_does_not_cut_it():
    problem = mechanics.beam(12, comm=SELF)
    problem.min_feature = 3
    rows, columns = np.mgrid[:12, :36]
    given = (np.abs(rows - columns * 11 / 35) < 0.9) | (rows == 11) | (columns < 5)
    result = mcc.certify(problem, mcc.read_design(problem, given), round=True, node_limit=0)
    model = discretisation_of(problem).model
    nearest = BrushAnnealer(model.admissible, model.volumes, 0).nearest(
        1.0 * given[::-1].ravel(), Clock()
    )
    assert (
        result.upper_bound
        < 1.1 * result.unrounded_objective
        < Evaluation(model, nearest).value / 10
    )


def test_a_wave_gets_a_better_design_than_by_descent():
    problem = waves.scatterer(chi=11 + 0.1j, comm=SELF)
    by_density, by_descent = (mcc.solve_local(problem, m).value for m in ("simp", "slip"))
    assert by_density < 3 * by_descent < 0


@pytest.mark.extended
@pytest.mark.parametrize(
    ("make", "work", "target"),
    [
        (flexures.flexure, 10, -4.9),
        (mechanics.thin_beam, 14, 468),
        (lambda: flexures.periodic_cell("auxetic"), 20, -0.055),
        (lambda: flexures.periodic_cell("bulk"), 15, -0.178),
        (photonics.grating, 20, -0.839),
        (photonics.converter, 15, -0.92),
    ],
    ids=["flexure", "thin beam", "auxetic", "bulk", "grating", "converter"],
)
def test_a_fixed_amount_of_work_matches_the_published_and_the_textbook_designs(make, work, target):
    with changed(work_limit=work, heuristics=(heuristics.Density,)):
        result = mcc.solve(problem := make())
    assert result.upper_bound <= target and mcc.verify(problem, result, samples=0)
