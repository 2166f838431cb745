from dataclasses import fields, replace
from itertools import product

import cvxpy
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_flow

from dolfinx_mcc.bounds.certificate import Multipliers, certify, proves_empty
from dolfinx_mcc.bounds.flow_kernels import chain_flows, graph_flows
from dolfinx_mcc.bounds.relaxed import solve_relaxation
from dolfinx_mcc.enclosures.cutoff import CutoffTightener
from dolfinx_mcc.enclosures.first_bounds import prove_bounds
from dolfinx_mcc.enclosures.tightening import Tightener
from dolfinx_mcc.runtime import Clock, Runtime
from tests.models import enumerate_model, holds, random_model


def relax(model, box=None, **options):
    if box is None:
        tightener = Tightener(model, prove_bounds(model, Runtime()), Runtime())
        tightener.by_sweeps()
        box = tightener.box
    return box, solve_relaxation(
        model, box, ["piqp", "clarabel"], Clock(), objective_size=10.0, **options
    )


def textbook_relaxation(model, box):
    x, w, z = (
        cvxpy.Variable(n) for n in (model.num_states, model.num_controls, model.num_products)
    )
    y, c, point = x[model.product_state], w[model.product_control], cvxpy.hstack([x, w])
    yl, yu, wl, wu = model.product_bounds(box)
    times, edges, admissible = cvxpy.multiply, model.variation, model.admissible
    variation = edges.weight @ cvxpy.abs(w[edges.head] - w[edges.tail])
    constraints = [
        model.operator @ x + model.coupling @ z + model.control_coupling @ w == model.source,
        z >= times(yl, c) + times(wl, y) - yl * wl,
        z >= times(yu, c) + times(wu, y) - yu * wu,
        z <= times(yu, c) + times(wl, y) - yu * wl,
        z <= times(yl, c) + times(wu, y) - yl * wu,
        point >= np.concatenate([box.state_lower, box.control_lower]),
        point <= np.concatenate([box.state_upper, box.control_upper]),
    ]
    if not admissible.is_box:
        rows = admissible.rows @ w
        constraints += [
            rows >= admissible.row_lower,
            rows <= admissible.row_upper,
            variation <= admissible.budget,
        ]
    objective = model.objective
    smooth = (
        cvxpy.quad_form(point, objective.hessian, assume_PSD=True) / 2 + objective.linear @ point
    )
    goal = cvxpy.Minimize(smooth + objective.constant + model.alpha * variation)
    return cvxpy.Problem(goal, constraints).solve(solver="CLARABEL")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("constrained", [False, True])
def test_the_safe_bound_is_the_optimum_of_the_textbook_relaxation(seed, constrained):
    model = random_model(seed, constrained=constrained, chain=False)
    box, relaxed = relax(model)
    assert relaxed.converged
    assert relaxed.bound == pytest.approx(textbook_relaxation(model, box), rel=1e-6)
    partly_fixed = box.with_controls(np.array([1.0, 0, -1, -1]), np.array([1.0, 0, 1, 1]))
    assert relax(model, partly_fixed)[1].bound == pytest.approx(
        textbook_relaxation(model, partly_fixed), rel=1e-6
    )


@pytest.mark.parametrize("seed", range(6))
def test_any_multipliers_and_any_centre_give_a_valid_bound(seed):
    model, rng = random_model(seed, constrained=True), np.random.default_rng(seed)
    box, relaxed = relax(model)
    assert relaxed.bound <= enumerate_model(model)[2].min()
    for noise in 10.0 ** rng.uniform(-6, 1, 100):
        parts = [getattr(relaxed.multipliers, field.name) for field in fields(Multipliers)]
        multipliers = Multipliers(
            *(part + noise * rng.normal(size=np.shape(part)) for part in parts)
        )
        centre = relaxed.certificate.centre + noise * rng.normal(size=10)
        assert certify(model, box, multipliers, centre).bound <= relaxed.bound + 1e-7
        assert not proves_empty(model, box, multipliers)


def test_an_empty_relaxation_is_proved_empty():
    model = random_model(0, constrained=True)
    model = replace(
        model,
        admissible=replace(
            model.admissible, row_lower=np.array([9.0]), row_upper=np.array([np.inf])
        ),
    )
    assert relax(model)[1].bound == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("integer", [True, False])
@pytest.mark.parametrize("chain", [True, False])
def test_cutoff_tightening_keeps_every_control_below_the_cutoff(integer, chain):
    removed = {4: 0, 100: 0}  # By the solver's number of iterations.
    for seed in range(8):
        model = random_model(seed, integer=integer, chain=chain, constrained=seed % 2 == 0)
        controls, states, values = enumerate_model(model, np.linspace(-1, 1, 3 if integer else 5))
        first, _ = relax(model)
        for iterations, cutoff in product(removed, np.sort(values)[[0, 1, 4]] + 1e-10):
            box, relaxed = relax(model, first, max_iterations=iterations)
            tightener = CutoffTightener(model, relaxed.control)
            for _ in range(3):
                tightener.prepare(box, relaxed.certificate, cutoff, Runtime())
                box = tightener.tighten(box, relaxed.certificate, cutoff)
                assert holds(box, states[values <= cutoff], controls[values <= cutoff])
                relaxed = relax(model, box, max_iterations=iterations)[1]
            removed[iterations] += np.sum(box.control_width < 2)
    assert min(removed.values()) > 0


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("chain", [True, False])
def test_flows_do_not_exceed_the_maximum_flow_and_come_near_it(seed, chain):
    rng, size = np.random.default_rng(seed), 7
    model = random_model(seed, chain=chain, controls=size)
    edges = model.variation
    forward, backward, sinks = (
        rng.integers(0, 9, n).astype(float) for n in (len(edges.head), len(edges.head), size)
    )
    network = np.zeros((size + 1, size + 1), dtype=np.int32)
    network[edges.tail, edges.head], network[edges.head, edges.tail], network[:size, size] = (
        forward,
        backward,
        sinks,
    )
    expected = np.array(
        [maximum_flow(sp.csr_array(network), cell, size).flow_value for cell in range(size)]
    )
    graph, order = model.arcs
    found = graph_flows(
        graph, np.concatenate([forward, backward])[order], sinks, np.full(size, 50.0), 99
    )
    assert np.all(found <= expected) and np.all(found >= 0.8 * expected)
    if chain:
        assert chain_flows(sinks, forward, backward) == pytest.approx(expected)
