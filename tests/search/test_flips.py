from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.search.local import flips
from tests.models import dense_solution, enumerate_model, random_model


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
