import json
import resource
import shutil
import signal
from pathlib import Path

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import dolfinx_mcc as mcc
from benchmarks import structures
from tests.energy_cases import Structure
from tests.launch import started
from tests.plain import boundary_dofs
from tests.simple import Simple, assert_solved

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


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_a_full_disk_costs_neither_the_result_nor_the_older_checkpoint(problem, best, tmp_path):
    path = tmp_path / "search"
    mcc.solve(problem, node_limit=1, checkpoint=path)
    older, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.warns(UserWarning, match="could not be written.*File too large"):
            result = mcc.solve(problem, resume=path, checkpoint=path, checkpoint_interval=0)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result.status == "optimal" and result.upper_bound == pytest.approx(best.upper_bound)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == older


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
    rewrite(saved, header=json.dumps({"package": "dolfinx_mcc", "format": 5}))
    with pytest.raises(ValueError, match="format 5, which is newer"):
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


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_files_of_every_format_open(number, tmp_path):
    problem = mcc.reference.inclusion(6, alpha=3e-3)
    result = mcc.load_result(DATA / f"result-{number}.mcc", problem)
    assert result.status == "optimal" and mcc.verify(problem, result)

    shutil.copy(DATA / f"checkpoint-{number}.mcc", tmp_path / "search")
    paused = mcc.solve(problem, resume=tmp_path / "search", node_limit=0)
    assert (paused.status, paused.nodes) == ("node_limit", 3)
    assert mcc.solve(problem, resume=tmp_path / "search").upper_bound == pytest.approx(
        result.upper_bound, rel=1e-4
    )

    relaxation = mcc.Relaxation(problem)
    before = relaxation.solve().value
    relaxation.load_bounds(DATA / f"bounds-{number}.mcc")
    assert before < relaxation.solve().value < result.upper_bound


def with_load_cases():
    return structures.cantilever(0.3, rows=2, loads=2)


def with_levels_and_readings():
    s = Simple()
    J = mcc.Readings(s.u, [0.2, 0.5, 0.9], [0.4, 0.5, 0.1])
    return s.problem(J=J, bounds=None, levels=[-0.5, 0, 0.9])


@pytest.mark.parametrize("state", [with_load_cases, with_levels_and_readings])
def test_stored_results_of_other_kinds_of_problem_open(state):
    problem = state()
    stored = mcc.load_result(DATA / f"result-2-{state.__name__}.mcc", problem)
    assert stored.status == "optimal" and mcc.verify(problem, stored)
    assert stored.upper_bound == pytest.approx(mcc.solve(problem).upper_bound, rel=1e-4)


def with_limits(cap=0.6, factor=1.0, cost=1e-3, peak=1.0):
    s = Simple()
    limit = mcc.Constraint(factor * s.u, upper=cap, space=s.u.function_space)
    J = s.J + cost * abs(s.w) * dx + mcc.Maximum([peak * s.u * dx, 0.3 * (1 - s.w) * dx])
    return s.problem(J=J, bounds=(-1, 2), constraints=[limit])


def test_a_stored_result_under_limits_opens_with_their_values():
    stored = mcc.load_result(DATA / "result-3-with_limits.mcc", problem := with_limits())
    assert stored.status == "optimal" and mcc.verify(problem, stored)
    assert stored.constraint_values == pytest.approx([stored.state.x.array.max()])


@pytest.mark.parametrize("name", ["cap", "factor", "cost", "peak"])
def test_a_file_for_other_responses_is_refused(name):
    usual = {"cap": 0.6, "cost": 1e-3}.get(name, 1.0)
    with pytest.raises(ValueError, match="another problem: they differ in the responses"):
        mcc.load_result(DATA / "result-3-with_limits.mcc", with_limits(**{name: usual * 1.000001}))


def test_no_file_is_taken_for_one_with_or_without_responses(tmp_path):
    s = Simple()
    plain, limited = s.problem(), s.problem(constraints=[mcc.Constraint(s.u * dx, upper=0.48)])
    for saved, other in ((plain, limited), (limited, plain)):
        mcc.solve(saved, node_limit=1, checkpoint=tmp_path / "search")
        assert mcc.solve(saved, resume=tmp_path / "search").status == "optimal"
        with pytest.raises(ValueError, match="they differ in the responses"):
            mcc.solve(other, resume=tmp_path / "search")


