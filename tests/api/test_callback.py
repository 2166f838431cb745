from itertools import pairwise

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_mcc as mcc
from benchmarks.standard import mechanics


@pytest.fixture(scope="module")
def problem():
    return mcc.reference.inclusion(6, alpha=3e-3)


def brackets(results):
    return [(result.lower_bound, result.upper_bound) for result in results]


def test_each_call_has_a_true_result_that_is_better_than_the_last(problem):
    seen, functional = [], mcc.ReducedFunctional(problem)
    result = mcc.solve(problem, callback=seen.append)
    assert len(seen) > 2 and brackets(seen)[-1] == brackets([result])[0]
    for (lower, upper), (next_lower, next_upper) in pairwise(brackets(seen)):
        assert next_lower >= lower and next_upper <= upper
        assert (next_lower, next_upper) != (lower, upper)
    for each in seen:
        assert functional.objective(each.control) == pytest.approx(each.upper_bound)
    assert mcc.verify(problem, seen[len(seen) // 2])


def test_watching_does_not_change_the_search(problem):
    quiet, watched = (mcc.solve(problem, callback=f) for f in (None, lambda _: None))
    assert [record[1:] for record in quiet.history] == [record[1:] for record in watched.history]


@pytest.mark.parametrize("calls", [1, 3])
def test_a_true_return_ends_the_search_with_that_result(problem, calls):
    seen = []
    result = mcc.solve(problem, callback=lambda each: seen.append(each) or len(seen) == calls)
    assert result.status == "interrupted" and len(seen) == calls
    assert brackets([result]) == brackets(seen)[-1:]


def test_certify_shows_the_given_design_with_a_rising_bound(problem):
    seen = []
    result = mcc.certify(problem, 1.0, callback=lambda r: seen.append(r) or r.lower_bound > 0)
    assert result.status == "interrupted" and seen[-1].lower_bound > 0
    assert {each.upper_bound for each in seen} == {result.upper_bound}
    assert seen[-1].better.upper_bound < result.upper_bound


def test_a_design_is_shown_only_within_its_limits():
    seen, problem = [], mechanics.light_beam(6, comm=MPI.COMM_SELF)
    mcc.solve(problem, node_limit=0, callback=lambda r: seen.append(r) or r.gap < 0.2)
    assert len(seen) > 1 and all(each.constraint_values[0] <= 190 for each in seen)


def test_a_callback_must_be_a_function_and_its_error_is_raised(problem):
    with pytest.raises(TypeError, match="callback must be a function"):
        mcc.solve(problem, callback=3)
    with pytest.raises(ZeroDivisionError):
        mcc.solve(problem, callback=lambda _: 1 / 0)


def test_a_checkpoint_gives_the_best_so_far_while_the_search_runs(problem, tmp_path):
    path, pairs = tmp_path / "search.npz", []

    def compare(result):
        pairs.append((result, mcc.load_result(path, problem)))

    mcc.solve(problem, checkpoint=path, checkpoint_interval=0, callback=compare)
    for result, stored in pairs:
        assert stored.status == "interrupted"
        assert brackets([stored])[0] == pytest.approx(brackets([result])[0])
        assert np.array_equal(stored.control.x.array, result.control.x.array)
        assert stored.state.x.array == pytest.approx(result.state.x.array)
    stored.save(tmp_path / "result.npz")
    assert mcc.verify(problem, mcc.load_result(tmp_path / "result.npz", problem))


def test_a_search_resumes_from_any_checkpoint_that_a_better_design_has_caused(tmp_path):
    problem, path, files = mechanics.beam(6, comm=MPI.COMM_SELF), tmp_path / "search.npz", []
    options = {"checkpoint": path, "checkpoint_interval": 0, "rel_gap": 0.2}
    best = mcc.solve(problem, callback=lambda _: files.append(path.read_bytes()), **options)
    for contents in files:
        path.write_bytes(contents)
        resumed = mcc.solve(problem, resume=path, rel_gap=0.2)
        assert resumed.status == "optimal" and resumed.lower_bound <= best.upper_bound
