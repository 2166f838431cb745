import logging
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import dolfinx_mcc as mcc
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.distributed import solver
from dolfinx_mcc.runtime import memory
from dolfinx_mcc.settings import Settings, changed
from tests import rule
from tests.energy_cases import OTHERS, Structure

pytestmark = pytest.mark.filterwarnings("ignore:The design rests on")
DATA = Path(__file__).parents[1] / "data"


def has_model(problem):
    return hasattr(discretisation_of(problem), "model")


def by_rows(control):
    points = control.function_space.tabulate_dof_coordinates()
    return control.x.array[np.lexsort(np.round(points, 9).T)]


def beam(**changes):
    s = Structure("compliance", shape=(12, 6), void=1e-3)
    return s, s.problem(**changes)


@pytest.mark.parametrize("kind", ["compliance", "motion", "least volume", "worst case", "cube"])
def test_both_evaluators_give_about_the_same_bracket(kind):
    s = Structure(kind, shape=(30, 15), void=1e-3)
    result = mcc.solve(problem := s.problem(), node_limit=1)
    assert result.status == "node_limit" and mcc.verify(problem, result, samples=5)
    assert result.upper_bound == pytest.approx(s.objective(by_rows(result.control)), rel=1e-8)
    assert not has_model(problem)
    with changed(**vars(Settings(switched_off=("semidefinite", "McCormick"), work_limit=1))):
        other = mcc.solve(problem, node_limit=1)
    assert has_model(problem) and other.lower_bound <= result.upper_bound
    assert result.lower_bound <= other.upper_bound
    size = abs(other.upper_bound)
    assert result.lower_bound > other.lower_bound - 0.02 * size
    assert result.upper_bound < other.upper_bound + 0.06 * size


@pytest.mark.parametrize("kind", OTHERS)
def test_a_problem_without_a_cheap_bound_gets_its_design_and_a_warning(kind):
    s, counts = Structure(kind, shape=(12, 6), void=1e-2), []
    with pytest.warns(UserWarning, match="J is no compliance or energy") as caught:
        problem = s.problem()
        result = mcc.solve(problem, node_limit=1, callback=lambda _: counts.append(len(caught)))
    assert result.lower_bound == -np.inf and counts[0] == 1
    assert sum("No lower bound" in str(each.message) for each in caught) == 1
    assert result.upper_bound == pytest.approx(s.objective(by_rows(result.control)), rel=1e-8)
    designs = 1.0 * (np.random.default_rng(0).random((20, s.size)) < 0.6)
    assert result.upper_bound < min(map(s.objective, designs)) < np.inf and not has_model(problem)


@pytest.mark.parametrize("kind", ["compliance", "mechanism"])
def test_the_model_takes_over_and_closes_the_gap(kind):
    s = Structure(kind, void=1e-2)
    result = mcc.solve(problem := s.problem(), rel_gap=1e-6)
    assert result.status == "optimal" and has_model(problem)
    assert result.upper_bound == pytest.approx(s.optimum(), rel=1e-6)
    times, _, lower, upper = np.array(result.history).T
    assert np.all(np.diff(times) >= 0) and np.all(lower[1:] >= lower[:-1])
    assert np.all(upper[1:] <= upper[:-1] + 1e-9 * np.abs(upper[:-1]))
    given = mcc.certify(s.problem(), result.control, rel_gap=1e-5)
    assert given.status == "optimal" and given.upper_bound == pytest.approx(result.upper_bound)


def test_a_bound_that_only_the_model_has_comes_within_a_limit(change):
    """Its sheet pays for an offset, here of a support that is moved."""
    s = Structure("compliance", shape=(12, 6), void=1e-3)
    s.bcs = [s.held(s.left, 300.0)]
    with pytest.warns(UserWarning, match="No lower bound"):
        assert mcc.solve(s.problem(), node_limit=1).lower_bound == -np.inf
    change(work_limit=2.5, opening_runs=16, idle_restarts=40)
    assert mcc.solve(s.problem()).lower_bound > -np.inf


def test_a_model_whose_factors_would_not_fit_loses_nothing(monkeypatch, change):
    change(large_mesh=(0, 0))
    monkeypatch.setattr(memory, "for_search", lambda _: np.inf)
    result = mcc.solve(problem := beam()[1])
    assert result.status == "memory_limit" and result.gap < 0.3 and has_model(problem)


