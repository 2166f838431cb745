import warnings
from dataclasses import replace
from pathlib import Path

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from imageruler.imageruler import kernel_for_length_scale, minimum_length_scale
from scipy.ndimage import gaussian_filter

import dolfinx_mcc as mcc
from benchmarks.standard import beam
from benchmarks.structures import heat_sink
from tests.former_rule import blob
from tests.plain import Plain
from tests.rule import hinges, keep_the_rule
from tests.simple import Simple, assert_solved

DATA = Path(__file__).parents[1] / "data"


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


def on_grid(count, width):
    s = Simple("quadrilateral", count)
    return s.problem(partition=None, bounds=(0, 1), min_feature=width)


@pytest.mark.parametrize("cells", [2, 4, 5, 6, 7, 10])
def test_a_design_that_is_drawn_with_a_round_brush_passes_at_its_width(cells):
    offsets = np.arange(cells) - (cells - 1) / 2
    brushes = np.hypot(*np.meshgrid(offsets, offsets)) < cells / 2, kernel_for_length_scale(cells)
    problem = on_grid(32, cells / 32)
    designs = [mcc.read_design(problem, np.pad(each, (11, 21 - cells))) for each in brushes]
    assert all(mcc.certify(problem, design, node_limit=0).control for design in designs)
    problem.min_feature = (cells + 0.1) / 32
    with pytest.raises(ValueError, match="in no disc"):
        mcc.certify(problem, designs[0])


@pytest.mark.slow
@pytest.mark.parametrize("widths", [(2, 2), (3, 3), (4, 4), (6, 6), (3, 5), (4, 1)])
def test_rounded_noise_measures_the_widths_that_were_asked_for(widths):
    problem = on_grid(32, {1: widths[0] / 32, 0: widths[1] / 32})
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(32, 32)), max(widths) / 3) > 0
    found = mcc.certify(problem, mcc.read_design(problem, noise), round=True, node_limit=0)
    picture = problem.partition.means(found.control).reshape(32, 32)[::-1] > 0.5
    assert np.all(np.less(minimum_length_scale(noise), max(widths)))
    assert np.all(np.greater_equal(minimum_length_scale(picture), widths))
    assert np.mean(picture == noise) > 0.75


def test_two_blocks_may_not_touch_along_a_single_facet():
    problem, picture = on_grid(12, 3 / 12), np.zeros((12, 12))
    picture[3:6, 3:6] = picture[6:9, 5:8] = 1
    with pytest.raises(ValueError, match="meet along a single facet, 1 times"):
        mcc.certify(problem, mcc.read_design(problem, picture))
    picture[6:9, 4] = 1
    assert mcc.certify(problem, mcc.read_design(problem, picture), node_limit=0).control


def test_each_level_has_its_own_width():
    s = waves()
    s.target.interpolate(lambda x: 0.25 + 0.2 * np.sin(25 * x[0]))
    problem, plain, optima = s.problem(bounds=(0, 1), alpha=0), s.plain(0), set()
    every = (np.arange(2**12)[:, None] >> np.arange(12)) % 2
    for widths in ({1: 4 / 12, 0: 2 / 12}, {0: 8 / 12}):
        problem.min_feature = widths
        kept = every[keep_the_rule(s.mesh, widths, every)]
        optima.add(optimum := min(map(plain.objective, kept)))
        assert_solved(mcc.solve(problem, rel_gap=1e-7), optimum)
    assert len(optima) == 2
    with pytest.raises(ValueError, match=r"a width for 0.5, which is none of \[0.0, 1.0\]"):
        s.problem(bounds=(0, 1), min_feature={0.5: 0.2})


def test_a_bound_for_the_former_rule_is_not_taken_for_the_present_one(tmp_path):
    optimum = mcc.solve(problem := blob(2), rel_gap=1e-6).upper_bound
    with pytest.warns(UserWarning, match="version 0.3.0"):
        stored = mcc.load_result(DATA / "result-3-with_feature_2.mcc", problem)
    assert stored.former.status == "optimal" and stored.former.state_bounds
    assert stored.former.lower_bound == pytest.approx(0.015333753) and optimum < 0.011
    assert (stored.status, stored.lower_bound) == ("former_rule", -np.inf)
    assert np.array_equal(stored.control.x.array, stored.former.control.x.array)
    with pytest.raises(ValueError, match="is not saved"):
        stored.former.save(tmp_path / "result")
    with pytest.warns(UserWarning, match="proves its bound anew"):
        resumed = mcc.solve(problem, resume=DATA / "checkpoint-3-with_feature_2.mcc", rel_gap=1e-6)
    assert_solved(resumed, optimum)
    report = mcc.verify(problem, resumed, certificate=DATA / "certificate-1-with_feature_2.npz")
    assert "another problem" in str(report)
    (relaxation := mcc.Relaxation(problem)).load_bounds(DATA / "bounds-3-with_feature_2.mcc")
    assert relaxation.solve().lower_bound == pytest.approx(2.459957e-4, rel=1e-3)
    with pytest.raises(ValueError, match="differ in the smallest feature"):
        mcc.load_result(DATA / "result-3-with_feature_2.mcc", blob(3))
    # A brush of five cells has not changed.
    assert mcc.load_result(DATA / "result-3-with_feature_5.mcc", blob(5)).status == "optimal"
