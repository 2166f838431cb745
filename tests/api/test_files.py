import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import dolfinx_mcc as mcc
from tests.launch import started
from tests.simple import Simple

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def problem():
    return mcc.reference.inclusion(8, alpha=3e-3)


@pytest.fixture(scope="module")
def best(problem):
    return mcc.solve(problem, rel_gap=1e-6)


@pytest.fixture
def saved(best, tmp_path):
    best.save(tmp_path / "best.mcc")
    return tmp_path / "best.mcc"


def test_a_result_comes_back_whole(problem, best, saved):
    loaded = mcc.load_result(str(saved), mcc.reference.inclusion(8, alpha=3e-3))
    for name in (
        "lower_bound",
        "upper_bound",
        "gap",
        "status",
        "nodes",
        "history",
        "assumes_state_bounds",
    ):
        assert getattr(loaded, name) == getattr(best, name)
    for ours, theirs in zip(
        *((r.control, r.state, *r.state_bounds) for r in (loaded, best)), strict=True
    ):
        assert np.array_equal(ours.x.array, theirs.x.array)
    assert list(saved.parent.iterdir()) == [saved]


def test_a_result_without_a_design_comes_back(tmp_path):
    simple = Simple()
    lower = simple.function(lambda x: np.where(x[0] > 0.75, 1.0, -1.0))
    problem = simple.problem(bounds=(lower, lower), tv_budget=1)
    mcc.solve(problem).save(tmp_path / "none")
    loaded = mcc.load_result(tmp_path / "none", problem)
    assert (loaded.status, loaded.control, loaded.upper_bound) == ("infeasible", None, np.inf)


@pytest.mark.parametrize("kind", ["exact", "coarse"])
def test_tightened_bounds_come_back_with_their_assumption(problem, kind, tmp_path):
    tightened, fresh = (
        mcc.Relaxation(problem, kind, state_bounds=(-9, 9)),
        mcc.Relaxation(problem, kind),
    )
    tightened.tighten()
    tightened.save_bounds(tmp_path / "bounds")
    fresh.load_bounds(tmp_path / "bounds")
    assert fresh.solve().value == pytest.approx(tightened.solve().value, rel=1e-6)
    assert fresh.solve().assumes_state_bounds
    with pytest.raises(ValueError, match="another problem"):
        mcc.Relaxation(problem, "pointwise").load_bounds(tmp_path / "bounds")


def test_a_search_goes_on_from_its_checkpoint(problem, best, tmp_path):
    path = tmp_path / "search"
    result = mcc.solve(problem, node_limit=2, checkpoint=path)
    for _ in range(2):
        before, result = result, mcc.solve(problem, node_limit=2, checkpoint=path, resume=path)
        assert result.nodes == before.nodes + 2 and result.lower_bound >= before.lower_bound
        assert result.history[: len(before.history)] == before.history
    result = mcc.solve(problem, resume=path)
    assert result.status == "optimal" and result.lower_bound <= best.upper_bound
    assert result.upper_bound == pytest.approx(best.upper_bound, rel=1e-4)


@pytest.mark.parametrize(
    "first", [{"rel_gap": 0.3}, {"time_limit": 0}, {"rel_gap": 0.3, "state_bounds": (-9, 9)}]
)
def test_a_resumed_search_reaches_a_narrower_gap(problem, best, first, tmp_path):
    mcc.solve(problem, checkpoint=tmp_path / "search", **first)
    result = mcc.solve(problem, rel_gap=1e-6, resume=tmp_path / "search")
    assert result.status == "optimal" and result.assumes_state_bounds == ("state_bounds" in first)
    assert result.upper_bound == pytest.approx(best.upper_bound, rel=1e-6)


def test_a_kill_during_a_write_leaves_the_last_good_file(problem, best, tmp_path):
    program = """
import os, signal, sys, numpy as np, dolfinx_mcc as mcc
savez, calls = np.savez, []
def dying(file, **arrays):
    calls.append(None)
    if len(calls) == 8:
        file.write(b"PK half a file")
        file.flush()
        os.kill(os.getpid(), signal.SIGKILL)
    savez(file, **arrays)
np.savez = dying
mcc.solve(mcc.reference.inclusion(8, alpha=3e-3), checkpoint=sys.argv[1], checkpoint_interval=0)
"""
    with started("-c", program, tmp_path / "search") as process:
        assert process.wait(timeout=120) == -signal.SIGKILL
    result = mcc.solve(problem, resume=tmp_path / "search", node_limit=0)
    assert 0 < result.lower_bound <= best.upper_bound


def test_a_damaged_file_is_refused(problem, saved):
    whole = saved.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(b"control.npy") + 300] ^= 1
    for damaged in (b"", b"text", whole[:100], whole[: len(whole) // 2], whole[:-1], flipped):
        saved.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            mcc.load_result(saved, problem)


def rewrite(path, **changes):
    with np.load(path) as archive:
        arrays = dict(archive)
    with path.open("wb") as file:
        np.savez(file, **arrays | changes)


def test_a_newer_a_pickled_a_missing_or_a_different_kind_of_file_is_refused(problem, saved):
    with pytest.raises(ValueError, match="is a result file, not a checkpoint file"):
        mcc.solve(problem, resume=saved)
    with pytest.raises(FileNotFoundError):
        mcc.solve(problem, resume=saved.with_name("other"))
    rewrite(saved, header=json.dumps({"package": "dolfinx_mcc", "format": 2}))
    with pytest.raises(ValueError, match="format 2, which is newer"):
        mcc.load_result(saved, problem)
    rewrite(saved, control=np.array([{}]))
    with pytest.raises(ValueError, match="not a dolfinx_mcc file"):
        mcc.load_result(saved, problem)


@pytest.mark.parametrize(
    ("values", "change", "part"),
    [
        ({"cells": 20}, {}, "sizes"),
        ({"diffusion": 1 + 1e-8}, {}, "operator"),
        ({"coefficient": 3 + 1e-8}, {}, "product term"),
        ({"source": 6 + 1e-8}, {}, "source"),
        ({"offset": 1e-8}, {}, "objective's constant"),
        ({}, {"alpha": 1.0001e-3}, "weight alpha"),
        ({}, {"bounds": (-1, 2)}, "control bounds"),
        ({}, {"integer": False}, "integrality"),
        ({}, {"tv_budget": 9}, "budget"),
    ],
)
def test_a_file_for_another_problem_is_refused(values, change, part, tmp_path):
    mcc.solve(Simple().problem()).save(tmp_path / "result")
    with pytest.raises(ValueError, match=f"another problem: they differ in the {part}"):
        mcc.load_result(tmp_path / "result", Simple(**values).problem(**change))


def test_files_of_format_1_still_open(tmp_path):
    problem = mcc.reference.inclusion(6, alpha=3e-3)
    result = mcc.load_result(DATA / "result-1.mcc", problem)
    assert result.status == "optimal" and mcc.verify(problem, result)

    shutil.copy(DATA / "checkpoint-1.mcc", tmp_path / "search")
    paused = mcc.solve(problem, resume=tmp_path / "search", node_limit=0)
    assert (paused.status, paused.nodes) == ("node_limit", 3)
    assert mcc.solve(problem, resume=tmp_path / "search").upper_bound == pytest.approx(
        result.upper_bound, rel=1e-4
    )

    relaxation = mcc.Relaxation(problem)
    before = relaxation.solve().value
    relaxation.load_bounds(DATA / "bounds-1.mcc")
    assert before < relaxation.solve().value < result.upper_bound