def test_every_call_works_within_a_budget_that_the_model_would_exceed(tmp_path):
    s, problem = beam(min_feature=2, memory_budget=6e5)
    result = mcc.solve(problem)
    assert result.status == "memory_limit" and 0 < result.gap < 0.3
    assert mcc.verify(problem, result, samples=5)
    assert result.constraint_values == pytest.approx([result.control.x.array.sum()])
    assert rule.keep_the_rule(s.mesh, 2, result.control.x.array).all()
    given = mcc.certify(problem, result.control)
    assert given.upper_bound == pytest.approx(result.upper_bound) and given.gap < 0.3
    local = mcc.solve_local(problem, start=result.control, max_iterations=20)
    assert local.value <= result.upper_bound * (1 + 1e-9) and local.iterations == 20
    picture = by_rows(result.control).reshape(6, 12)[::-1]
    grey = mcc.read_design(problem, 0.1 + 0.8 * picture)
    with pytest.raises(ValueError, match="is grey"):
        mcc.certify(problem, grey)
    rounded = mcc.certify(problem, grey, round=True, node_limit=0)
    assert rounded.unrounded_objective == pytest.approx(s.values(by_rows(grey), [s.J])[0])
    mcc.plot.summary(result, tmp_path / "summary.png")
    mcc.plot.to_paraview(result, tmp_path / "design.pvd")
    mcc.write_stl(result.control, tmp_path / "design.stl")
    assert not has_model(problem)
    with pytest.raises(ValueError, match=r"Assembling this problem needs about .* budget"):
        mcc.Relaxation(problem)
    with pytest.raises(
        ValueError, match="with a limit or a Maximum at many points needs its whole"
    ):
        s.problem(constraints=[mcc.Constraint(s.u, upper=9)], memory_budget=6e5)


def test_states_that_depend_on_each_other_take_the_model():
    s = Structure("load cases", shape=(12, 6))
    coupling = ufl.inner(s.states[0] - s.states[1], ufl.TestFunction(s.V)) * dx
    assert not has_model(s.problem(F=[s.F[0] + coupling, s.F[1]]))
    assert has_model(s.problem(F=[s.F[0] + coupling, s.F[1] - coupling]))


def test_a_volume_out_of_reach_is_proved_impossible_at_once():
    s = Structure("compliance", shape=(12, 6))
    for least, is_possible in ((72.01, False), (72, True)):
        problem = s.problem(constraints=[mcc.Constraint(s.w * dx, lower=least)])
        result = mcc.solve(problem, node_limit=1)
        assert (result.status == "infeasible") != is_possible and not has_model(problem)
        assert (result.control is not None) == is_possible and mcc.verify(
            problem, result, samples=1
        )


def test_a_given_design_must_keep_the_limit_on_its_state():
    s = Structure("least volume", shape=(12, 6), void=1e-3)
    with pytest.raises(ValueError, match=r"constraint 0 has the value .* above its upper limit"):
        mcc.certify(s.problem(), 0.0)


def test_verify_refutes_a_wrong_value_state_or_bound():
    _, problem = beam()
    result = mcc.solve(problem, node_limit=1)
    (state := result.state[0].copy()).x.array[:] *= 1.01
    wrong = {
        "objective is": {"upper_bound": 0.999 * result.upper_bound},
        "does not solve": {"state": [state]},
        "below the lower bound": {"lower_bound": 1.001 * result.upper_bound},
    }
    for message, change in wrong.items():
        assert message in str(mcc.verify(problem, replace(result, **change), samples=0))


def test_new_data_and_regions_are_used():
    s, problem = beam()
    before = mcc.solve(problem, node_limit=1)
    s.loads[0].value *= 2
    after = mcc.solve(problem, node_limit=1)
    assert [after.lower_bound, after.upper_bound] == pytest.approx(
        [4 * before.lower_bound, 4 * before.upper_bound], rel=1e-4
    )
    region = np.flatnonzero(s.w.function_space.tabulate_dof_coordinates()[:, 0] < 10)
    parts = mcc.Partition.uniform(s.mesh, (6, 6))
    result = mcc.solve(
        problem := s.problem(region=region, outside=1, partition=parts), node_limit=1
    )
    picture = by_rows(result.control).reshape(6, 12)
    assert picture[:, 10:].all() and np.array_equal(picture[:, ::2], picture[:, 1::2])
    assert after.lower_bound < result.lower_bound and mcc.verify(problem, result, samples=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pc_type": "none", "ksp_max_it": 3}, "cg with none has failed .* DIVERGED_MAX_IT"),
        ({"pc_type": "jacobi", "ksp_type": "preonly"}, "residual stays at"),
        ({"pc_type": "magic"}, "cannot solve with the options .*magic"),
    ],
)
def test_a_solver_that_fails_gives_an_error_and_no_value(options, message):
    _, problem = beam(petsc_options=options)
    for call in (mcc.solve, mcc.solve_local, lambda p: mcc.certify(p, 0.0)):
        with pytest.raises(RuntimeError, match=message):
            call(problem)


def test_a_rounded_design_that_cannot_be_solved_is_not_called_inadmissible():
    _, problem = beam(petsc_options={"pc_type": "none", "ksp_max_it": 3})
    with pytest.raises(RuntimeError, match=r"(?s)DIVERGED_MAX_IT.*in pieces once it is rounded"):
        mcc.certify(problem, 0.3, round=True)