def with_small_units(cost):
    """The state is near 1e-7, so its block of the Hessian dwarfs that of the control."""
    s = Simple(cells=16, parts=8, coefficient=20, source=30e-7)
    s.J = 0.5 * (1e7 * s.u - 1.8 * ufl.sin(np.pi * s.x[0])) ** 2 * dx
    s.J += fem.Constant(s.mesh, cost) * s.w**2 * dx
    return s.problem(bounds=(0, 1), alpha=1e-4)


def with_small_slope(slope):
    s = Simple(source=6e-13, weight=1e26)
    s.target.x.array[:] *= 1e-13
    s.J += fem.Constant(s.mesh, slope) * s.w * dx
    return s.problem()


def with_wide_upper_bound(lower):
    s = Simple(coefficient=0)
    s.F += s.w * s.v * dx
    return s.problem(bounds=(lower, 1e20))


def with_two_constraints(limit):
    s = Simple()
    return s.problem(
        constraints=[
            mcc.Constraint(1e14 * s.w * dx, upper=1e14),
            mcc.Constraint(s.w * dx, upper=limit),
        ]
    )


def with_offset_target(height):
    s = Simple(coefficient=0)
    s.F += s.w * s.v * dx
    s.bcs = [fem.dirichletbc(1e6, boundary_dofs(s.u.function_space), s.u.function_space)]
    s.target.x.array[:] += 1e6
    s.target.x.array[7] += height
    return s.problem()


def with_change_that_cancels(size):
    """The added constraint row is orthogonal to the probe of format 1."""
    s, probe = Simple(), 1 + (np.arange(4) * (np.sqrt(5) - 1) / 2) % 1
    weights = s.partition.function(1 + size * np.array([probe[1], -probe[0], 0, 0]))
    return s.problem(constraints=[mcc.Constraint(weights * s.w * dx, upper=0.1)])


def with_faint_load(source):
    """The control's load is 1e10 times as large."""
    s = Simple(coefficient=0, source=source)
    s.F += s.w * s.v * dx
    return s.problem()


NEAR_MISSES = [
    (with_small_units, 5.0, 0.01, "objective's quadratic part"),
    (with_small_slope, 0.0, 0.01, "objective's linear part"),
    (with_wide_upper_bound, -1, -2, "control bounds"),
    (with_two_constraints, 0.3, -0.3, "constraints"),
    (with_offset_target, 0.0, 3e-6, "objective's linear part"),
    (with_change_that_cancels, 0.0, 0.5, "constraints"),
    (with_faint_load, 1e-10, 1.1e-10, "source"),
]


@pytest.mark.parametrize(("state", "saved_for", "other", "part"), NEAR_MISSES)
def test_a_change_that_is_small_beside_another_block_is_noticed(
    state, saved_for, other, part, tmp_path
):
    mcc.solve(state(saved_for), checkpoint=tmp_path / "search").save(tmp_path / "result")
    assert mcc.load_result(tmp_path / "result", state(saved_for)).status == "optimal"
    with pytest.raises(ValueError, match=f"differ in the {part}"):
        mcc.load_result(tmp_path / "result", state(other))
    with pytest.raises(ValueError, match=f"differ in the {part}"):
        mcc.solve(state(other), resume=tmp_path / "search")


@pytest.mark.parametrize(("state", "saved_for", "other", "part"), NEAR_MISSES[:4])
def test_format_1_is_checked_block_by_block(state, saved_for, other, part):
    path = DATA / f"checkpoint-1-{state.__name__}.mcc"
    assert mcc.solve(state(saved_for), resume=path).status == "optimal"
    with pytest.raises(ValueError, match=f"differ in the {part}"):
        mcc.solve(state(other), resume=path)


@pytest.mark.parametrize(
    ("column", "factor", "message"),
    [(3, 1 + 1e-6, "objective of the stored design"), (2, 1e3, "below the stored bound")],
)
def test_format_1_is_refused_if_its_bounds_do_not_hold(column, factor, message, tmp_path):
    shutil.copy(DATA / "result-1.mcc", tmp_path / "result")
    with np.load(tmp_path / "result") as archive:
        history = archive["history"]
    history[-1, column] *= factor
    rewrite(tmp_path / "result", history=history)
    with pytest.raises(ValueError, match=message):
        mcc.load_result(tmp_path / "result", mcc.reference.inclusion(6, alpha=3e-3))


