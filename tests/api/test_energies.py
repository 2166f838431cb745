"""Energies of either sign, through the algebraic model."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from benchmarks import standard
from benchmarks.standard import flexures
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.bounds.compliance.responses import compliance_of
from dolfinx_mcc.bounds.compliance.superposition import superposed
from dolfinx_mcc.search.heuristics import Constants
from dolfinx_mcc.settings import changed
from tests.energy_cases import Structure

pytestmark = pytest.mark.filterwarnings("ignore:The design rests on")
MOTIONS = "motion", "motion and load", "two motions"


def check(kind, seed, path, offset=0.0):
    """The sheet alone and a whole search, beside enumeration."""
    s = Structure(kind, seed, void=10.0 ** -(1 + 4 * (seed % 3)))
    for bc in s.bcs * bool(offset):
        bc.g.value[:] += offset
    problem, optimum = s.problem(), s.optimum()
    noise = 1e-12 * (1 + offset) * abs(optimum)
    assert compliance_of(discretisation_of(problem).model) is not None
    with changed(switched_off=("McCormick", "semidefinite")):
        assert -np.inf < mcc.solve(problem, node_limit=1).lower_bound <= optimum + noise
    result = mcc.solve(problem, certificate=path)
    assert result.lower_bound <= optimum + noise and result.upper_bound == pytest.approx(
        optimum, 1e-4
    )
    return mcc.verify(problem, result, samples=2), optimum + noise


@pytest.mark.parametrize("offset", [0, 300])
@pytest.mark.parametrize("seed", range(3))
def test_a_prescribed_motion_has_a_sheet_and_a_certificate(seed, offset, tmp_path):
    report, optimum = check("motion", seed, tmp_path / "proof.npz", offset)
    assert report and -np.inf < report.checked_bound <= optimum


@pytest.mark.extended
@pytest.mark.parametrize("kind", MOTIONS)
def test_prescribed_motions_against_enumeration(kind, tmp_path):
    for seed in range(3, 23):
        assert check(kind, seed, tmp_path / "proof.npz")[0]


def test_the_sheet_of_a_motion_is_the_best_mixture():
    s = Structure("motion", shape=(8, 6), void=1e-9)
    result = mcc.solve(s.problem(levels=None, bounds=(0, 1)), rel_gap=1e-5)
    assert result.status == "optimal" and result.nodes == 1


def test_a_dissipation_becomes_a_work_though_it_lacks_the_pressure():
    source = discretisation_of(standard.diffuser(6))
    assert source.model.num_states == len(source.discrete.free)


@pytest.mark.parametrize("void", [0.3, 1e-2, 1e-9])
def test_no_design_dissipates_less_than_a_mixture_in_series(void, change):
    change(few_controls=0, switched_off=("McCormick", "semidefinite"))
    s = Structure("dissipation", void=void)
    softest, solid = (s.values(np.full(s.size, w), [s.J])[0] for w in (0.0, 1.0))
    bound = mcc.solve(s.problem(), node_limit=1).lower_bound
    assert 1.5 * softest - 1e-6 * solid < bound <= s.optimum()


@pytest.mark.parametrize("seed", range(8))
def test_the_complementary_energy_lies_below_that_of_every_control(seed):
    shape = (2, 2, 1) if seed % 4 == 3 else (4, 3)
    s = Structure("dissipation", seed, shape, void=10.0 ** (0.5 - seed))
    source = discretisation_of(s.problem())
    below = superposed(source.model, may_relax=True).model
    for number, mixture in enumerate(s.rng.random((30, s.size))):
        (energy,) = s.values(mixture if number % 3 == 0 else mixture < number / 30, [s.J])
        control = source.model.frame.own_control(source.control_values("w", s.w))
        assert below.objective(np.append(np.zeros(below.num_states), control)) <= energy


@pytest.mark.parametrize("void", [1.0, 1e-1, 1e-4])
@pytest.mark.parametrize("is_limit", [False, True])
def test_the_least_conductance_is_that_of_layers_across_the_flow(void, is_limit, change):
    change(switched_off=("McCormick", "semidefinite"), heuristics=(Constants,))
    square = mesh.create_unit_square(MPI.COMM_SELF, 12, 12, mesh.CellType.quadrilateral)
    V = fem.functionspace(square, ("Lagrange", 1))
    u, w = fem.Function(V), fem.Function(fem.functionspace(square, ("DG", 0)))
    bcs = [
        fem.dirichletbc(at, fem.locate_dofs_geometrical(V, lambda x, a=at: np.isclose(x[0], a)), V)
        for at in (0.0, 1.0)
    ]
    F, J = ((void + w) * inner(grad(u), grad(v)) * dx for v in (ufl.TestFunction(V), u))
    layers = 1 / (0.25 / void + 0.75 / (1 + void))
    limits = [mcc.Constraint(w * dx, lower=0.75), mcc.Constraint(J, upper=0.98 * layers)]
    problem = mcc.ControlProblem(
        F, J, u, w, bcs=bcs, levels=[0, 1], constraints=limits[: 1 + is_limit]
    )
    bound = mcc.solve(problem, node_limit=1).lower_bound
    assert bound == np.inf if is_limit else 0.99 * layers < bound <= layers


@pytest.mark.parametrize("kind", ["bulk", "mutual energy", "worst sum", "fined"])
def test_the_sheet_of_superposed_loads_is_the_best_mixture(kind):
    problem = Structure(kind, shape=(6, 4), void=1e-9).problem(levels=None, bounds=(0, 1))
    result = mcc.solve(problem, rel_gap=1e-4)
    assert result.status == "optimal" and result.nodes == 1


def test_operators_that_differ_in_one_cell_do_not_superpose():
    s = Structure("bulk")
    assert compliance_of(discretisation_of(s.problem()).model).mixing is not None
    young, s.young = s.young, s.young.copy()
    s.young.x.array[3] *= 1 + 1e-9
    s.F[1] = ufl.replace(s.F[1], {young: s.young})
    assert compliance_of(discretisation_of(s.problem()).model) is None


def test_a_periodic_cell_under_three_strains_has_the_voigt_bound_at_once(change):
    change(switched_off=("semidefinite",), heuristics=(Constants,))
    cells = (flexures.periodic_cell(aim, 12, MPI.COMM_SELF) for aim in ("bulk", "auxetic"))
    bulk, auxetic = (mcc.solve(cell, node_limit=1).lower_bound for cell in cells)
    assert bulk == pytest.approx(-0.5005 / 1.4, rel=1e-4)
    assert auxetic == pytest.approx(-0.4995 / 2.6 + 3e-4 / 0.91 + 5e-4 / 1.4, rel=1e-4)


def test_without_a_proof_certify_warns_once_and_returns(change):
    change(first_proof_by=(0.0, 0.0), work_limit=50)
    s = Structure("heated", shape=(12, 6), void=1e-3)
    problem = s.problem(constraints=[])
    with pytest.warns(UserWarning, match="Only a crude lower bound.*stiffer void") as caught:
        result = mcc.certify(problem, 1.0)
    assert (len(caught), caught[0].filename) == (1, __file__)
    assert (result.status, result.nodes) == ("no_bound", 0) and result.lower_bound > -np.inf


def test_the_least_value_of_a_misfit_is_known_with_the_first_design():
    first = mcc.solve(Structure("tracking").problem(), node_limit=0).history[0]
    assert -1e-9 < first.lower_bound <= first.upper_bound < np.inf
