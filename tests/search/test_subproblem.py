import itertools
from dataclasses import replace

import numpy as np
import pytest

import dolfinx_mcc as mcc
from dolfinx_mcc.model import Levels
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.local.subproblem import Subproblem
from tests.models import enumerate_model, random_model


@pytest.mark.parametrize("seed", range(30))
def test_both_solvers_find_the_enumerated_minimum(seed):
    rng, size, on_chain = np.random.default_rng(seed), 6, seed % 3 > 0
    gradient, lower = rng.normal(size=size), rng.integers(-2, 1, size)
    upper = lower + rng.integers(0, 3, size)
    control, radius, alpha = rng.integers(lower, upper + 1), rng.uniform(0, 3), rng.uniform(0, 1)
    edges = np.array([(i, i + 1) for i in range(size - 1)] + ([] if on_chain else [(0, 3), (5, 1)]))
    weights, volumes = (
        rng.uniform(0.2, 1, len(edges)),
        0.5 if on_chain else rng.uniform(0.2, 1, size),
    )

    def cost(v):
        if np.sum(volumes * np.abs(v - control)) > radius or np.any((v < lower) | (v > upper)):
            return np.inf
        return gradient @ v + alpha * weights @ np.abs(v[edges[:, 0]] - v[edges[:, 1]])

    best = min(cost(np.array(v)) for v in itertools.product(*map(range, lower, upper + 1)))
    data = {"bounds": (lower, upper), "radius": radius, "alpha": alpha, "volumes": volumes}
    for method in ("dp", "milp", "auto")[not on_chain :]:
        step = mcc.solve_slip_subproblem(
            gradient, control, edges=edges, edge_weights=weights, method=method, **data
        )
        assert cost(step) == pytest.approx(best, abs=1e-9)


def test_both_solvers_agree_on_a_long_chain():
    gradient, control = np.sin(np.linspace(0, 20, 120)), np.repeat([-2, 1, 0], 40)
    data = {"bounds": (-4, 4), "radius": 37, "alpha": 0.8}
    steps = [mcc.solve_slip_subproblem(gradient, control, method=m, **data) for m in ("dp", "milp")]
    costs = [gradient @ v + 0.8 * np.abs(np.diff(v)).sum() for v in (*steps, control)]
    assert costs[0] == pytest.approx(costs[1]) and costs[0] < costs[2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"control": [0.5, 0]}, "not integer"),
        ({"control": [0, 0, 0]}, "control must be"),
        ({"gradient": [np.nan, 0]}, "gradient must be"),
        ({"edges": [(0, 2)]}, "edges must be"),
        ({"volumes": [1, 2], "method": "dp"}, "chain of equal cells"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    data = {"gradient": [1, 1], "control": [0, 0], "bounds": (0, 1), "radius": 1, "alpha": 0}
    with pytest.raises(ValueError, match=message):
        mcc.solve_slip_subproblem(**data | change)


@pytest.mark.parametrize("seed", range(6))
def test_a_step_between_listed_levels_is_the_enumerated_one(seed):
    rng, levels = np.random.default_rng(seed), np.array([-1.0, -0.9, 0.25, 1.0])
    model = random_model(seed, chain=False, constrained=seed % 2 == 0)
    admissible = replace(model.admissible, levels=Levels(levels), lower=levels[[0, 1, 0, 2]])
    controls = enumerate_model(replace(model, admissible=admissible), levels)[0]
    start, gradient, volumes = rng.choice(controls), rng.normal(size=4), rng.uniform(0.5, 1, 4)
    near = controls[np.abs(controls - start) @ volumes <= 1.5]
    values = near @ gradient + 0.2 * np.array([*map(admissible.variation, near)])
    step = Subproblem(admissible, volumes, 0.2).by_linear_program(gradient, start, 1.5, Clock())
    assert np.array_equal(step, near[np.argmin(values)])