def test_bad_input_is_named():
    s, _ = beam()
    with pytest.raises(RuntimeError, match="Check that bcs hold the state in place"):
        mcc.solve(s.problem(bcs=[]), node_limit=1)
    with pytest.raises(TypeError, match="petsc_options must be a dict"):
        s.problem(petsc_options="lu")
    with pytest.raises(ValueError, match="J assembles to NaN"):
        mcc.solve(s.problem(J=s.J + ufl.sqrt(s.x[0] - 1) * s.w * dx))
    s.young.x.array[3] = np.nan
    with pytest.raises(ValueError, match="F assembles to NaN"):
        mcc.solve(s.problem())


def test_a_later_failure_loses_nothing(monkeypatch, caplog):
    _, problem = beam()

    def fail(*_, **__):
        raise solver.SolverError("injected")

    def spoil(result):
        if result.control is not None:
            monkeypatch.setattr(solver.Solver, "solve", fail)

    result = mcc.solve(problem, node_limit=1, callback=spoil)
    assert 0 < result.gap < 0.3 and "injected" in caplog.text


def test_a_signal_stops_a_long_solve(monkeypatch):
    _, problem = beam(petsc_options={"pc_type": "none"})
    watch, seen = solver.Solver._watch, []

    def signalling(self, ksp, iterations, norm):
        seen.append(iterations)
        if iterations == 45:
            signal.raise_signal(signal.SIGINT)
        return watch(self, ksp, iterations, norm)

    monkeypatch.setattr(solver.Solver, "_watch", signalling)
    assert mcc.solve(problem).status == "interrupted" and seen[-1] == max(seen) == 45


def test_a_callback_stops_the_search_and_its_checkpoint_resumes(tmp_path, caplog):
    (_, problem), seen, path = beam(), [], tmp_path / "search"

    def stop_at_a_design(result):
        seen.append(result)
        return result.control is not None

    paused = mcc.solve(problem, callback=stop_at_a_design, checkpoint=path)
    assert paused.status == "interrupted" and -np.inf < seen[0].lower_bound < paused.lower_bound
    stored = mcc.load_result(path, problem)
    assert (stored.lower_bound, stored.upper_bound) == (paused.lower_bound, paused.upper_bound)
    assert mcc.verify(problem, stored, samples=0)
    with caplog.at_level(logging.INFO, "dolfinx_mcc"):
        resumed = mcc.solve(problem, resume=path, time_limit=0)
    assert "design: checkpoint" in caplog.text and resumed.gap == pytest.approx(paused.gap)
    assert resumed.time >= paused.time and not has_model(problem)
    with changed(**vars(Settings())):
        assert mcc.solve(problem, resume=path, node_limit=0).gap <= paused.gap * (1 + 1e-6)


def test_files_of_format_4_open(tmp_path):
    _, problem = beam(min_feature=2)
    with changed(**vars(Settings())):
        result = mcc.load_result(DATA / "result-4-on_mesh.mcc", problem)
        assert 0 < result.gap < 0.3 and mcc.verify(problem, result, samples=3)
    shutil.copy(DATA / "checkpoint-4-on_mesh.mcc", tmp_path / "search")
    assert mcc.solve(problem, resume=tmp_path / "search", time_limit=0).gap < 0.3
    with pytest.raises(ValueError, match="is a result file, not a checkpoint"):
        mcc.solve(problem, resume=DATA / "result-4-on_mesh.mcc")


def test_a_file_is_refused_for_any_other_problem(tmp_path):
    s = Structure("compliance", shape=(12, 6), void=1e-9)
    result = mcc.solve(problem := s.problem(), node_limit=1)
    s.void.value *= 1.001
    # A result is saved for the data that it was found for.
    result.save(path := tmp_path / "result")
    with pytest.raises(ValueError, match="differ in the state equation"):
        mcc.load_result(path, problem)
    s.void.value = 1e-9
    assert mcc.load_result(path, problem).upper_bound == result.upper_bound
    (lower := fem.Function(s.w.function_space)).x.array[5] = 1
    others = {
        "objective's slope in u": {"J": 1.000001 * s.J},
        "objective's slope in w": {"J": s.J + 1e-6 * s.w * dx},
        "boundary values": {"bcs": [s.held(s.left, 1e-3)]},
        "responses' limits": {"constraints": [mcc.Constraint(s.w * dx, upper=30)]},
        "weight alpha": {"alpha": 1e-3},
        "smallest feature": {"min_feature": 2},
        "state equation|control bounds": {"bounds": (lower, 1)},
        "without a continuous control": {"levels": None, "bounds": (0, 1)},
    }
    for message, change in others.items():
        with pytest.raises(ValueError, match=f"another problem.*({message})"):
            mcc.load_result(path, s.problem(**change))
