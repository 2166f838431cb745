import warnings
from dataclasses import replace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_mcc as mcc
from benchmarks.standard import beam
from benchmarks.structures import heat_sink
from tests.plain import Plain
from tests.rule import hinges, keep_the_rule
from tests.simple import Simple, assert_solved


def waves():
    return Simple("interval", 12, 12, coefficient=400, source=60, wave=10)


@pytest.mark.slow
def test_the_optimum_follows_the_size_of_the_feature():
    s = waves()
    s.target.interpolate(lambda x: 0.25 + 0.2 * np.sin(25 * x[0]))
    problem, plain, optima = s.problem(bounds=(0, 1), alpha=0), s.plain(0), []
    every = (np.arange(2**12)[:, None] >> np.arange(12)) % 2
    for size in (0.0, 2 / 12, 6 / 12):
        problem.min_feature = size
        optima.append(min(map(plain.objective, every[keep_the_rule(s.mesh, size, every)])))
        assert_solved(result := mcc.solve(problem, rel_gap=1e-7), optima[-1])
        assert mcc.verify(problem, result).num_samples > 10
    assert optima[0] < optima[1] < optima[2]


def test_fixed_cells_can_make_the_rule_impossible():
    s = waves()
    cell = s.function(lambda x: x[0] * 12 // 1).x.array
    lower, upper = s.w.copy(), s.w.copy()
    # The free cell between two fixed ones can have the value of neither.
    lower.x.array[:], upper.x.array[:] = cell == 6, 2 * (np.abs(cell - 6) != 1)
    assert mcc.solve(s.problem(bounds=(lower, upper), min_feature=0.2)).status == "infeasible"


@pytest.mark.extended
def test_a_beam_gets_a_good_design_and_a_higher_bound(change):
    problem = beam()
    change(work_limit=20)  # Two proofs, since the first one varies with the BLAS.
    problem.min_feature = 3
    result, local = mcc.solve(problem), mcc.solve_local(problem, start=0.5)
    assert keep_the_rule(
        problem.mesh, 3, np.array([result.control.x.array, local.control.x.array])
    ).all()
    # Without the rule, a minute proves about 172.
    assert result.lower_bound > 174 and result.upper_bound < 196
    assert result.upper_bound <= local.value < 1.1 * result.upper_bound


def test_verify_refutes_a_design_that_breaks_the_rule():
    problem = waves().problem(bounds=(0, 1), min_feature=0.3)
    result = mcc.solve(problem, rel_gap=0.5)
    thin = mcc.read_design(problem, np.arange(12) == 5, box=[0, 1])
    (reason, *_) = mcc.verify(problem, replace(result, control=thin), samples=0).failures
    assert "breaks min_feature: 1 of its cells" in reason and "(0.458333)" in reason


@pytest.mark.slow
def test_hinges_get_a_warning_unless_there_is_the_rule_or_a_price():
    problem = heat_sink(8)
    chequered = mcc.read_design(problem, np.indices((8, 8)).sum(axis=0) % 2 * (np.arange(8) < 6))
    with pytest.warns(
        UserWarning, match=f"rests on {hinges(problem.mesh, chequered.x.array[None])[0]} hinges"
    ):
        mcc.certify(problem, chequered, node_limit=0)
    with pytest.warns(UserWarning, match="hinges.*min_feature"):
        assert hinges(problem.mesh, mcc.solve(problem, node_limit=2).control.x.array[None])
    with warnings.catch_warnings(action="error"):
        mcc.certify(problem, 0.0, node_limit=0)
        problem.alpha = 1e-6
        mcc.certify(problem, chequered, node_limit=0)


def test_a_file_is_for_one_rule(tmp_path):
    s = waves()
    problems = [s.problem(bounds=(0, 1), min_feature=size) for size in (None, 0.2, 0.4)]
    for number, problem in enumerate(problems):
        mcc.solve(problem, rel_gap=0.5).save(tmp_path / "result")
        assert mcc.load_result(tmp_path / "result", problem).control
        with pytest.raises(ValueError, match="differ in the smallest feature"):
            mcc.load_result(tmp_path / "result", problems[number - 1])


def test_bad_input_is_named():
    s = waves()
    w = fem.Function(fem.functionspace(s.mesh, basix.ufl.real_element("interval", ())))
    for changes, message in [
        ({"min_feature": -1}, "min_feature"),
        ({"integer": False}, "min_feature needs levels"),
        (
            {"F": ufl.replace(s.F, {s.w: w}), "w": w, "partition": None, "alpha": 0},
            "Real space has none",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            s.problem(**{"min_feature": 0.2} | changes)
    with pytest.raises(ValueError, match="min_feature=1 needs about"):
        Simple(cells=500).problem(min_feature=1, memory_budget=1e7)
    with pytest.raises(ValueError, match="kind 'exact' take this problem"):
        mcc.Relaxation(s.problem(min_feature=0.2), "pointwise")


def test_the_rule_does_not_compare_a_hidden_product():
    """The first cell is fixed at (1, 0), and makes a disc with a free cell of that value."""
    s = Simple(cells=8)
    w, lower, upper, wanted = (
        fem.Function(fem.functionspace(s.mesh, ("DG", 0, (2,)))) for _ in range(4)
    )
    lower.interpolate(lambda x: 1.0 * np.array([x[0] < 1 / 8, 0 * x[0]]))
    upper.interpolate(lambda x: 1.0 * np.array([x[0] > -1, x[0] > 1 / 8]))
    wanted.interpolate(lambda x: 1.0 * np.array([x[0] < 2 / 8, 0 * x[0]]))
    F, J = (
        ufl.replace(s.F, {s.w: w[0] + w[0] * w[1]}),
        s.J + ufl.inner(w - wanted, w - wanted) * ufl.dx,
    )
    given = {"bounds": (lower, upper), "min_feature": 0.25, "partition": None, "alpha": 0}
    problem = s.problem(F=F, J=J, w=w, **given)
    optimum = Plain(F, J, s.u, w, s.bcs).objective(wanted.x.array)
    assert_solved(result := mcc.solve(problem), optimum)
    assert mcc.verify(problem, result) and mcc.certify(problem, wanted).status == "optimal"
