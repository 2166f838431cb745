"""Problems that McCormick's envelopes cannot close."""

import logging
import signal

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_mcc as mcc
from benchmarks import designs
from dolfinx_mcc.bounds.semidefinite.low_rank import LowRank
from dolfinx_mcc.bounds.semidefinite.shifts import ShiftSearch
from tests.simple import Simple, assert_solved

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def blobs():
    problem = designs.blobs(1e-2, designs.squares(12, MPI.COMM_SELF))
    return problem, mcc.solve(problem)


def test_solve_turns_to_the_semidefinite_bound_and_says_so(blobs, caplog):
    problem, best = blobs
    assert best.status == "optimal" and mcc.verify(problem, best, samples=100)
    with caplog.at_level(logging.INFO, "dolfinx_mcc"):
        mcc.solve(problem, rel_gap=0.1)
    first, *_, last = (line for line in caplog.messages if "bound: " in line)
    assert "bound: McCormick" in first and "bound: semidefinite" in last


def test_the_bound_alone_is_far_above_mccormicks(blobs):
    problem, best = blobs
    envelopes = mcc.Relaxation(problem)
    envelopes.tighten()
    solution = mcc.SemidefiniteRelaxation(problem).solve(tolerance=1e-2)
    assert envelopes.solve().lower_bound < 0.5 * best.upper_bound
    assert 0.95 * best.upper_bound < solution.lower_bound <= best.upper_bound
    assert solution.status == "optimal" and not solution.assumes_state_bounds
    assert np.abs(solution.state.x.array - best.state.x.array).max() < 0.1
    assert np.mean(np.round(solution.control.x.array) == best.control.x.array) > 0.9
    hurried = mcc.SemidefiniteRelaxation(problem).solve(time_limit=0)
    assert hurried.status == "inaccurate" and -np.inf < hurried.lower_bound <= best.upper_bound


@pytest.mark.parametrize(("owner", "name"), [(LowRank, "minimise"), (ShiftSearch, "best_bound")])
def test_a_signal_leaves_a_bracket_and_a_checkpoint(blobs, owner, name, monkeypatch, tmp_path):
    (problem, best), calls, original = blobs, [], getattr(owner, name)

    def signalling(*arguments, **options):
        calls.append(None)
        if len(calls) == 2:
            signal.raise_signal(signal.SIGINT)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, signalling)
    paused = mcc.solve(problem, checkpoint=tmp_path / "search")
    assert paused.status == "interrupted" and len(calls) <= 4
    assert 0 < paused.lower_bound <= best.upper_bound
    result = mcc.solve(problem, resume=tmp_path / "search")
    assert result.status == "optimal" and result.lower_bound <= best.upper_bound
    assert result.upper_bound == pytest.approx(best.upper_bound, rel=1e-4)


def resonant_patch(**options):
    simple = Simple(coefficient=30, **options)
    left = simple.function(lambda x: 1.0 * (x[0] < 0.5))
    simple.J = left * (simple.u - simple.target) ** 2 * designs.dx
    return simple


def test_a_solver_that_diverges_costs_nodes_but_not_the_optimum(monkeypatch):
    monkeypatch.setattr(LowRank, "_take_step", lambda solver, _: solver.point.fill(np.nan))
    simple = resonant_patch(parts=3)
    assert_solved(mcc.solve(simple.problem(), rel_gap=1e-7), simple.optimum())
    alone = mcc.SemidefiniteRelaxation(simple.problem()).solve()
    assert alone.status == "inaccurate" and -1e-12 < alone.lower_bound <= 0


def test_without_memory_for_any_relaxation_there_is_still_a_bracket():
    simple = resonant_patch(parts=3)
    result = mcc.solve(simple.problem(memory_budget=3e5), rel_gap=1e-7)
    assert_solved(result, simple.optimum())
    with pytest.raises(ValueError, match="This relaxation needs about"):
        mcc.SemidefiniteRelaxation(simple.problem(memory_budget=3e5)).solve()


@pytest.mark.parametrize(("cell", "cells"), [("interval", 24), ("triangle", 4), ("tetrahedron", 4)])
def test_pictures_and_files_of_a_result_without_an_envelope(cell, cells, tmp_path):
    problem = resonant_patch(cell=cell, cells=cells, parts=2).problem(bounds=(-6, 0))
    mcc.solve(problem, node_limit=1).save(tmp_path / "result")
    result = mcc.load_result(tmp_path / "result", problem)
    assert result.state_bounds is None and result.lower_bound > -np.inf
    picture = mcc.plot.envelope(result, tmp_path / "state.png")
    assert cell != "interval" or "no envelope" in picture.get_title()
    mcc.plot.to_paraview(result, tmp_path / "result.pvd")
    assert (tmp_path / "state.png").stat().st_size > 5000 and (tmp_path / "result.pvd").exists()


def test_a_continuous_resonator_gets_a_design_beyond_the_poles():
    problem = designs.layers(comm=MPI.COMM_SELF)
    result = mcc.solve(problem, rel_gap=0.013)
    # Angeris, Vučković and Boyd report the bound 0.639 and the design 0.642.
    assert result.status == "optimal" and result.lower_bound < 0.642 and result.upper_bound < 0.648
    assert mcc.solve_local(problem, "lbfgsb").value > 10 and mcc.verify(problem, result, samples=5)


def test_an_objective_that_falls_towards_a_resonance_gets_a_design_with_a_true_value():
    simple = Simple(coefficient=15, parts=1)
    simple.J = -simple.u * designs.dx
    result = mcc.solve(simple.problem(integer=False), node_limit=12)
    assert result.status == "node_limit" and result.lower_bound == -np.inf
    assert result.upper_bound < -10
    assert simple.plain().objective(result.control.x.array) == pytest.approx(
        result.upper_bound, rel=1e-7
    )
