from dataclasses import replace
from itertools import combinations_with_replacement

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_mcc as mcc
from benchmarks import standard
from dolfinx_mcc.bounds.reduced import convexified, reduction
from dolfinx_mcc.bounds.relaxed import solve_relaxation
from dolfinx_mcc.equation import condensation as module
from dolfinx_mcc.equation.condensation import Condensation
from dolfinx_mcc.runtime import Clock
from tests.models import enumerate_model, holds, local_model, without_products
from tests.search.test_tree import search


@pytest.fixture(autouse=True)
def any_exterior_is_condensed(change):
    change(condensed_from=(1, 0.0))


def loaded(seed, **options):
    model = without_products(local_model(seed, **options))
    return replace(model, control_coupling=100 * model.control_coupling)


@pytest.mark.parametrize("is_convex", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_the_convex_model_lies_below_every_design_and_on_those_with_two_levels(seed, is_convex):
    condensation = Condensation.of(model := loaded(seed, is_convex=is_convex))
    error, (controls, _, values) = reduction(condensation).error, enumerate_model(model)
    for lower, upper, is_exact in (([0, -1, 0, 1], [1, 0, 1, 1], True), (-1, [1, 0, 1, 0], False)):
        box = model.unbounded_box().with_controls(np.zeros(4) + lower, 1.0 * np.array(upper))
        below = convexified(condensation.model, box.without_state(), error)
        inside = np.all((lower <= controls) & (controls <= upper), axis=1)
        lacks = values[inside] - [below.value(np.ones(1), w) for w in controls[inside]]
        assert lacks.min() >= 0 and (lacks.max() < 1e-8 * np.abs(values).max() or not is_exact)
        hessian = below.objective.hessian.toarray() + np.diag(below.objective.indefiniteness)
        assert np.linalg.eigvalsh(hessian)[0] > -1e-15 * np.abs(hessian).max()


def test_the_shift_raises_the_continuous_relaxation():
    gains = []
    for seed in range(6):
        model = loaded(seed).with_control_bounds(np.zeros(4), np.ones(4))
        reduced, box = Condensation.of(model).model, model.unbounded_box().without_state()
        plain, shifted = (
            solve_relaxation(m, box, ["piqp"], Clock(), objective_size=10).bound
            for m in (reduced, convexified(reduced, box, 0.0))
        )
        optimum = enumerate_model(model, (0.0, 1.0))[2].min()
        assert plain - 1e-6 <= shifted <= optimum + 1e-9
        gains.append((shifted - plain) / (optimum - plain + 1e-6))
    assert max(gains) > 0.2


@pytest.mark.parametrize("noise", [1e-9, 1e-5, 1e-2])
def test_the_error_of_inexact_solves_is_charged(noise, monkeypatch):
    class Sloppy(module.Factor):
        def solve(self, rhs):
            return super().solve(rhs) + noise * np.random.default_rng(0).normal(size=rhs.shape)

    monkeypatch.setattr(module, "Factor", Sloppy)
    condensation = Condensation.of(model := loaded(0))
    (controls, states, values), found = enumerate_model(model), reduction(condensation)
    excess = max([condensation.model.value(np.ones(1), w) for w in controls] - values)
    assert 0 < excess < found.error < 1e3 * excess and holds(found.box, states)


@pytest.mark.parametrize("is_convex", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_its_tree_finds_the_optimum(seed, is_convex):
    model = loaded(seed, is_convex=is_convex, constrained=seed == 1)
    _, states, values = enumerate_model(model)
    optimum, (status, incumbent, tree) = values.min(), search(model)
    assert holds(tree.enclosure, states)
    assert (status, tree.method) == ("optimal", "reduced QP")
    assert tree.lower <= optimum and incumbent.value == pytest.approx(optimum, rel=1e-8)


@pytest.mark.slow
def test_a_heater_with_two_switches_is_solved_in_few_nodes():
    problem = standard.heater(steps := 8, MPI.COMM_SELF)
    functional, control = mcc.ReducedFunctional(problem), mcc.solve(problem).control
    values = []
    for first, last in combinations_with_replacement(range(steps + 1), 2):
        control.x.array[:steps] = (first <= np.arange(steps)) & (np.arange(steps) < last)
        values.append(functional.value(control))
    result = mcc.solve(problem)
    assert result.status == "optimal" and result.nodes < len(values)
    assert result.lower_bound <= min(values) == pytest.approx(result.upper_bound)
