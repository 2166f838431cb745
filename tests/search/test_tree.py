from dataclasses import replace

import numpy as np
import pytest

from dolfinx_mcc.backends import qp
from dolfinx_mcc.backends.lp import LinearSolver
from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search import branching, heuristics
from dolfinx_mcc.search.driver import Search
from dolfinx_mcc.search.incumbent import Design, Incumbent
from dolfinx_mcc.search.target import Target
from dolfinx_mcc.search.tree import Tree
from tests.models import enumerate_model, random_model


def search(model, gap=1e-8, runtime=None, **options):
    incumbent, tree = Incumbent(model), Tree()
    status = Search(
        incumbent, tree, Target(gap), ["piqp", "clarabel"], runtime or Runtime(), **options
    ).run()
    return status, incumbent, tree


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("kind", [{}, {"chain": False}, {"constrained": True}])
def test_the_search_finds_the_enumerated_optimum(seed, kind):
    model = random_model(seed, controls=5, **kind)
    optimum = enumerate_model(model)[2].min()
    status, incumbent, tree = search(model)
    assert status == "optimal"
    assert incumbent.value == pytest.approx(optimum, rel=1e-8)
    assert all(record.lower_bound <= optimum + 1e-12 for record in tree.history)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_no_bound_is_wrong_when_only_the_leaves_give_designs(seed, change):
    # With a good incumbent from the start, a wrongly pruned optimum would go unnoticed.
    change(heuristics=(heuristics.Constants,))
    model = random_model(seed, controls=5, chain=seed % 2 == 0)
    status, incumbent, _ = search(model)
    assert status == "optimal"
    assert incumbent.value == pytest.approx(enumerate_model(model)[2].min(), rel=1e-8)


@pytest.mark.slow
def test_continuous_searches_converge_by_splitting_controls_and_states(monkeypatch):
    kinds, parts = set(), branching.Split.parts
    monkeypatch.setattr(
        branching.Split, "parts", lambda s, box: kinds.add(s.on_state) or parts(s, box)
    )
    for seed in range(12):
        model = random_model(seed, integer=False, constrained=seed % 3 == 0)
        on_grid = enumerate_model(model, np.linspace(-1, 1, 7))[2].min()
        status, incumbent, tree = search(model, gap=1e-6)
        assert status == "optimal"
        assert tree.lower <= on_grid and incumbent.value <= on_grid + 1e-6 * abs(on_grid)
    assert kinds == {False, True}


def inject(fault, monkeypatch, solvers=("piqp", "clarabel")):
    solve, rng = qp.solve_qp, np.random.default_rng(0)

    def faulty(program, solver, effort):
        solution = solve(program, solver, effort)
        point, multipliers = solution.point, solution.multipliers
        if solver not in solvers:
            return solution
        if fault == "raises":
            raise RuntimeError("injected")
        if fault == "nan":
            return replace(solution, point=point * np.nan, multipliers=multipliers * np.nan)
        if fault == "infeasible":
            return replace(solution, status="infeasible", multipliers=1e9 * multipliers)
        noise = (rng.normal(1, 0.2, len(part)) for part in (point, multipliers))
        return replace(solution, point=point * next(noise), multipliers=multipliers * next(noise))

    monkeypatch.setattr(qp, "solve_qp", faulty)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["raises", "nan", "sloppy", "infeasible"])
@pytest.mark.parametrize("seed", range(3))
def test_faulty_qp_solvers_cost_nodes_but_not_the_optimum(fault, seed, monkeypatch):
    inject(fault, monkeypatch)
    model = random_model(seed, constrained=seed == 2)
    optimum = enumerate_model(model)[2].min()
    status, incumbent, tree = search(model)
    assert status == "optimal" and tree.lower <= optimum + 1e-12
    assert incumbent.value == pytest.approx(optimum, rel=1e-8)


@pytest.mark.parametrize("fault", ["raises", "nan", "sloppy", "infeasible"])
def test_the_second_solver_makes_up_for_the_first(fault, monkeypatch):
    model = random_model(1)
    expected = search(model, node_limit=1)[2].history[1].lower_bound
    inject(fault, monkeypatch, solvers=["piqp"])
    assert search(model, node_limit=1)[2].history[1].lower_bound == pytest.approx(
        expected, rel=1e-6
    )


def test_a_failing_milp_solver_does_not_end_the_search(monkeypatch):
    monkeypatch.setattr(LinearSolver, "solve", lambda *_: 1 / 0)
    model = random_model(2, constrained=True, chain=False)
    assert search(model)[1].value == pytest.approx(enumerate_model(model)[2].min())


def test_an_open_tree_that_outgrows_the_memory_ends_the_search():
    model = random_model(0, controls=5)
    status, _, tree = search(model, runtime=Runtime(memory_budget=100.0))
    assert status == "memory_limit"
    assert tree.lower <= enumerate_model(model)[2].min()


@pytest.mark.parametrize("gap", [0.3, 1.0, 2.0, 50.0])
def test_the_cutoff_falls_with_the_best_value(gap):
    designs = (Design(value, None, None, 0.0, 0.0, "") for value in np.linspace(9.5, -9.5, 20))
    assert np.all(np.diff([Target(gap).cutoff(design) for design in designs]) < 0)
