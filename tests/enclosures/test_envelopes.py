from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from dolfinx_mcc.backends.factor import Factor
from dolfinx_mcc.backends.lp import LinearSolver
from dolfinx_mcc.enclosures import first_bounds
from dolfinx_mcc.enclosures.sweep import Sweep
from dolfinx_mcc.enclosures.tightening import Tightener
from dolfinx_mcc.model import Ellipsoid
from dolfinx_mcc.runtime import Runtime
from tests.models import dense_solution, enumerate_model, holds, random_model

SEEDS = range(8)


def many_states(model):
    controls = np.random.default_rng(0).uniform(-1, 1, (50, model.num_controls))
    random = [dense_solution(model, c)[0] for c in controls if not model.admissible.rows.shape[0]]
    return np.vstack([enumerate_model(model)[1], *random])


def tightener_for(model, **options):
    return Tightener(model, first_bounds.prove_bounds(model, Runtime()), Runtime(), **options)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", [{}, {"monotone": True}, {"constrained": True}])
def test_all_methods_keep_every_state_and_reach_one_fixed_point(seed, kind):
    model = random_model(seed, **kind)
    auto, sequential, parallel = (tightener_for(model, tolerance=1e-8) for _ in range(3))
    assert holds(auto.box, many_states(model))
    assert (
        auto.by_all_means() and sequential.by_lp(parallel=False) and parallel.by_lp(parallel=True)
    )
    for other in (auto, sequential, parallel):
        assert holds(other.box, many_states(model))
        assert other.box.gain_over(sequential.box, model.probes) < 1e-6


@pytest.mark.parametrize("seed", SEEDS)
def test_sweeps_alone_reach_the_true_range_of_a_monotone_model(seed):
    model = random_model(seed, monotone=True)
    tightener, states = tightener_for(model), enumerate_model(model)[1]
    assert tightener.by_sweeps()
    assert tightener.box.state_lower == pytest.approx(states.min(axis=0))
    assert tightener.box.state_upper == pytest.approx(states.max(axis=0))


@pytest.mark.parametrize("memory", [1e9, 0.0])
def test_a_sweep_spreads_by_the_absolute_response_whether_or_not_it_is_stored(memory):
    model, slopes = random_model(0), np.linspace(-1, 1, 8)
    sweep = Sweep(model, slopes, model.probes, Runtime(memory_budget=memory))
    inputs = sp.hstack([model.coupling, model.control_coupling]).toarray()
    response, radius = np.linalg.solve(model.linearised(slopes).toarray(), inputs), np.arange(12.0)
    assert sweep.response.is_cheap == (memory > 0)
    assert sweep.response.spread(radius) == pytest.approx(np.abs(response) @ radius, rel=1e-10)


@pytest.fixture
def sloppy_solves(monkeypatch):
    rng = np.random.default_rng(0)

    def sloppy(solve):
        return lambda self, rhs: solve(self, rhs) * rng.uniform(0.99, 1.01, rhs.shape)

    for name in ("solve", "solve_transposed"):
        monkeypatch.setattr(Factor, name, sloppy(getattr(Factor, name)))


@pytest.mark.parametrize("seed", SEEDS)
def test_sloppy_linear_solves_leave_the_bounds_from_ellipsoids_valid(seed, sloppy_solves):
    model = random_model(seed)
    controls, states, values = enumerate_model(model)
    assert holds(first_bounds._by_energy(model, Runtime()), many_states(model))
    assert holds(first_bounds.bounds_below(model, values.min(), Runtime()), states[values.argmin()])

    # With one control and an ellipsoid that is a point, only the errors give the bounds a width.
    box = tightener_for(model).box.with_controls(controls[0], controls[0])
    point = Ellipsoid(np.concatenate([states[0], controls[0]]), 0.0)
    for shift in (0.1, 10.0):
        sweep = Sweep(model, controls[0][model.product_control], model.probes, Runtime(), shift)
        tightened = sweep.tighten(box, point)
        assert holds(tightened, states[0])
        assert tightened.state_width.sum() < box.state_width.sum()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("monotone", [False, True])
def test_sloppy_linear_solves_only_widen_the_bounds(seed, monotone, sloppy_solves):
    model = random_model(seed, monotone=monotone)
    tightener = tightener_for(model)
    first = tightener.box
    tightener.by_sweeps()
    tightener.by_policies(rounds=2)
    assert holds(tightener.box, many_states(model))
    assert tightener.box.state_width.sum() < first.state_width.sum()


@pytest.mark.parametrize("seed", range(4))
def test_sloppy_linear_solves_cut_off_no_state_in_rounds(seed, sloppy_solves):
    model = random_model(seed)
    tightener = tightener_for(model, max_rounds=3)
    first = tightener.box
    tightener.by_rounds()
    assert holds(tightener.box, many_states(model))
    assert tightener.box.state_width.sum() < first.state_width.sum()


@pytest.mark.parametrize("fault", ["raises", "nan", "sloppy", "infeasible"])
def test_a_faulty_lp_solver_cuts_off_no_state(fault, monkeypatch):
    model, rng, solve = random_model(0), np.random.default_rng(0), LinearSolver.solve

    def faulty(self, clock):
        solution = solve(self, clock)
        if fault == "raises":
            raise RuntimeError("injected")
        if fault == "infeasible":
            return replace(solution, status="infeasible", multipliers=-solution.multipliers)
        noise = np.nan if fault == "nan" else rng.uniform(0.7, 1.3, len(solution.multipliers))
        return replace(solution, point=solution.point / 2, multipliers=solution.multipliers * noise)

    monkeypatch.setattr(LinearSolver, "solve", faulty)
    tightener = tightener_for(model, max_rounds=5)
    tightener.by_lp(parallel=False)
    assert tightener.work.linear_programs > 0
    assert holds(tightener.box, many_states(model))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_energy_estimate_holds_every_state(seed, sign):
    model = random_model(seed)
    parts = ("operator", "coupling", "control_coupling", "source")
    model = replace(model, **{part: sign * getattr(model, part) for part in parts})
    assert holds(first_bounds._by_energy(model, Runtime()), many_states(model))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_objective_bounds_the_states_below_a_cutoff(seed):
    model = random_model(seed)
    _, states, values = enumerate_model(model)
    box = first_bounds.bounds_below(model, np.median(values), Runtime())
    assert holds(box, states[values <= np.median(values)])


def test_no_bounds_are_proved_across_a_resonance():
    model = random_model(0, monotone=True)
    model = replace(model, coupling=100 * model.coupling)
    signs = {
        np.sign(np.linalg.det(model.linearised(w[model.product_control]).toarray()))
        for w in enumerate_model(model)[0]
    }
    assert signs == {-1, 1}
    assert first_bounds.prove_bounds(model, Runtime()) is None


def test_the_negative_part_of_the_inverse_serves_when_that_of_the_response_is_too_large():
    model, slopes = random_model(0, monotone=True), np.zeros(8)
    operator = model.operator.toarray()
    operator[0, 1] = 2.0  # Enough to give the inverse a negative entry.
    model = replace(model, operator=sp.csr_array(operator), coupling=random_model(0).coupling)
    inverse, radius = np.linalg.inv(operator), np.arange(12.0)
    memory = 32 * 12 * (2 * np.sum(inverse < 0) + 1)
    response = Sweep(model, slopes, model.probes, Runtime(memory_budget=memory)).response
    assert response.is_cheap and not response.is_monotone
    assert response.spread(radius) == pytest.approx(
        np.abs(inverse) @ abs(model.coupling) @ radius[:8]
    )
