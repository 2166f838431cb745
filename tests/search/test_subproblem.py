import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter

import dolfinx_mcc as mcc
from dolfinx_mcc.model import AdmissibleSet, Levels, Variation
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.local.cuts import Cuts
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


def on_a_grid(seed, count, levels):
    rng, cells = np.random.default_rng(seed), np.arange(count**2).reshape(count, count)
    tail, head = (np.append(cells[part], cells.T[part]) for part in (slice(-1), slice(1, None)))
    smooth = (gaussian_filter(rng.normal(size=cells.shape), 1.5).ravel() for _ in range(2))
    gradient, start = (field / field.std() for field in smooth)
    bounds = (np.full(count**2, end) for end in levels[[0, -1]])
    edges, none = Variation(head, tail, np.ones(len(head))), np.empty(0)
    admissible = AdmissibleSet(
        *bounds, True, edges, sp.csr_array((0, count**2)), none, none, levels=Levels(levels)
    )
    return (
        Subproblem(admissible, rng.uniform(0.8, 1.2, count**2), 0.3),
        gradient,
        admissible.clip(start),
    )


@pytest.mark.parametrize("radius", [4, 25, np.inf])
@pytest.mark.parametrize(("seed", "levels"), [(0, [0.0, 1.0]), (1, [-1.0, 0.0, 0.25, 1.0])])
def test_cuts_bracket_the_milp_and_come_near_it(seed, levels, radius):
    subproblem, gradient, control = on_a_grid(seed, 10, np.array(levels))
    cuts = Cuts(subproblem.admissible, subproblem.volumes, 0.3, gradient, control)
    exact = cuts.trial(subproblem.by_linear_program(gradient, control, radius, Clock())).change
    found = cuts.search(radius, Clock())
    assert found.best.distance <= radius and not subproblem.admissible.violation(found.best.control)
    assert found.limit - 1e-5 <= exact <= found.best.change + 1e-9
    assert found.best.change <= (1 - 1e-6 if radius == np.inf else 0.9) * exact < 0


def test_a_step_on_many_cells_keeps_a_constraint():
    subproblem, gradient, control = on_a_grid(2, 24, np.array([0.0, 1.0]))
    volume, limit = sp.csr_array(np.ones((1, 576))), np.array([control.sum()])
    admissible = replace(subproblem.admissible, rows=volume, row_lower=limit, row_upper=limit)
    step = replace(subproblem, admissible=admissible).step(gradient - 1, control, 10, Clock())
    assert step.sum() == control.sum() and gradient @ (step - control) < -5


@pytest.mark.parametrize("time_limit", [0, 60])
def test_a_time_limit_gives_the_best_step_so_far(time_limit):
    data = {"bounds": (0, 1), "radius": 2, "alpha": 0.1, "edges": [(0, 1), (1, 2), (2, 0)]}
    step = mcc.solve_slip_subproblem([-1, -3, -2], [0, 0, 0], time_limit=time_limit, **data)
    assert step.tolist() == ([0, 1, 1] if time_limit else [0, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_walks_grow_a_patch_of_which_no_single_cell_pays(seed):
    subproblem, noise, _ = on_a_grid(seed, 12, np.array([0.0, 1.0]))
    rows, columns = np.divmod(np.arange(144), 12)
    control = 1.0 * ((abs(rows - 5.5) < 4) & (columns > 8))
    gradient = -0.12 * (1 + 0.2 * noise)
    cuts = Cuts(subproblem.admissible, subproblem.volumes, 0.3, gradient, control)
    exact = cuts.trial(subproblem.by_linear_program(gradient, control, 17, Clock())).change
    (walks := cuts.walks(17)).search(-np.inf, Clock())
    found = cuts.trial(walks.best)
    assert found.distance <= 17 and found.change == pytest.approx(walks.change)
    assert exact - 1e-9 <= found.change <= 0.95 * exact < 0