def test_bounds_on_another_partition_of_equal_size_are_refused(problem, tmp_path):
    rows, columns = (mcc.Partition.uniform(problem.mesh, n) for n in ((1, 4), (4, 1)))
    mcc.Relaxation(problem, "coarse", partition=rows).save_bounds(tmp_path / "bounds")
    with pytest.raises(ValueError, match="differ in the relaxation"):
        mcc.Relaxation(problem, "coarse", partition=columns).load_bounds(tmp_path / "bounds")


def test_state_bounds_given_with_resume_replace_those_of_the_checkpoint(tmp_path):
    simple, path = Simple(coefficient=0, source=10), tmp_path / "search"
    simple.F -= simple.function(lambda x: np.where(x[0] < 0.75, 10, -20)) * simple.w * simple.v * dx
    simple.J = 0.5 * (simple.u - 3 * ufl.sin(np.pi * simple.x[0])) ** 2 * dx
    problem, optimum = simple.problem(bounds=(0, 1), alpha=0.05), simple.optimum((0, 1), 0.05)
    # A false assumption that no constant control refutes.
    guess, state = simple.u.copy(), mcc.ReducedFunctional(problem).state
    guess.x.array[:] = np.maximum(state(0).x.array, state(1).x.array) + 1e-9
    assert mcc.solve(problem, state_bounds=(-1, guess), checkpoint=path).lower_bound > optimum

    result = mcc.solve(problem, state_bounds=(-100, 100), resume=path, rel_gap=1e-7)
    assert_solved(result, optimum)
    assert all(record.lower_bound <= optimum for record in result.history)
    with pytest.raises(ValueError, match="exclude a computed state"):
        mcc.solve(problem, state_bounds=(-1, 0.1), resume=path)


@pytest.mark.parametrize("first", [None, (-9, 9)])
def test_narrower_state_bounds_keep_the_tree(problem, first, tmp_path):
    paused = mcc.solve(problem, state_bounds=first, node_limit=2, checkpoint=tmp_path / "search")
    result = mcc.solve(problem, state_bounds=(-8, 8), node_limit=0, resume=tmp_path / "search")
    assert result.lower_bound == paused.lower_bound and result.assumes_state_bounds


def test_a_stored_limit_on_the_midpoints_opens_with_the_space_that_the_refusal_names():
    s, path = Simple(source=3), DATA / "result-3-with_midpoints.mcc"
    with pytest.raises(ValueError, match="give it a DG0 space"):
        mcc.load_result(path, s.problem(constraints=[mcc.Constraint(s.u, upper=0.4)]))
    problem = s.problem(constraints=[mcc.Constraint(s.u, upper=0.4, space=s.w.function_space)])
    stored = mcc.load_result(path, problem)
    assert stored.status == "optimal" and mcc.verify(problem, stored)


def test_a_result_that_was_stored_with_alpha_on_a_real_control_opens_without_it():
    s = Simple()
    w = fem.Function(fem.functionspace(s.mesh, basix.ufl.real_element(s.mesh.basix_cell(), ())))
    problem = s.problem(F=ufl.replace(s.F, {s.w: w}), w=w, partition=None, alpha=0)
    stored = mcc.load_result(DATA / "result-3-with_idle_alpha.mcc", problem)
    assert stored.status == "optimal" and mcc.verify(problem, stored)


def test_files_of_an_energy_that_had_further_states_still_hold(tmp_path):
    problem = Structure("mutual energy", void=0.1).problem()
    stored = mcc.load_result(DATA / "result-3-with_mutual_energy.mcc", problem)
    report = mcc.verify(problem, stored, certificate=DATA / "certificate-1-with_mutual_energy.npz")
    assert report and report.checked_bound == pytest.approx(-12.175987)
    shutil.copy(DATA / "checkpoint-3-with_mutual_energy.mcc", tmp_path / "search")
    resumed = mcc.solve(problem, resume=tmp_path / "search")
    assert resumed.status == "optimal" and resumed.upper_bound == pytest.approx(-11.383346)
