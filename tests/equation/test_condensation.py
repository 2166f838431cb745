from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp

import dolfinx_mcc as mcc
from benchmarks import standard
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.bounds.semidefinite.bound import SemidefiniteBound
from dolfinx_mcc.equation.condensation import Condensation
from dolfinx_mcc.equation.evaluation import evaluate
from dolfinx_mcc.runtime import Clock
from tests.models import dense_solution, enumerate_model, local_model, without_products


@pytest.fixture(autouse=True)
def any_exterior_is_condensed(change):
    change(condensed_from=(1, 0.0))


@pytest.mark.parametrize("make", [local_model, lambda seed: without_products(local_model(seed))])
@pytest.mark.parametrize("seed", range(3))
def test_each_control_keeps_its_objective_and_its_state(make, seed):
    model = make(seed)
    condensation = Condensation.of(model)
    assert condensation.model.num_states == (4 if model.num_products else 1)
    for control in np.random.default_rng(seed).uniform(-1, 1, (3, model.num_controls)):
        state, value = dense_solution(model, control)
        found = evaluate(condensation.model, control)
        assert found.value == pytest.approx(value, rel=1e-11)
        assert condensation.extended(found.state, control) == pytest.approx(state, abs=1e-11)
        assert condensation.restricted(state) == pytest.approx(found.state, abs=1e-11)


@pytest.mark.parametrize("diagonal", [0.0, 1e-9])
def test_an_exterior_that_resonates_by_itself_is_kept(diagonal):
    model = local_model(0)
    operator = model.operator.toarray()
    operator[4:, 4:] = diagonal * np.eye(model.num_states - 4)
    assert Condensation.of(replace(model, operator=sp.csr_array(operator))).is_whole


@pytest.mark.slow
@pytest.mark.parametrize("dense_work", [0.0, 3.0])
@pytest.mark.parametrize("is_convex", [True, False])
def test_a_wrong_condensation_costs_strength_but_proves_nothing_false(
    is_convex, dense_work, change
):
    change(dense_work=dense_work)
    model = local_model(1, is_convex=is_convex)
    box, optimum = model.unbounded_box(), enumerate_model(model)[2].min()
    exact, bounds = Condensation.of(model), []
    objective = exact.model.objective
    raised = replace(objective, constant=objective.constant + 5)
    faults = {}, {"objective": raised}, {"source": 0.5 * exact.model.source}
    for condensation in (None, *(replace(exact, model=replace(exact.model, **f)) for f in faults)):
        bound = SemidefiniteBound(model, None, 0, condensation)
        start = bound.first_start(box, dense_solution(model, box.control_lower), Clock())
        bounds.append(bound.to_convergence(box, start, 3e-3, Clock())[0].bound)
    assert max(bounds) <= optimum and bounds[1] == pytest.approx(bounds[0], rel=0.01)


@pytest.mark.slow
def test_a_scatterer_gets_the_same_bound_and_state_with_and_without_its_exterior(change):
    problem = standard.scatterer("absorb", 0.5 + 0.1j, 8, MPI.COMM_SELF)
    assert not Condensation.of(discretisation_of(problem).model).is_whole
    condensed = mcc.SemidefiniteRelaxation(problem).solve(tolerance=0.2)
    change(switched_off=("condensation",))
    whole = mcc.SemidefiniteRelaxation(problem).solve(tolerance=0.2)
    assert condensed.lower_bound == pytest.approx(whole.lower_bound, rel=5e-3)
    assert condensed.state.x.array == pytest.approx(whole.state.x.array, abs=0.05)
