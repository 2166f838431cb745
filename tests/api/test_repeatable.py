"""Work steers the search, and seconds only stop it."""

import time

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_mcc as mcc
from benchmarks import designs, structures
from dolfinx_mcc.runtime import clock
from tests.sizes import as_if_large

PROBLEMS = {
    "annealing and branching": lambda: designs.resonator(11, comm=MPI.COMM_SELF),
    "a constraint": lambda: designs.rim(11, MPI.COMM_SELF),
    "descent": lambda: designs.resonator(11, integer=False, comm=MPI.COMM_SELF),
    "SIMP": lambda: structures.heat_sink(12, MPI.COMM_SELF),
}


def at_speed(monkeypatch, speed):
    monkeypatch.setattr(clock, "perf_counter", lambda: speed * time.perf_counter())


def path(result):
    return [record[1:] for record in result.history], result.control.x.array.tobytes()


@pytest.mark.extended
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_clock_of_another_speed_changes_nothing(name, monkeypatch, change, tmp_path):
    change(work_limit=1.5)
    problem, options = PROBLEMS[name](), {"rel_gap": 1e-7, "seed": 3}
    first = mcc.solve(problem, **options)
    assert len(first.history) > 2
    at_speed(monkeypatch, 200.0)
    assert path(mcc.solve(PROBLEMS[name](), checkpoint=tmp_path / "a", **options)) == path(first)
    at_speed(monkeypatch, 1e-3)
    assert path(mcc.solve(problem, time_limit=1000, **options)) == path(first)


@pytest.mark.slow
def test_the_methods_for_large_problems_repeat(monkeypatch, change):
    change(work_limit=1.5, coarsest_cells=10)
    with as_if_large():
        first = mcc.solve(designs.sources(8, MPI.COMM_SELF))
        at_speed(monkeypatch, 200.0)
        assert path(mcc.solve(designs.sources(8, MPI.COMM_SELF))) == path(first)


@pytest.mark.slow
def test_a_time_limit_ends_the_same_path_early(monkeypatch):
    """Here time passes with the work, so that the limit falls in the middle on any machine."""
    problem = designs.resonator(11, comm=MPI.COMM_SELF)
    monkeypatch.setattr(clock, "perf_counter", lambda: 1e-7 * clock.work.reading())
    whole = mcc.solve(problem, node_limit=8, rel_gap=1e-7)
    cut = mcc.solve(problem, time_limit=0.7 * whole.time, rel_gap=1e-7)
    shared = [record[1:] for record in cut.history if record.time < 0.4 * whole.time]
    assert cut.status == "time_limit" and len(shared) > 1
    assert shared == [record[1:] for record in whole.history[: len(shared)]]


@pytest.mark.slow
def test_another_seed_takes_another_path_to_a_valid_bracket(change):
    change(work_limit=1.5)
    problem = designs.resonator(11, comm=MPI.COMM_SELF)
    first, other = (mcc.solve(problem, rel_gap=1e-7, seed=seed) for seed in (0, 1))
    assert path(first) != path(other)
    assert max(first.lower_bound, other.lower_bound) <= min(first.upper_bound, other.upper_bound)
    assert np.isfinite(first.gap)
