from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks import standard
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.density.plans import Plan
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.search.local import flips
from tests.densities import designed
from tests.models import (
    dense_solution,
    enumerate_limited,
    enumerate_model,
    random_model,
    with_responses,
)


def without_products(model):
    none, coupling = model.product_state[:0], sp.csr_array((model.num_states, 0))
    linear = 20 * model.control_coupling
    return replace(
        model, coupling=coupling, product_state=none, product_control=none, control_coupling=linear
    )


@pytest.mark.parametrize("seed", (1, 2, 3))
@pytest.mark.parametrize("kind", [{}, {"constrained": True}, {"integer": False}, None])
def test_annealing_knows_each_move_exactly_and_leaves_no_flip_that_gains(seed, kind, monkeypatch):
    model = random_model(seed, chain=False, controls=5, **kind or {})
    model = without_products(model) if kind is None else replace(model, coupling=3 * model.coupling)
    gains, anneal = [], flips.anneal

    def recording(*arguments):
        found = anneal(*arguments)
        gains.append(found[1][0])
        return found

    monkeypatch.setattr(flips, "anneal", recording)
    annealer, current = flips.Annealer(model, seed), Evaluation(model, np.zeros(5))
    for _ in range(30):
        before, current = current, annealer.step(current)
        assert model.admissible.violation(current.control) is None
        actual = before.value - dense_solution(model, current.control)[1]
        assert gains[-1] == pytest.approx(actual, abs=1e-7)
    controls, _, values = enumerate_model(model)
    near = np.abs(controls - current.control).sum(axis=1) <= 1
    assert sum(gains) > 0 and current.value <= values[near].min(initial=np.inf) + 1e-9


@pytest.mark.parametrize("has_products", [True, False])
@pytest.mark.parametrize("seed", (1, 2, 3))
def test_annealing_knows_the_responses_exactly_and_finds_the_best_within_them(seed, has_products):
    model = random_model(seed, chain=False)
    model = with_responses(model if has_products else without_products(model), seed)
    _, _, values, is_feasible = enumerate_limited(model)
    reports = []
    annealer, current = flips.Annealer(model, seed, reports.append), Evaluation(model, np.zeros(4))
    for _ in range(30):
        current = annealer.step(current)
    assert all(report.is_feasible for report in reports)
    assert min(report.value for report in reports) == pytest.approx(values[is_feasible].min())


def test_annealing_gains_on_a_structure_with_a_very_soft_void():
    model = discretisation_of(standard.beam(8, comm=MPI.COMM_SELF)).model
    design = designed(model, Plan(30, (1, 0), (1, 8), (2, 3)))[1]
    annealer, current = flips.Annealer(model), (start := Evaluation(model, design))
    for _ in range(10):
        current = annealer.step(current)
    assert current.value < 0.98 * start.value
